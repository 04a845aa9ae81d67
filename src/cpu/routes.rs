//! A routing's buffers as host slices.

use super::host::{Head, slice_at};
use crate::backend::RawRouting;
use crate::methods::method::Precision;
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

    pub fn precision(&self, _batch: usize) -> Precision {
        self.spec.method().precision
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

#[inline]
pub(crate) fn is_kept(words: &[u32], block: usize) -> bool {
    words[block / 32] >> (block % 32) & 1 == 1
}

#[inline]
pub(crate) fn keep(words: &mut [u32], block: usize) {
    words[block / 32] |= 1 << (block % 32);
}
