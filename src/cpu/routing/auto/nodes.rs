//! What ranking needs of every key head, kept so that no head is packed again once the thresholds are known.

use std::f32::consts::LOG2_E;
use std::ops::Range;

use crate::cpu::aligned::Aligned;
use crate::cpu::attention::packed::{PackedHead, Packing};
use crate::cpu::host::{Head, Operands};
use crate::cpu::routes::Routes;
use crate::cpu::sample::Sample;
use crate::cpu::simd::Matrix;
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::auto::rank::OUTSIZED;
use crate::methods::auto::{LEVELS, Tree};
use crate::spec::Spec;

/// After a centroid's key come its bias and two terms of its rank.
const EXTRA_COLUMNS: usize = 8;
const LOG_SPREAD: usize = 1;
const DEVIATION: usize = 2;

/// The nodes of one key head.
#[derive(Clone, Copy)]
pub(super) struct Nodes<'a> {
    pub tree: Tree,
    pub keys: Matrix<'a>,
    /// From token to slot.
    pub slots: &'a [u32],
}

impl Nodes<'_> {
    /// `log₂` of what turns a node's share of the softmax into its error. It is +∞ if no centroid will do for it.
    pub fn log_spread(&self, node: usize) -> f32 {
        self.keys.data[node * self.keys.stride + self.keys.width + LOG_SPREAD]
    }

    /// How far the logits of its keys stray from its centroid's.
    pub fn deviation(&self, node: usize) -> f32 {
        self.keys.data[node * self.keys.stride + self.keys.width + DEVIATION]
    }

    /// Whether any block must be exact at every threshold, text aside.
    pub fn force_blocks(&self) -> bool {
        self.tree.nodes(LEVELS - 1).any(|node| self.log_spread(node) == f32::INFINITY)
    }
}

pub(super) struct AllNodes {
    rows: Aligned<f32>,
    slots: Aligned<u32>,
}

/// The floats in a head's nodes.
fn head_len(spec: &Spec) -> usize {
    Tree::new(spec.shape().keys, 0).capacity() * (spec.shape().head_dim + EXTRA_COLUMNS)
}

impl AllNodes {
    pub fn new(spec: &Spec) -> Result<Self> {
        let shape = spec.shape();
        Ok(Self {
            rows: Aligned::zeros(&[shape.batch, shape.kv_heads, head_len(spec)])?,
            slots: Aligned::zeros(&[shape.batch, shape.kv_heads, shape.keys])?,
        })
    }

    /// Those that a query head sees.
    pub fn of(&self, spec: &Spec, head: usize) -> Nodes<'_> {
        let (shape, len) = (spec.shape(), head_len(spec));
        let kv_head = head / shape.group();
        let data = &self.rows[kv_head * len..][..len];
        Nodes {
            tree: spec.tree(head / shape.heads),
            keys: Matrix { data, stride: shape.head_dim + EXTRA_COLUMNS, width: shape.head_dim },
            slots: &self.slots[kv_head * shape.keys..][..shape.keys],
        }
    }

    /// Takes them from the packed heads of one pass, as far as those have a tree.
    pub fn fill<W: Send>(
        &mut self,
        routes: Routes,
        operands: &Operands,
        pass: Range<usize>,
        heads: &[PackedHead],
        workers: &mut [W],
    ) {
        let (spec, shape) = (routes.spec, routes.spec.shape());
        let Packing { format, extras, .. } = Packing::new(spec);
        let places =
            self.rows.chunks_mut(head_len(spec).max(1)).zip(self.slots.chunks_mut(shape.keys.max(1)));
        let tasks = pass.clone().zip(heads).zip(places.skip(pass.start));
        let tasks = tasks.filter(|((kv_head, _), _)| routes.is_sparse(kv_head / shape.kv_heads));
        share(workers, tasks, |_, ((kv_head, packed), (rows, slots))| {
            let (head, stride) = (Head::nth(kv_head, shape.kv_heads), format.dim + EXTRA_COLUMNS);
            let centroids =
                packed.rows[extras * format.stride..].chunks_exact(format.stride).zip(&*packed.groups);
            for (row, (centroid, group)) in rows.chunks_exact_mut(stride).zip(centroids) {
                let log_spread = 0.5 * group.log_spread() * LOG2_E;
                row[..=format.dim].copy_from_slice(&centroid[..=format.bias()]);
                row[format.dim + LOG_SPREAD] = if log_spread.is_nan() { f32::INFINITY } else { log_spread };
                row[format.dim + DEVIATION] = group.deviation();
            }
            // The guards, of which this is one, come with the exact edges.
            if routes.exact_edge_rows(head.batch) > 0 {
                let tree = spec.tree(head.batch);
                for leaf in outsized_leaves(spec, operands, head, packed) {
                    let above = (0..LEVELS).map(|level| tree.node_at(level, tree.slots(0, leaf).start));
                    above.for_each(|node| rows[node * stride + format.dim + LOG_SPREAD] = f32::INFINITY);
                }
            }
            let order = routes.keys(kv_head);
            (0..spec.key_length(head.batch)).for_each(|slot| slots[order.token(slot)] = slot as u32);
        });
    }
}

/// The leaves that hold an outsized key or value.
fn outsized_leaves<'a>(
    spec: &Spec,
    operands: &Operands,
    kv_head: Head,
    packed: &'a PackedHead,
) -> impl Iterator<Item = usize> + use<'a> {
    let variances = |sample: &Sample| sample.mean_about(&sample.mean(), |offset| offset * offset);
    let keys = Sample::of_keys(spec, operands, kv_head);
    let of_keys = packed.tilt.as_ref().map_or(0.0, |tilt| tilt.spread_of(&variances(&keys)));
    let of_values: f32 = variances(&keys.of(&operands.v).without_outliers()).iter().sum();
    let [key_limit, value_limit] = [of_keys, of_values].map(|spread| OUTSIZED * OUTSIZED * spread);
    spec.tree(kv_head.batch).nodes(0).filter(move |&leaf| {
        let group = &packed.groups[leaf];
        group.largest_key_spread > key_limit || group.largest_value_spread > value_limit
    })
}
