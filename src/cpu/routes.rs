//! A routing's buffers as host slices.

use super::host::{Head, slice_at, slice_at_mut};
use crate::backend::RawRouting;
use crate::methods::auto::Verdict;
use crate::methods::method::Precision;
use crate::shape::Shape;
use crate::spec::Spec;

/// A table from slot to token. `None` is the order as given.
#[derive(Clone, Copy)]
pub(crate) struct Slots<'a>(pub Option<&'a [u32]>);

impl Slots<'_> {
    #[inline]
    pub fn token(&self, slot: usize) -> usize {
        self.0.map_or(slot, |tokens| tokens[slot] as usize)
    }
}

/// Read access to a routing. Heads are counted over the batch.
#[derive(Clone, Copy)]
pub(crate) struct Routes<'a> {
    pub spec: &'a Spec,
    raw: &'a RawRouting,
}

impl<'a> Routes<'a> {
    /// # Safety
    /// `raw` is a host routing made for `spec`. No buffer is written while a slice of it from here is in use.
    pub unsafe fn new(spec: &'a Spec, raw: &'a RawRouting) -> Self {
        Self { spec, raw }
    }

    /// Entry `head` of a buffer that the method uses, with `each` elements for each of `heads` per batch item.
    fn part<T>(&self, address: u64, heads: usize, each: usize, head: usize) -> &'a [T] {
        // SAFETY: `Routing::new` gave the buffer this size, as each caller checks that the method uses it.
        let whole = unsafe { slice_at(address, self.spec.shape().batch * heads * each) };
        &whole[head * each..][..each]
    }

    pub fn queries(&self, head: usize) -> Slots<'a> {
        let shape = self.spec.shape();
        Slots(match self.spec.orders_by_content() {
            true => Some(self.part(self.raw.query_order, shape.heads, shape.queries, head)),
            false => self.spec.order.as_ref().map(|order| &order.tokens[..]),
        })
    }

    pub fn keys(&self, kv_head: usize) -> Slots<'a> {
        let shape = self.spec.shape();
        Slots(match self.spec.orders_by_content() {
            true => Some(self.part(self.raw.key_order, shape.kv_heads, shape.keys, kv_head)),
            false => self.spec.fixed_key_order(Head::nth(kv_head, shape.kv_heads).batch),
        })
    }

    /// What `auto` has proposed or chosen.
    pub fn verdict(&self, batch: usize) -> Option<Verdict> {
        self.spec.method().auto_budget().map(|_| self.part(self.raw.verdicts, 1, 1, batch)[0])
    }

    pub fn precision(&self, batch: usize) -> Precision {
        self.verdict(batch).map_or(self.spec.method().precision, |verdict| verdict.precision())
    }

    /// Whether a batch item goes by its mask, and not straight through all keys.
    pub fn is_sparse(&self, batch: usize) -> bool {
        self.verdict(batch).map_or(self.spec.method().selects_blocks(), |verdict| verdict.sparse != 0)
    }

    /// The queries at either end of a batch item that attend to all keys, whatever the mask says.
    pub fn exact_edge_rows(&self, batch: usize) -> usize {
        self.verdict(batch).map_or(0, |verdict| verdict.exact_edge_rows())
    }

    /// The words of one query block's cut, which only `auto` has.
    pub fn cut(&self, head: usize, query_block: usize) -> &'a [u32] {
        let ([_, heads, rows, _], words) = (self.spec.mask_shape(), self.spec.cut_words());
        &self.part(self.raw.cuts, heads, rows * words, head)[query_block * words..][..words]
    }

    /// The mask's words for one query block.
    pub fn kept_blocks(&self, head: usize, query_block: usize) -> &'a [u32] {
        assert!(self.spec.method().selects_blocks());
        let ([_, heads, rows, _], words) = (self.spec.mask_shape(), self.spec.mask_words());
        &self.part(self.raw.mask, heads, rows * words, head)[query_block * words..][..words]
    }

    /// The chosen rows as flags by token, and as a list.
    pub fn chosen_rows(&self, head: usize) -> Option<(&'a [u8], &'a [u32])> {
        let shape = self.spec.shape();
        self.spec.method().chosen_rows.then(|| {
            let count = self.part::<u32>(self.raw.row_counts, shape.heads, 1, head)[0] as usize;
            let list = self.part(self.raw.row_list, shape.heads, shape.queries, head);
            (self.part(self.raw.row_flags, shape.heads, shape.queries, head), &list[..count])
        })
    }
}

/// A routing's tables of queries and of keys.
///
/// # Safety
/// It is a host routing for `spec`, whose order depends on content, and nothing else accesses them meanwhile.
pub(crate) unsafe fn orders_of<'a>(spec: &Spec, routing: &RawRouting) -> [&'a mut [u32]; 2] {
    let Shape { batch, heads, kv_heads, queries, keys, .. } = spec.shape();
    // SAFETY: `Routing::new` gave them these sizes.
    unsafe {
        [
            slice_at_mut(routing.query_order, batch * heads * queries),
            slice_at_mut(routing.key_order, batch * kv_heads * keys),
        ]
    }
}

#[inline]
pub(crate) fn is_kept(words: &[u32], block: usize) -> bool {
    words[block / 32] >> (block % 32) & 1 == 1
}

#[inline]
pub(crate) fn keep(words: &mut [u32], block: usize) {
    words[block / 32] |= 1 << (block % 32);
}
