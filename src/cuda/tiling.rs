//! How a problem is cut into thread blocks for the attention kernel.

use std::cmp::Reverse;
use std::ops::Range;

use super::device::Cuda;
use super::params::attention::ListedTile;
use crate::error::{Error, Result};
use crate::methods::frames::{FramePattern, FrameTile};
use crate::methods::method::Precision;
use crate::methods::windows::WindowPattern;
use crate::spec::{Pattern, Spec};

/// Enough blocks to occupy a large GPU. A constant, and counted for one batch item, so that results depend
/// neither on the GPU nor on the batch.
const BUSY_BLOCKS: usize = 256;
/// As in csrc/attention/shared/split.cuh.
const LEAST_KEYS_PER_PART: usize = 512;

#[derive(Debug)]
pub struct Tiling {
    /// Queries in a tile.
    pub rows: usize,
    /// See `Partials::split_tiles`.
    pub split_tiles: usize,
    pub listed: Vec<ListedTile>,
    pub shared_keys: Vec<u32>,
}

impl Tiling {
    pub fn new(spec: &Spec, device: &Cuda) -> Self {
        let shape = spec.shape();
        // Tall tiles halve the traffic for keys, but pay only if they are filled and two fit a multiprocessor.
        let alike = match &spec.pattern {
            _ if spec.method().selects_blocks() => spec.query_block(device),
            Some(Pattern::Windows(windows)) => windows.patch_area(),
            Some(Pattern::Frames(frames)) => {
                frames.tiles.iter().find_map(|tile| tile.frame.as_ref()).map_or(shape.queries, Range::len)
            }
            None => shape.queries,
        };
        let alike = alike.min(spec.settings.block_causal.unwrap_or(usize::MAX));
        let tallest_dim =
            if spec.pairing(device).has_large_shared_memory || spec.may_use_int8(device) { 128 } else { 64 };
        let rows = if alike > 64 && shape.head_dim <= tallest_dim { 128 } else { 64 };

        let mut tiling = Self { rows, split_tiles: 0, listed: Vec::new(), shared_keys: Vec::new() };
        match &spec.pattern {
            Some(Pattern::Frames(frames)) => tiling.list_frames(frames, shape.keys),
            Some(Pattern::Windows(windows)) if !windows.patch_text => tiling.list_text(spec),
            // Every segment would need room for partial results, however short it is.
            None if !spec.method().selects_blocks() && !spec.is_packed() => tiling.allow_splits(spec),
            _ => {}
        }
        tiling.listed.sort_by_key(|tile| Reverse(tile.keys + tile.shared));
        tiling
    }

    /// The module whose loop takes these tiles.
    pub fn module(&self, spec: &Spec, in_int8: bool, device: &Cuda) -> Result<String> {
        let head_dim = spec.shape().head_dim;
        spec.pairing(device).attention_loop.module(spec.dtype, in_int8, head_dim, self.rows).ok_or_else(|| {
            Error::Unsupported(format!(
                "the head dimension is {head_dim}, but a GPU takes at most 128 in int8: use the full precision"
            ))
        })
    }

    /// The first of a head's items that hold text, and so see every key, and how many do, counting round.
    pub fn long_items(&self, spec: &Spec) -> (usize, usize) {
        if !spec.method().selects_blocks() {
            let sees_all = |tile: &&ListedTile| (tile.keys + tile.shared) as usize == spec.shape().keys;
            return (0, self.listed.iter().take_while(sees_all).count());
        }
        let (blocks, items) = (spec.query_blocks(), self.items(spec, None));
        let start = (blocks.scored.start * spec.block()).div_ceil(self.rows).min(items);
        let has_text_after = blocks.scored.end < blocks.count;
        let end =
            if has_text_after { (blocks.scored.end * spec.block() / self.rows).max(start) } else { items };
        (end, items - (end - start))
    }

    /// For the integer loop: a bit for each key of a pattern, set if it is shared.
    pub fn shared_bits(&self, spec: &Spec) -> Vec<u64> {
        if spec.method().precision != Precision::Int8 || self.shared_keys.is_empty() {
            return Vec::new();
        }
        let mut bits = vec![0; spec.shape().keys.div_ceil(64)];
        self.shared_keys.iter().for_each(|&token| bits[token as usize / 64] |= 1 << (token % 64));
        bits
    }

    /// The work items of one patch, and how many of them hold its own text.
    pub fn patch_tiles(&self, spec: &Spec, windows: &WindowPattern) -> (usize, usize) {
        let text = if windows.patch_text { spec.text().len().div_ceil(self.rows) } else { 0 };
        (text + windows.patch_area().div_ceil(self.rows), text)
    }

    /// The work items of one head.
    pub fn items(&self, spec: &Spec, windows: Option<&WindowPattern>) -> usize {
        match (windows, &spec.pattern) {
            (Some(windows), _) => self.listed.len() + windows.patches() * self.patch_tiles(spec, windows).0,
            (None, Some(_)) => self.listed.len(),
            (None, None) => spec.shape().queries.div_ceil(self.rows).max(self.split_tiles),
        }
    }

    /// The most partial results of one head, and the most rows that they are joined into.
    pub fn partial_rows(&self, spec: &Spec) -> (usize, usize) {
        match &spec.pattern {
            Some(Pattern::Windows(windows)) if windows.patch_text => {
                (windows.most_patches() * spec.text().len(), spec.text().len())
            }
            _ => (self.split_tiles * self.rows, spec.shape().queries.min(self.split_tiles / 2 * self.rows)),
        }
    }

    fn allow_splits(&mut self, spec: &Spec) {
        let shape = spec.shape();
        let (tiles, parts) = (shape.queries.div_ceil(self.rows), shape.keys / LEAST_KEYS_PER_PART);
        let fewest_tiles = if spec.method().chosen_rows { 1 } else { tiles };
        let split_tiles = BUSY_BLOCKS.div_ceil(shape.heads).min(tiles * parts);
        if parts >= 2 && split_tiles >= 2 * fewest_tiles {
            self.split_tiles = split_tiles;
        }
    }

    fn list_frames(&mut self, frames: &FramePattern, keys: usize) {
        self.share(frames.shared.iter().cloned());
        let adjoin = |a: &FrameTile, b: &FrameTile| a.frame == b.frame && a.queries.end == b.queries.start;
        for group in frames.tiles.chunk_by(adjoin) {
            let queries = group[0].queries.start..group[group.len() - 1].queries.end;
            match &group[0].frame {
                Some(frame) => self.list(queries, frame.clone(), self.shared_keys.len()),
                None => self.list(queries, 0..keys, 0),
            }
        }
    }

    fn list_text(&mut self, spec: &Spec) {
        let tokens = spec.shape().keys;
        let body = spec.text().body(tokens);
        let text = [0..body.start, body.end..tokens];
        self.share(text.clone().into_iter());
        text.into_iter().for_each(|queries| self.list(queries, 0..tokens, 0));
    }

    fn share(&mut self, runs: impl Iterator<Item = Range<usize>>) {
        self.shared_keys = runs.flatten().map(|token| token as u32).collect();
    }

    fn list(&mut self, queries: Range<usize>, own: Range<usize>, shared: usize) {
        let shared_before = self.shared_keys[..shared].partition_point(|&token| (token as usize) < own.start);
        self.listed.extend(queries.clone().step_by(self.rows).map(|first| ListedTile {
            first_query: first as u32,
            queries: self.rows.min(queries.end - first) as u32,
            first_key: own.start as u32,
            keys: own.len() as u32,
            shared: shared as u32,
            shared_before: shared_before as u32,
        }));
    }
}
