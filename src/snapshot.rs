//! A routing on the host, for inspection.

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Result, checked_size};
use crate::memory::zeroed_vec;
use crate::methods::auto::Verdict;
use crate::methods::method::Precision;
use crate::methods::windows::WindowPattern;
use crate::spec::{Pattern, Spec};

/// What a [`Routing`](crate::Routing) held when it was copied.
///
/// The methods that take a batch item and a head panic if either is out of range, as indexing does.
#[derive(Debug)]
pub struct Snapshot {
    pub(crate) spec: Arc<Spec>,
    pub(crate) windows: Option<WindowPattern>,
    pub(crate) mask: Vec<u32>,
    pub(crate) cuts: Vec<u32>,
    pub(crate) verdicts: Vec<Verdict>,
    pub(crate) query_order: Vec<u32>,
    pub(crate) key_order: Vec<u32>,
    pub(crate) row_flags: Vec<u8>,
    /// For packed sequences, these take the place of the mask, the cuts and the orders.
    pub(crate) segments: Vec<Snapshot>,
}

impl Snapshot {
    /// For packed sequences: each segment's routing, as that of a call with one batch item. So too for each run of
    /// block-causal attention, unless that is dense at full precision. Otherwise there are none.
    pub fn segments(&self) -> &[Snapshot] {
        &self.segments
    }

    /// `[batch, heads, query blocks, key blocks]`.
    pub fn mask_shape(&self) -> [usize; 4] {
        self.spec.mask_shape()
    }

    /// 1 for each block pair that is selected, in whole or in part, in the method's order; row-major.
    pub fn block_mask(&self) -> Result<Vec<u8>> {
        let [_, heads, rows, columns] = self.mask_shape();
        let mut mask: Vec<u8> = zeroed_vec(checked_size("the block mask", &self.mask_shape())?)?;
        if self.spec.is_packed() {
            for (item, segment) in mask.chunks_mut((heads * rows * columns).max(1)).zip(&self.segments) {
                let [_, _, own_rows, own_columns] = segment.mask_shape();
                for (index, row) in segment.block_mask()?.chunks(own_columns.max(1)).enumerate() {
                    item[(index / own_rows * rows + index % own_rows) * columns..][..own_columns]
                        .copy_from_slice(row);
                }
            }
            return Ok(mask);
        }
        let block = self.spec.block();
        let blocks = |tokens: Range<usize>| tokens.start / block..tokens.end.div_ceil(block);
        for (index, head) in mask.chunks_mut((rows * columns).max(1)).enumerate() {
            if self.spec.method().selects_blocks() {
                let words = self.mask[index * rows * self.spec.mask_words()..].chunks(self.spec.mask_words());
                for (row, words) in head.chunks_mut(columns).zip(words) {
                    for (column, kept) in row.iter_mut().enumerate() {
                        *kept = (words[column / 32] >> (column % 32) & 1) as u8;
                    }
                }
            } else {
                for_each_rectangle(&self.spec, self.windows, index / heads, &mut |queries, keys| {
                    blocks(queries).for_each(|row| head[row * columns..][blocks(keys.clone())].fill(1));
                });
            }
        }
        Ok(mask)
    }

    /// The fraction that is computed exactly, padding aside: of block pairs where blocks are selected, and of
    /// token pairs otherwise; times the fraction of rows chosen. It is 1 when there is nothing to compute.
    pub fn density(&self) -> f64 {
        let ratio = |kept: f64, all: f64| if all == 0.0 { 1.0 } else { kept / all };
        if self.spec.is_packed() {
            let pairs =
                |segment: &Self| segment.spec.shape().queries as f64 * segment.spec.shape().keys as f64;
            let kept = self.segments.iter().map(|segment| segment.density() * pairs(segment));
            return ratio(kept.sum(), self.segments.iter().map(pairs).sum());
        }
        let shape = self.spec.shape();
        let (mut kept, mut all) = (0.0, 0.0);
        for batch in 0..shape.batch {
            if self.spec.method().selects_blocks() {
                all += (shape.heads * self.mask_shape()[2]) as f64 * self.spec.key_blocks(batch).count as f64;
            } else {
                all += shape.queries as f64 * self.spec.key_length(batch) as f64;
                kept += pattern_pairs(&self.spec, self.windows, batch);
            }
        }
        kept += self.mask.iter().map(|word| f64::from(word.count_ones())).sum::<f64>();
        let chosen = self.row_flags.iter().filter(|&&flag| flag != 0).count();
        ratio(kept, all) * ratio(chosen as f64, self.row_flags.len() as f64)
    }

    /// For `auto`: each batch item's relative L1 error against dense attention, as sampled queries showed it when
    /// routing. It leaves out the rounding to the output's type. For other methods the list is empty.
    pub fn estimated_errors(&self) -> Vec<f64> {
        self.verdicts.iter().map(|verdict| verdict.estimated_error.into()).collect()
    }

    /// The precision of each batch item: the planned one, or the choice of `auto`.
    pub fn precisions(&self) -> Vec<Precision> {
        let of = |batch| self.verdicts.get(batch).map_or(self.spec.method().precision, Verdict::precision);
        (0..self.spec.shape().batch).map(of).collect()
    }

    /// The queries of a head in the order that forms its blocks.
    pub fn query_order(&self, batch: usize, head: usize) -> Vec<usize> {
        if let Some(segment) = self.segments.get(batch) {
            return segment.query_order(0, head);
        }
        let queries = self.spec.shape().queries;
        let by_content = self.query_order.chunks(queries.max(1)).nth(self.head_index(batch, head));
        tokens(by_content.or(self.spec.order.as_ref().map(|order| &order.tokens[..])), queries)
    }

    /// The keys that a query head sees, in the order that forms their blocks, without padding.
    pub fn key_order(&self, batch: usize, head: usize) -> Vec<usize> {
        if let Some(segment) = self.segments.get(batch) {
            return segment.key_order(0, head);
        }
        let shape = self.spec.shape();
        let by_content =
            self.key_order.chunks(shape.keys.max(1)).nth(self.head_index(batch, head) / shape.group());
        tokens(by_content.or(self.spec.fixed_key_order(batch)), self.spec.key_length(batch))
    }

    /// The rows of a head that are computed, ascending.
    pub fn rows(&self, batch: usize, head: usize) -> Vec<usize> {
        if let Some(segment) = self.segments.get(batch) {
            return segment.rows(0, head);
        }
        let queries = self.spec.shape().queries;
        let flags = self.row_flags.chunks(queries.max(1)).nth(self.head_index(batch, head));
        (0..queries).filter(|&row| flags.is_none_or(|flags| flags[row] != 0)).collect()
    }

    /// Whether each of the first `nodes` bits of a query block's cut is set.
    pub(crate) fn open_nodes(
        &self,
        batch: usize,
        head: usize,
        query_block: usize,
        nodes: usize,
    ) -> Vec<bool> {
        let first =
            (self.head_index(batch, head) * self.mask_shape()[2] + query_block) * self.spec.cut_words();
        (0..nodes).map(|node| self.cuts[first + node / 32] >> (node % 32) & 1 == 1).collect()
    }

    fn head_index(&self, batch: usize, head: usize) -> usize {
        let shape = self.spec.shape();
        assert!(
            batch < shape.batch && head < shape.heads,
            "no head {head} of batch item {batch} in {shape:?}"
        );
        batch * shape.heads + head
    }
}

/// The pairs of tokens in one head of a selection that is not by blocks.
pub(crate) fn pattern_pairs(spec: &Spec, windows: Option<WindowPattern>, batch: usize) -> f64 {
    let mut pairs = 0.0;
    for_each_rectangle(spec, windows, batch, &mut |queries, keys| {
        pairs += (queries.len() * keys.len()) as f64
    });
    pairs
}

/// Visits disjoint, non-empty rectangles of queries and keys that make up a selection that is not by blocks.
fn for_each_rectangle(
    spec: &Spec,
    windows: Option<WindowPattern>,
    batch: usize,
    visit: &mut dyn FnMut(Range<usize>, Range<usize>),
) {
    let (tokens, length) = (spec.shape().queries, spec.key_length(batch));
    let mut visit = |queries: Range<usize>, keys: Range<usize>| {
        if !queries.is_empty() && keys.start < keys.end.min(length) {
            visit(queries, keys.start..keys.end.min(length));
        }
    };
    if let Some(Pattern::Frames(frames)) = &spec.pattern {
        for tile in &frames.tiles {
            frames.keys(tile).for_each(|keys| visit(tile.queries.clone(), keys));
        }
    } else if let Some(windows) = &windows {
        let body = spec.text().body(tokens);
        for text in [0..body.start, body.end..tokens] {
            visit(text.clone(), 0..tokens);
            visit(body.clone(), text);
        }
        for patch in (0..windows.patches()).map(|index| windows.patch(index)) {
            for queries in windows.runs(patch.queries) {
                windows.runs(patch.window.clone()).for_each(|keys| visit(queries.clone(), keys));
            }
        }
    } else {
        visit(0..tokens, 0..length);
    }
}

fn tokens(order: Option<&[u32]>, slots: usize) -> Vec<usize> {
    (0..slots).map(|slot| order.map_or(slot, |order| order[slot] as usize)).collect()
}
