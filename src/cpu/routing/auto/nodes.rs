//! What ranking needs of every key head, kept so that no head is packed again once the threshold is known.

use std::f32::consts::LOG2_E;
use std::ops::Range;

use crate::cpu::aligned::Aligned;
use crate::cpu::attention::packed::PackedHead;
use crate::cpu::routes::Routes;
use crate::cpu::row_format::RowFormat;
use crate::cpu::simd::Matrix;
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::auto::Tree;
use crate::spec::Spec;

/// After a centroid's key and bias come two terms of its rank.
const EXTRA_COLUMNS: usize = 8;

/// The nodes of one key head.
#[derive(Clone, Copy)]
pub(super) struct Nodes<'a> {
    pub tree: Tree,
    pub keys: Matrix<'a>,
    /// From token to slot, where queries and keys are the same tokens; otherwise empty.
    pub slots: &'a [u32],
}

impl Nodes<'_> {
    /// `log₂` of what turns a node's share of the softmax into its error.
    pub fn log_spread(&self, node: usize) -> f32 {
        self.keys.data[node * self.keys.stride + self.keys.width + 1]
    }

    /// How far the logits of its keys stray from its centroid's.
    pub fn deviation(&self, node: usize) -> f32 {
        self.keys.data[node * self.keys.stride + self.keys.width + 2]
    }
}

pub(super) struct AllNodes {
    rows: Aligned<f32>,
    slots: Aligned<u32>,
    /// Their lengths for one head.
    lens: [usize; 2],
}

impl AllNodes {
    pub fn new(spec: &Spec) -> Result<Self> {
        let shape = spec.shape();
        let rows = Tree::new(shape.keys, 0).capacity() * (shape.head_dim + EXTRA_COLUMNS);
        let slots = if shape.queries == shape.keys { shape.keys } else { 0 };
        Ok(Self {
            rows: Aligned::zeros(&[shape.batch, shape.kv_heads, rows])?,
            slots: Aligned::zeros(&[shape.batch, shape.kv_heads, slots])?,
            lens: [rows, slots],
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of_val(&*self.rows) + size_of_val(&*self.slots)
    }

    /// Those that a query head sees.
    pub fn of(&self, spec: &Spec, head: usize) -> Nodes<'_> {
        let (shape, [rows, slots]) = (spec.shape(), self.lens);
        let kv_head = head / shape.group();
        let data = &self.rows[kv_head * rows..][..rows];
        Nodes {
            tree: spec.tree(head / shape.heads),
            keys: Matrix { data, stride: shape.head_dim + EXTRA_COLUMNS, width: shape.head_dim },
            slots: &self.slots[kv_head * slots..][..slots],
        }
    }

    /// Takes them from the packed heads of one pass, as far as those have a tree.
    pub fn fill<W: Send>(
        &mut self,
        routes: Routes,
        pass: Range<usize>,
        heads: &[PackedHead],
        workers: &mut [W],
    ) {
        let (spec, shape) = (routes.spec, routes.spec.shape());
        let format = RowFormat::new(shape.head_dim);
        let mut slots = self.slots.chunks_mut(self.lens[1].max(1));
        let places = self
            .rows
            .chunks_mut(self.lens[0].max(1))
            .map(move |rows| (rows, slots.next().unwrap_or_default()));
        let tasks = pass.clone().zip(heads).zip(places.skip(pass.start));
        let tasks = tasks.filter(|((kv_head, _), _)| routes.is_sparse(kv_head / shape.kv_heads));
        share(workers, tasks, |_, ((kv_head, packed), (rows, slots))| {
            let centroids =
                packed.rows[shape.keys * format.stride..].chunks_exact(format.stride).zip(&*packed.groups);
            for (row, (centroid, group)) in rows.chunks_exact_mut(format.dim + EXTRA_COLUMNS).zip(centroids) {
                row[..=format.dim].copy_from_slice(&centroid[..=format.bias()]);
                row[format.dim + 1] = 0.5 * group.log_spread() * LOG2_E;
                row[format.dim + 2] = group.deviation();
            }
            let order = routes.keys(kv_head);
            (0..spec.key_length(kv_head / shape.kv_heads).min(slots.len()))
                .for_each(|slot| slots[order.token(slot)] = slot as u32);
        });
    }
}
