//! Tile masks: every frame attends to itself and to a few reference frames.

use std::ops::Range;

use crate::causal::Runs;
use crate::error::{Error, Result};
use crate::shape::{Grid, Text};

/// The frames that attend to, and are attended to by, every token.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReferenceFrames {
    /// Frames 0, g, 2g and so on, with g = ceil(frames / count), which can give fewer than `count`.
    /// A count of all frames but one, or more, is dense attention; 0 is attention within frames.
    Count(usize),
    /// These frames.
    List(Vec<usize>),
}

impl ReferenceFrames {
    /// The reference frames of a video of `frames`, ascending.
    pub fn resolve(&self, frames: usize) -> Result<Vec<usize>> {
        match *self {
            Self::Count(0) => Ok(Vec::new()),
            Self::Count(count) if count >= frames.saturating_sub(1) => Ok((0..count.min(frames)).collect()),
            Self::Count(count) => Ok((0..frames).step_by(frames.div_ceil(count)).collect()),
            Self::List(ref list) => {
                if let Some(frame) = list.iter().find(|&&frame| frame >= frames) {
                    let expected = format_args!("less than the grid's {frames} frames");
                    return Err(Error::invalid("a reference frame", frame, expected));
                }
                let mut list = list.clone();
                list.sort_unstable();
                list.dedup();
                Ok(list)
            }
        }
    }

    /// Chooses a mask for each layer in turn; `None` is dense attention.
    ///
    /// `candidates` run from densest to sparsest. `error` measures the model under one choice per layer, where
    /// the layers not yet decided are dense. A layer takes the candidate before the first whose error reaches
    /// `threshold` or is NaN.
    ///
    /// ```
    /// use dit_kernels::ReferenceFrames::{self, Count};
    ///
    /// let chosen = ReferenceFrames::search(2, &[Count(4), Count(2)], 0.1, |masks| {
    ///     Ok::<_, std::io::Error>(if masks[1] == Some(Count(2)) { 0.5 } else { 0.01 })
    /// })?;
    /// assert_eq!(chosen, [Some(Count(2)), Some(Count(4))]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn search<E>(
        layers: usize,
        candidates: &[Self],
        threshold: f64,
        mut error: impl FnMut(&[Option<Self>]) -> Result<f64, E>,
    ) -> Result<Vec<Option<Self>>, E> {
        let mut chosen = vec![None; layers];
        for layer in 0..layers {
            for candidate in candidates {
                let passed = chosen[layer].replace(candidate.clone());
                let within = error(&chosen)? < threshold;
                if !within {
                    chosen[layer] = passed;
                    break;
                }
            }
        }
        Ok(chosen)
    }
}

/// Consecutive queries that share their keys, at most 128 of them.
#[derive(Debug, Clone)]
pub(crate) struct FrameTile {
    pub queries: Range<usize>,
    /// The tokens of the tile's own frame, or `None` for text and reference frames, which see every key.
    pub frame: Option<Range<usize>>,
}

/// A tile mask cut at frame limits, so that no tile needs a mask per element.
#[derive(Debug)]
pub(crate) struct FramePattern {
    pub tiles: Vec<FrameTile>,
    /// The text and the reference frames, ascending, with adjacent runs joined.
    pub shared: Vec<Range<usize>>,
    tokens: usize,
}

impl FramePattern {
    pub fn new(references: &ReferenceFrames, grid: Grid, text: Text, block: usize) -> Result<Self> {
        let body = grid.tokens()?;
        if body == 0 {
            return Err(Error::invalid("the grid of a tile mask", grid, "at least one token"));
        }
        let (tokens, frame_len) = (body + text.len(), body / grid.frames);
        let references = references.resolve(grid.frames)?;
        let frame = |index: usize| text.before + index * frame_len..text.before + (index + 1) * frame_len;

        let mut shared: Vec<Range<usize>> = Vec::new();
        let runs = references.iter().map(|&index| frame(index));
        for run in
            std::iter::once(0..text.before).chain(runs).chain(std::iter::once(tokens - text.after..tokens))
        {
            match shared.last_mut() {
                Some(last) if last.end == run.start => last.end = run.end,
                _ if !run.is_empty() => shared.push(run),
                _ => {}
            }
        }

        // The dense rows come first, so that the longest work starts first.
        let local = (0..grid.frames).filter(|index| references.binary_search(index).is_err()).map(frame);
        let groups =
            shared.iter().map(|run| (run.clone(), None)).chain(local.map(|run| (run.clone(), Some(run))));
        let tiles = groups
            .flat_map(|(run, frame)| {
                let tile = move |start: usize| FrameTile {
                    queries: start..run.end.min(start + block),
                    frame: frame.clone(),
                };
                (run.start..run.end).step_by(block).map(tile)
            })
            .collect();
        Ok(Self { tiles, shared, tokens })
    }

    /// Block-causal attention, where a tile's frame is all that its run sees.
    pub fn of_runs(runs: Runs) -> Result<Self> {
        const TILE: usize = 128;
        let (mut tiles, most) = (Vec::new(), runs.count() + runs.shape.queries / TILE);
        tiles
            .try_reserve_exact(most)
            .map_err(|_| Error::OutOfMemory { bytes: most * size_of::<FrameTile>() })?;
        // The longest work starts first.
        for [queries, keys] in (0..runs.count()).rev().map(|run| runs.ranges(run)) {
            let tile = |start| FrameTile {
                queries: start..queries.end.min(start + TILE),
                frame: Some(keys.clone()),
            };
            tiles.extend(queries.clone().step_by(TILE).map(tile));
        }
        Ok(Self { tiles, shared: Vec::new(), tokens: runs.shape.keys })
    }

    /// The runs of keys that a tile attends to.
    pub fn keys(&self, tile: &FrameTile) -> impl Iterator<Item = Range<usize>> {
        let shared = if tile.frame.is_some() { &self.shared[..] } else { &[] };
        std::iter::once(tile.frame.clone().unwrap_or(0..self.tokens)).chain(shared.iter().cloned())
    }
}
