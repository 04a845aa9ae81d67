//! Planning that no device is involved in: validation, fixed orders, and the blocks that text forces.

use std::ops::Range;

use crate::causal::Runs;
use crate::element::DType;
use crate::error::{Error, Result, checked_size};
use crate::memory::zeroed_vec;
use crate::methods::auto::{LEVELS, Tree, span};
use crate::methods::frames::FramePattern;
use crate::methods::method::{Budget, Method, Order, Score, Selection, Tail};
use crate::methods::windows::WindowPattern;
use crate::shape::{Grid, Shape, Text};

/// What the caller asked for.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    pub shape: Shape,
    pub method: Method,
    pub scale: Option<f32>,
    pub grid: Option<Grid>,
    pub text: Text,
    pub key_lengths: Option<Vec<usize>>,
    /// Whether the batch items are segments, as [`crate::segments`] has them.
    pub packed: bool,
    /// The tokens in a run of block-causal attention.
    pub block_causal: Option<usize>,
    /// Set in place of that, once planning has made the runs segments.
    pub runs: Option<Runs>,
}

/// The blocks of one sequence. A slot is a place in the sequence after ordering and without padding.
#[derive(Debug, Clone)]
pub(crate) struct Blocks {
    pub slots: usize,
    pub count: usize,
    /// The slots that are not text.
    pub body: Range<usize>,
    /// The blocks that hold no text. The others are exact against every block.
    pub scored: Range<usize>,
}

impl Blocks {
    fn new(tokens: usize, slots: usize, text: Text, block: usize) -> Self {
        let (body, count) = (text.body(tokens), slots.div_ceil(block));
        let body = body.start.min(slots)..body.end.min(slots);
        let first = body.start.div_ceil(block);
        let end = if body.end < slots { body.end / block } else { count };
        Self { slots, count, body, scored: first..end.max(first) }
    }

    /// How many of the scored key blocks a budget keeps.
    pub fn kept_by_score(&self, budget: Budget) -> usize {
        match budget {
            Budget::Density(_) | Budget::Error(_) => budget,
            Budget::Blocks(blocks) => Budget::Blocks(blocks.saturating_sub(self.count - self.scored.len())),
        }
        .of(self.scored.len())
    }
}

/// An order known at planning, as tables from slot to token.
#[derive(Debug)]
pub(crate) struct FixedOrder {
    /// The order of all tokens: of the queries, and of the keys of an item without padding.
    pub tokens: Vec<u32>,
    /// With key lengths: for each batch item a row of `keys` entries, whose first slots hold its keys in order.
    pub padded_keys: Option<Vec<u32>>,
}

/// A selection that does not go by blocks.
#[derive(Debug)]
pub(crate) enum Pattern {
    Frames(FramePattern),
    /// Without jitter, which each routing adds.
    Windows(WindowPattern),
}

/// A validated problem.
#[derive(Debug)]
pub struct Spec {
    pub(crate) settings: Settings,
    pub(crate) dtype: DType,
    pub(crate) scale: f32,
    pub(crate) order: Option<FixedOrder>,
    pub(crate) pattern: Option<Pattern>,
    /// The keys that scratch memory is laid out for. Only one segment of a packed call has fewer.
    pub(crate) key_room: usize,
}

impl Spec {
    pub(crate) fn new(settings: Settings, dtype: DType) -> Result<Self> {
        if !dtype.is_float() {
            return Err(Error::invalid("the element type", dtype, "f32, f16 or bf16"));
        }
        let Settings { shape, method, text, .. } = &settings;
        shape.validate()?;
        method.validate()?;
        settings.validate_block_causal()?;
        if settings.packed {
            settings.validate_packed()?;
        }
        settings.validate_tokens()?;
        let scale = settings.scale.unwrap_or((shape.head_dim as f64).sqrt().recip() as f32);
        if !scale.is_finite() {
            return Err(Error::invalid("the scale", scale, "a finite number"));
        }
        let pattern = match &method.selection {
            Selection::Frames(references) => {
                let grid = settings.grid_for("a tile mask")?;
                Some(Pattern::Frames(FramePattern::new(references, grid, *text, method.block)?))
            }
            Selection::Windows(windows) => {
                Some(Pattern::Windows(WindowPattern::new(windows, settings.grid_for("NPA")?, *text)?))
            }
            Selection::Prism(prism) => prism.validate(shape.head_dim).map(|()| None)?,
            Selection::All if settings.lists_runs() => settings
                .causal_runs()
                .map(|runs| FramePattern::of_runs(runs).map(Pattern::Frames))
                .transpose()?,
            Selection::All | Selection::Mask | Selection::TopK(..) | Selection::Auto(_) => None,
        };
        let order = settings.fixed_order()?;
        Ok(Self { key_room: shape.keys, settings, dtype, scale, order, pattern })
    }

    pub(crate) fn shape(&self) -> Shape {
        self.settings.shape
    }

    pub(crate) fn method(&self) -> &Method {
        &self.settings.method
    }

    pub(crate) fn text(&self) -> Text {
        self.settings.text
    }

    pub(crate) fn block(&self) -> usize {
        self.method().block
    }

    /// The keys of a batch item that are not padding: its first tokens, and so many slots.
    pub(crate) fn key_length(&self, batch: usize) -> usize {
        self.settings.key_lengths.as_ref().map_or(self.shape().keys, |lengths| lengths[batch])
    }

    pub(crate) fn query_blocks(&self) -> Blocks {
        Blocks::new(self.shape().queries, self.shape().queries, self.text(), self.block())
    }

    pub(crate) fn key_blocks(&self, batch: usize) -> Blocks {
        Blocks::new(self.shape().keys, self.key_length(batch), self.text(), self.block())
    }

    /// `[batch, heads, query blocks, key blocks]`, padding included.
    pub(crate) fn mask_shape(&self) -> [usize; 4] {
        let Shape { batch, heads, queries, keys, .. } = self.shape();
        [batch, heads, queries.div_ceil(self.block()), keys.div_ceil(self.block())]
    }

    /// The 32-bit words in one query block's row of the mask.
    pub(crate) fn mask_words(&self) -> usize {
        self.mask_shape()[3].div_ceil(32)
    }

    /// Keys per centroid, if any block can fall to a tail.
    pub(crate) fn tail_group(&self) -> Option<usize> {
        let method = self.method();
        (method.tail != Tail::None && method.selects_blocks())
            .then(|| method.tail_group.unwrap_or(method.block))
    }

    /// The tree of `auto` over a batch item's keys.
    pub(crate) fn tree(&self, batch: usize) -> Tree {
        Tree::new(self.shape().keys, self.key_length(batch))
    }

    /// The 32-bit words in one query block's cut through that tree.
    pub(crate) fn cut_words(&self) -> usize {
        self.method().auto_budget().map_or(0, |_| Tree::new(self.shape().keys, 0).cut_words())
    }

    /// The largest runs of slots whose limits an order by content respects.
    pub(crate) fn cluster_unit(&self) -> usize {
        self.method().auto_budget().map_or(self.block(), |_| span(LEVELS - 1))
    }

    /// The slots in each of the means from which blocks are scored.
    pub(crate) fn pooled_run(&self) -> usize {
        match self.method().selection {
            Selection::TopK(Score::Hierarchical { sub_block }, _) => sub_block,
            Selection::TopK(Score::TailError, _) | Selection::Auto(_) => {
                self.tail_group().unwrap_or(self.block())
            }
            _ => self.block(),
        }
    }

    /// Whether a scored selection has no need of its scores. `budget` replaces the planned one.
    pub(crate) fn keeps_every_block(&self, budget: Option<Budget>) -> bool {
        let key_blocks = self.mask_shape()[3];
        match &self.method().selection {
            Selection::TopK(_, planned) => budget.unwrap_or(*planned).of(key_blocks) == key_blocks,
            Selection::Prism(prism) => prism.top_p.contains(&1.0),
            _ => false,
        }
    }

    /// Whether the tail accounts exactly for the mean query, which the order of the keys then need not.
    pub(crate) fn tilts(&self) -> bool {
        matches!(self.method().tail, Tail::Tilted | Tail::Tree)
    }

    /// Whether routing computes the order from q and k, and keeps it.
    pub(crate) fn orders_by_content(&self) -> bool {
        self.method().order == Order::Clustered
    }

    /// Whether a routing holds anything that is made from q and k.
    pub(crate) fn routes_tokens(&self) -> bool {
        self.method().selects_blocks() || self.orders_by_content()
    }

    /// A batch item's fixed order of keys.
    pub(crate) fn fixed_key_order(&self, batch: usize) -> Option<&[u32]> {
        let order = self.order.as_ref()?;
        let row =
            order.padded_keys.as_ref().map_or(&order.tokens[..], |rows| &rows[batch * self.shape().keys..]);
        Some(&row[..self.key_length(batch)])
    }

    /// Whether buffers made for one fit the other.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.dtype == other.dtype && self.settings == other.settings)
    }
}

impl Settings {
    fn validate_tokens(&self) -> Result<()> {
        let Self { shape, text, .. } = self;
        let shorter = shape.queries.min(shape.keys);
        if text.before.checked_add(text.after).is_none_or(|len| len > shorter) {
            let value = format_args!("{} before and {} after", text.before, text.after);
            return Err(Error::invalid(
                "the text length",
                value,
                format_args!("at most {shorter} tokens in all"),
            ));
        }
        if let Some(grid) = self.grid {
            let (tokens, body) = (grid.tokens()?, shape.queries - text.len());
            if tokens != body {
                return Err(Error::invalid(
                    "the grid",
                    format_args!("{grid} = {tokens} tokens"),
                    format_args!(
                        "{body}: there are {} queries, of which {} are text",
                        shape.queries,
                        text.len()
                    ),
                ));
            }
        }
        if let Some(lengths) = &self.key_lengths {
            if lengths.len() != shape.batch {
                let expected = format_args!("one per batch item, {}", shape.batch);
                return Err(Error::invalid("the number of key lengths", lengths.len(), expected));
            }
            if let Some(length) = lengths.iter().find(|&&length| length > shape.keys) {
                return Err(Error::invalid("a key length", length, format_args!("at most {}", shape.keys)));
            }
        }
        Ok(())
    }

    fn require_self_attention(&self, user: &str) -> Result<()> {
        let Shape { queries, keys, .. } = self.shape;
        if queries == keys {
            return Ok(());
        }
        Err(Error::incompatible(format_args!(
            "{user} needs queries and keys to be the same tokens, but there are {queries} queries and {keys} keys"
        )))
    }

    fn grid_for(&self, user: &str) -> Result<Grid> {
        self.require_self_attention(user)?;
        self.grid
            .ok_or_else(|| Error::incompatible(format_args!("{user} needs the grid (frames, height, width)")))
    }

    fn fixed_order(&self) -> Result<Option<FixedOrder>> {
        let body = self.text.body(self.shape.queries);
        let curve;
        let permutation: &[u32] = match &self.method.order {
            Order::Given | Order::Clustered => return Ok(None),
            Order::Hilbert => {
                curve = self.grid_for("the Hilbert order")?.hilbert_order()?;
                &curve
            }
            Order::Permutation(permutation) => {
                self.require_self_attention("a permutation")?;
                check_permutation(permutation, body.len())?;
                permutation
            }
        };
        let mut tokens: Vec<u32> = zeroed_vec(self.shape.queries)?;
        for (slot, token) in tokens.iter_mut().enumerate() {
            let moved = body.contains(&slot).then(|| body.start as u32 + permutation[slot - body.start]);
            *token = moved.unwrap_or(slot as u32);
        }
        let padded_keys =
            self.key_lengths.as_ref().map(|lengths| without_padding(&tokens, lengths)).transpose()?;
        Ok(Some(FixedOrder { tokens, padded_keys }))
    }
}

fn without_padding(order: &[u32], lengths: &[usize]) -> Result<Vec<u32>> {
    let mut rows = zeroed_vec(checked_size("the key orders", &[lengths.len(), order.len()])?)?;
    for (row, &length) in rows.chunks_mut(order.len().max(1)).zip(lengths) {
        let keys = order.iter().filter(|&&token| (token as usize) < length);
        row.iter_mut().zip(keys).for_each(|(slot, &token)| *slot = token);
    }
    Ok(rows)
}

fn check_permutation(permutation: &[u32], tokens: usize) -> Result<()> {
    if permutation.len() != tokens {
        let expected = format_args!("{tokens}, the number of tokens that are not text");
        return Err(Error::invalid("the permutation's length", permutation.len(), expected));
    }
    let mut seen: Vec<u8> = zeroed_vec(tokens)?;
    for (place, &token) in permutation.iter().enumerate() {
        let name = format_args!("entry {place} of the permutation");
        match seen.get_mut(token as usize) {
            None => return Err(Error::invalid(name, token, format_args!("less than {tokens}"))),
            Some(1) => return Err(Error::invalid(name, token, "a token that is not repeated")),
            Some(seen) => *seen = 1,
        }
    }
    Ok(())
}
