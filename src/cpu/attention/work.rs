//! Cutting a head into work items: each method is an index map from an item to lists of queries and packed rows.

use std::ops::Range;

use super::packed::Packing;
use super::tile::MAX_QUERIES;
use crate::cpu::aligned::list_of;
use crate::cpu::host::Head;
use crate::cpu::routes::{Routes, is_kept};
use crate::error::Result;
use crate::methods::auto::samples::edge_rows;
use crate::methods::auto::{LEVELS, Tree};
use crate::methods::frames::FramePattern;
use crate::methods::method::Tail;
use crate::methods::windows::WindowPattern;
use crate::spec::{Pattern, Spec};

/// With few chosen rows, keys are split so as to make up to this many items of a head.
const SPLIT_ITEMS: usize = 8;

/// The fewest keys worth a split of their own.
const SPLIT_KEYS: usize = 1024;

/// What the attention loop is given.
pub(crate) struct Lists {
    /// Rows of q, or of the patch text's q.
    pub queries: Vec<u32>,
    /// Packed rows: the centroids of the dropped blocks.
    pub tail: Vec<u32>,
    /// Packed rows: the exact keys.
    pub keys: Vec<u32>,
    /// Those of them that are too large for bytes.
    pub large_keys: Vec<u32>,
}

impl Lists {
    pub fn new(packing: &Packing) -> Result<Self> {
        Ok(Self {
            queries: list_of(MAX_QUERIES)?,
            tail: list_of(packing.rows - packing.extras)?,
            keys: list_of(packing.extras)?,
            large_keys: list_of(if packing.quantises { packing.extras } else { 0 })?,
        })
    }

    pub fn clear(&mut self) {
        [&mut self.queries, &mut self.tail, &mut self.keys].into_iter().for_each(Vec::clear);
    }
}

/// Where an item's results go. No two items of a head have the same destination.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// The rows of the output that its queries name.
    Output,
    /// The head's partial results, from this row on.
    Partial(usize),
    /// The partial results that its queries name, which are rows of the patch text.
    PatchText,
}

/// The rows of partial results that a head can need.
pub(crate) fn partial_rows(spec: &Spec) -> usize {
    match &spec.pattern {
        Some(Pattern::Windows(windows)) if windows.patch_text => windows.most_patches() * spec.text().len(),
        None if spec.method().chosen_rows && spec.shape().keys >= 2 * SPLIT_KEYS => SPLIT_ITEMS * MAX_QUERIES,
        _ => 0,
    }
}

fn append(list: &mut Vec<u32>, run: Range<usize>) {
    list.extend(run.start as u32..run.end as u32);
}

/// The `index`th piece of `len` things that are cut into pieces of `each`; empty past the end.
fn piece(index: usize, each: usize, len: usize) -> Range<usize> {
    len.min(index * each)..len.min((index + 1) * each)
}

/// The items of one query head.
#[derive(Clone, Copy)]
pub(crate) struct HeadWork<'a> {
    pub routes: Routes<'a>,
    pub packing: &'a Packing,
    pub windows: Option<&'a WindowPattern>,
    /// Counted over the batch.
    pub head: usize,
}

impl HeadWork<'_> {
    pub fn batch(&self) -> usize {
        Head::nth(self.head, self.routes.spec.shape().heads).batch
    }

    fn key_length(&self) -> usize {
        self.routes.spec.key_length(self.batch())
    }

    /// The number of rows of a dense head, and the parts that its keys are split into.
    ///
    /// The parts depend on neither the threads nor other heads, and so neither do the results.
    pub fn dense_rows_and_parts(&self) -> (usize, usize) {
        let spec = self.routes.spec;
        let rows = self.routes.chosen_rows(self.head).map_or(spec.shape().queries, |(_, list)| list.len());
        if rows == spec.shape().queries
            || rows == 0
            || spec.pattern.is_some()
            || self.routes.is_sparse(self.batch())
        {
            return (rows, 1);
        }
        (rows, (SPLIT_ITEMS / rows.div_ceil(MAX_QUERIES)).min(self.key_length() / SPLIT_KEYS).max(1))
    }

    pub fn items(&self) -> usize {
        let spec = self.routes.spec;
        if let Some(Pattern::Frames(frames)) = &spec.pattern {
            frames.tiles.len()
        } else if let Some(windows) = self.windows {
            self.text_items(windows) + windows.patches() * windows.patch_area().div_ceil(MAX_QUERIES)
        } else if self.routes.is_sparse(self.batch()) {
            spec.query_blocks().count + self.edge_items()
        } else {
            let (rows, parts) = self.dense_rows_and_parts();
            rows.div_ceil(MAX_QUERIES) * parts
        }
    }

    /// Fills `lists` for one item. There may be no queries.
    pub fn describe(&self, item: usize, lists: &mut Lists) -> Target {
        let spec = self.routes.spec;
        lists.clear();
        let target = if let Some(Pattern::Frames(frames)) = &spec.pattern {
            self.frame_tile(frames, item, lists)
        } else if let Some(windows) = self.windows {
            match item.checked_sub(self.text_items(windows)) {
                None => self.text_tile(windows, item, lists),
                Some(item) => self.patch_tile(windows, item, lists),
            }
        } else if self.routes.is_sparse(self.batch()) {
            match item.checked_sub(self.edge_items()) {
                None => self.edge_tile(lists),
                Some(item) => self.query_block(item, lists),
            }
        } else {
            self.dense_tile(item, lists)
        };
        if let (Target::Output, Some((flags, _))) = (target, self.routes.chosen_rows(self.head)) {
            lists.queries.retain(|&token| flags[token as usize] != 0);
        }
        target
    }

    fn append_keys(&self, lists: &mut Lists, runs: impl IntoIterator<Item = Range<usize>>) {
        let length = self.key_length();
        runs.into_iter().for_each(|run| append(&mut lists.keys, run.start..run.end.min(length)));
    }

    fn dense_tile(&self, item: usize, lists: &mut Lists) -> Target {
        let (rows, parts) = self.dense_rows_and_parts();
        let (tile, part) = (piece(item / parts, MAX_QUERIES, rows), item % parts);
        match self.routes.chosen_rows(self.head) {
            Some((_, list)) => lists.queries.extend(&list[tile.clone()]),
            None => append(&mut lists.queries, tile.clone()),
        }
        append(&mut lists.keys, piece(part, self.key_length().div_ceil(parts), self.key_length()));
        if parts == 1 { Target::Output } else { Target::Partial(part * rows + tile.start) }
    }

    /// The queries at the two ends that `auto` computes exactly, in an item of their own.
    fn edge_rows(&self) -> [Range<usize>; 2] {
        edge_rows(&self.routes.spec.query_blocks().body, self.routes.exact_edge_rows(self.batch()))
    }

    fn edge_items(&self) -> usize {
        usize::from(self.routes.exact_edge_rows(self.batch()) > 0)
    }

    fn edge_tile(&self, lists: &mut Lists) -> Target {
        self.edge_rows().into_iter().for_each(|rows| append(&mut lists.queries, rows));
        append(&mut lists.keys, 0..self.key_length());
        Target::Output
    }

    fn query_block(&self, item: usize, lists: &mut Lists) -> Target {
        let (spec, block) = (self.routes.spec, self.routes.spec.block());
        let (queries, keys) = (spec.query_blocks(), spec.key_blocks(self.batch()));
        // Text blocks are dense, so they go first, wherever they stand.
        let index = (item + queries.scored.end) % queries.count;
        let order = self.routes.queries(self.head);
        lists.queries.extend(piece(index, block, queries.slots).map(|slot| order.token(slot) as u32));
        let kept = self.routes.kept_blocks(self.head, index);
        if spec.method().tail == Tail::Tree {
            let edges = self.edge_rows();
            lists.queries.retain(|&token| !edges.iter().any(|rows| rows.contains(&(token as usize))));
            let (tree, cut) = (spec.tree(self.batch()), self.routes.cut(self.head, index));
            self.append_cut((&tree, cut, kept), LEVELS - 1, tree.nodes(LEVELS - 1), lists);
            return Target::Output;
        }
        for key_block in 0..keys.count {
            let slots = piece(key_block, block, keys.slots);
            if is_kept(kept, key_block) {
                append(&mut lists.keys, slots);
            } else if let Some(group) = spec.tail_group() {
                let first = self.packing.extras;
                append(&mut lists.tail, first + slots.start / group..first + slots.end.div_ceil(group));
            }
        }
        Target::Output
    }

    /// Lists what a cut and its row of the mask make of some nodes of one level.
    fn append_cut(
        &self,
        of @ (tree, cut, kept): (&Tree, &[u32], &[u32]),
        level: usize,
        nodes: Range<usize>,
        lists: &mut Lists,
    ) {
        for node in nodes {
            if level == 0 || !is_kept(cut, tree.bit(node)) {
                lists.tail.push((self.packing.extras + node) as u32);
            } else if level == 1 && is_kept(kept, tree.bit(node)) {
                append(&mut lists.keys, tree.slots(level, node));
            } else {
                self.append_cut(of, level - 1, tree.children(level, node), lists);
            }
        }
    }

    fn frame_tile(&self, frames: &FramePattern, item: usize, lists: &mut Lists) -> Target {
        append(&mut lists.queries, frames.tiles[item].queries.clone());
        self.append_keys(lists, frames.keys(&frames.tiles[item]));
        Target::Output
    }

    fn text_items(&self, windows: &WindowPattern) -> usize {
        self.routes.spec.text().len().div_ceil(MAX_QUERIES)
            * if windows.patch_text { windows.patches() } else { 1 }
    }

    fn text_tile(&self, windows: &WindowPattern, item: usize, lists: &mut Lists) -> Target {
        let (text, tokens) = (self.routes.spec.text(), self.routes.spec.shape().queries);
        let tiles = text.len().div_ceil(MAX_QUERIES);
        let (patch, tile) = (item / tiles, piece(item % tiles, MAX_QUERIES, text.len()));
        if windows.patch_text {
            append(&mut lists.queries, patch * text.len() + tile.start..patch * text.len() + tile.end);
            self.append_window(windows, patch, lists);
            return Target::PatchText;
        }
        lists.queries.extend(tile.map(|index| text.token(index, tokens) as u32));
        append(&mut lists.keys, 0..self.key_length());
        Target::Output
    }

    fn patch_tile(&self, windows: &WindowPattern, item: usize, lists: &mut Lists) -> Target {
        let tiles = windows.patch_area().div_ceil(MAX_QUERIES);
        let queries = windows.runs(windows.patch(item / tiles).queries).flatten();
        lists
            .queries
            .extend(queries.skip(item % tiles * MAX_QUERIES).take(MAX_QUERIES).map(|token| token as u32));
        self.append_window(windows, item / tiles, lists);
        Target::Output
    }

    /// A patch's keys: the text, shared or its own, and its window.
    fn append_window(&self, windows: &WindowPattern, patch: usize, lists: &mut Lists) {
        let (text, tokens) = (self.routes.spec.text(), self.routes.spec.shape().keys);
        let body = text.body(tokens);
        self.append_keys(lists, [0..body.start, body.end..tokens]);
        if windows.patch_text {
            // Padding can only cut the end of the text, so the keys so far are its first ones.
            let first = (self.packing.extras + patch * text.len()) as u32;
            lists.keys.iter_mut().zip(first..).for_each(|(key, row)| *key = row);
        }
        self.append_keys(lists, windows.runs(windows.patch(patch).window));
    }
}
