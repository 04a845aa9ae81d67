//! Packed sequences: what a plan for them may ask, and the rules for their limits.
//!
//! The plan's shape is the room: its batch counts the segments, and its queries and keys are the most that one may have.
//! Each segment is computed as an ordinary batch item of its own lengths would be.

use std::sync::Arc;

use crate::backend::RawRouting;
use crate::call::Call;
use crate::causal::Runs;
use crate::element::DType;
use crate::error::{Error, Result};
use crate::methods::auto::{LEVELS, Verdict};
use crate::methods::method::{Order, Selection};
use crate::shape::{Shape, Text};
use crate::snapshot::Snapshot;
use crate::spec::{Settings, Spec};

/// Of the limits of the queries and of the keys.
const NAMES: [&str; 2] = ["cu_seqlens_q", "cu_seqlens_k"];

/// What the limits of one side, the queries or the keys, must stay within.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    pub total: usize,
    pub longest: usize,
}

impl Bounds {
    /// Checks limit `index` of a side, which follows a good one of `previous`, or 0.
    pub fn check(self, side: usize, index: usize, [previous, value]: [i32; 2]) -> Result<()> {
        let Self { total, longest } = self;
        let name = format_args!("entry {index} of {}", NAMES[side]);
        if value < previous {
            return Err(Error::invalid(
                name,
                value,
                format_args!("at least {previous}: limits must rise from 0"),
            ));
        }
        if value as usize > total {
            return Err(Error::invalid(
                name,
                value,
                format_args!("at most the {total} tokens that there are"),
            ));
        }
        if index > 0 && (value - previous) as usize > longest {
            let name = format_args!("the length of segment {} in {}", index - 1, NAMES[side]);
            return Err(Error::invalid(
                name,
                value - previous,
                format_args!("at most the maximum, {longest}"),
            ));
        }
        Ok(())
    }
}

/// The error for a routing that is used again on other segments.
pub(crate) fn changed_lengths(segment: usize) -> Error {
    Error::incompatible(format_args!(
        "segment {segment} has other lengths than when it was routed, so the routing cannot be reused"
    ))
}

impl Settings {
    /// Refuses what is fixed for one length.
    pub(crate) fn validate_packed(&self) -> Result<()> {
        self.fixed_for_one_length().map_or(Ok(()), |(what, why)| {
            Err(Error::incompatible(format_args!("packed sequences cannot have {what}: {why}")))
        })
    }

    /// The first such setting, and why segments cannot have it.
    pub(crate) fn fixed_for_one_length(&self) -> Option<(&'static str, &'static str)> {
        let method = &self.method;
        let fixed = [
            (self.key_lengths.is_some(), "key lengths", "their limits give each segment's"),
            (self.text != Text::default(), "text", "a segment may be shorter than it"),
            (
                self.grid.is_some()
                    || method.order == Order::Hilbert
                    || matches!(method.selection, Selection::Frames(_) | Selection::Windows(_)),
                "a grid, or a method that needs one",
                "segments differ in length",
            ),
            (matches!(method.order, Order::Permutation(_)), "a permutation", "segments differ in length"),
            (
                method.selection == Selection::Mask,
                "a block mask",
                "only the device knows each segment's blocks",
            ),
            (
                method.chosen_rows,
                "chosen rows",
                "rows keep their values only while segments keep their places",
            ),
        ];
        fixed.into_iter().find(|(is_asked, ..)| *is_asked).map(|(_, what, why)| (what, why))
    }
}

impl Spec {
    pub(crate) fn is_packed(&self) -> bool {
        self.settings.packed
    }

    /// The problem of one segment with so many queries and keys.
    pub(crate) fn segment(&self, [queries, keys]: [usize; 2]) -> Self {
        let shape = Shape { batch: 1, queries, keys, ..self.shape() };
        let settings = Settings { shape, packed: false, runs: None, ..self.settings.clone() };
        Self { settings, order: None, pattern: None, ..*self }
    }

    /// The words that a batch item has in a routing's mask, cuts, order of queries and order of keys, if those are used.
    fn routed_words(&self) -> [usize; 4] {
        let (Shape { heads, kv_heads, queries, keys, .. }, rows) = (self.shape(), self.mask_shape()[2]);
        [heads * rows * self.mask_words(), heads * rows * self.cut_words(), heads * queries, kv_heads * keys]
    }
}

impl Call {
    /// The shapes of q and of k. A packed call has as many tokens as it likes.
    pub(crate) fn shapes(&self, spec: &Spec) -> [[usize; 4]; 2] {
        let [queries, keys] = [self.q, self.k].map(|view| view.layout.shape()[2]);
        let shape = match spec.settings.runs {
            Some(Runs { shape: Shape { batch, queries, keys, .. }, .. }) => {
                Shape { batch, queries, keys, ..spec.shape() }
            }
            None if spec.is_packed() => Shape { batch: 1, queries, keys, ..spec.shape() },
            None => spec.shape(),
        };
        [shape.query_shape(), shape.key_shape()]
    }

    /// Of the queries and of the keys. For a call that is not packed, `longest` is the plan's.
    pub(crate) fn bounds(&self, spec: &Spec) -> [Bounds; 2] {
        let longest = self.longest.unwrap_or([spec.shape().queries, spec.shape().keys]);
        let totals = self.shapes(spec).map(|[_, _, total, _]| total);
        [0, 1].map(|side| Bounds { total: totals[side], longest: longest[side].min(totals[side]) })
    }

    /// Checks all about the limits that the host can without reading them.
    pub(crate) fn check_limits(&self, spec: &Spec, device: u64) -> Result<()> {
        let shape = spec.shape();
        let limits = match (self.limits, spec.is_packed() && spec.settings.runs.is_none()) {
            (Some(limits), true) => limits,
            (None, true) => {
                return Err(Error::incompatible("the plan is for packed sequences, but got no limits"));
            }
            (None, false) if self.longest.is_none() => return Ok(()),
            (_, false) => {
                return Err(Error::incompatible(
                    "got limits of segments, but the plan is not for packed sequences",
                ));
            }
        };
        for (side, room) in [shape.queries, shape.keys].into_iter().enumerate() {
            limits[side].expect(NAMES[side], [1, 1, 1, shape.batch + 1], DType::I32, device)?;
            let (what, total) = (["queries", "keys"][side], self.shapes(spec)[side][2]);
            if i32::try_from(total).is_err() {
                let expected = format_args!("at most {}, as limits are i32", i32::MAX);
                return Err(Error::invalid(format_args!("the number of {what}"), total, expected));
            }
            if let Some(longest) = self.longest.map(|longest| longest[side]).filter(|&longest| longest > room)
            {
                let expected = format_args!("at most the plan's {room}");
                return Err(Error::invalid(format_args!("the most {what} of a segment"), longest, expected));
            }
        }
        Ok(())
    }
}

impl RawRouting {
    /// One segment's share.
    pub(crate) fn of_item(&self, spec: &Spec, index: usize) -> Self {
        let [mask, cuts, query_order, key_order] =
            spec.routed_words().map(|words| (index * words * size_of::<u32>()) as u64);
        Self {
            mask: self.mask + mask,
            cuts: self.cuts + cuts,
            verdicts: self.verdicts + (index * size_of::<Verdict>()) as u64,
            query_order: self.query_order + query_order,
            key_order: self.key_order + key_order,
            ..*self
        }
    }
}

impl Snapshot {
    /// Gives each segment a snapshot of its own. `lengths` are the routing's, and `apart` says how its device lays them out.
    pub(crate) fn into_segments(self, lengths: &[u32], apart: bool) -> Self {
        if !self.spec.is_packed() {
            return self;
        }
        let (queries, keys) = lengths.split_at(lengths.len() / 2);
        let segment = |(index, (&queries, &keys)): (usize, (&u32, &u32))| {
            let own = self.spec.segment([queries as usize, keys as usize]);
            self.segment(index, Arc::new(own), apart)
        };
        let segments = queries.iter().zip(keys).enumerate().map(segment).collect();
        let [mask, cuts, query_order, key_order] = Default::default();
        Self { segments, mask, cuts, query_order, key_order, ..self }
    }

    fn segment(&self, index: usize, spec: Arc<Spec>, apart: bool) -> Self {
        let stored = if apart { &spec } else { &self.spec };
        let (shape, room) = (spec.shape(), self.spec.routed_words());
        // The first `len` words of the first `rows` rows of each head. The buffer may be unused, and then is empty.
        let rows_of = |words: &[u32],
                       each: usize,
                       [heads, rows, len]: [usize; 3],
                       [stored_rows, stored_len]: [usize; 2]| {
            let starts = (0..heads * rows)
                .map(|row| index * each + (row / rows * stored_rows + row % rows) * stored_len);
            starts
                .flat_map(|start| words.get(start..start + len).unwrap_or_default())
                .copied()
                .collect::<Vec<u32>>()
        };
        let (rows, stored_rows, cut_words) =
            (spec.mask_shape()[2], stored.mask_shape()[2], stored.cut_words());
        let stored_cuts =
            rows_of(&self.cuts, room[1], [shape.heads, rows, cut_words], [stored_rows, cut_words]);
        // Where each level of the tree starts depends on the room for keys.
        let (tree, stored_tree) = (spec.tree(0), stored.tree(0));
        let mut cuts = vec![0; shape.heads * rows * spec.cut_words()];
        for (cut, stored_cut) in
            cuts.chunks_mut(spec.cut_words().max(1)).zip(stored_cuts.chunks(cut_words.max(1)))
        {
            for (node, stored_node) in
                (1..LEVELS).flat_map(|level| tree.nodes(level).zip(stored_tree.nodes(level)))
            {
                let (to, from) = (tree.bit(node), stored_tree.bit(stored_node));
                cut[to / 32] |= (stored_cut[from / 32] >> (from % 32) & 1) << (to % 32);
            }
        }
        Self {
            mask: rows_of(
                &self.mask,
                room[0],
                [shape.heads, rows, spec.mask_words()],
                [stored_rows, stored.mask_words()],
            ),
            cuts,
            verdicts: self.verdicts.get(index).copied().into_iter().collect(),
            query_order: rows_of(
                &self.query_order,
                room[2],
                [shape.heads, 1, shape.queries],
                [1, stored.shape().queries],
            ),
            key_order: rows_of(
                &self.key_order,
                room[3],
                [shape.kv_heads, 1, shape.keys],
                [1, stored.shape().keys],
            ),
            row_flags: Vec::new(),
            windows: None,
            segments: Vec::new(),
            spec,
        }
    }
}
