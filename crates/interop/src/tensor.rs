//! Another framework's tensor, and its translation into views.

use std::fmt;
use std::ops::Range;

use dit_kernels::{DType, Dynamic, Layout, Shape, View, ViewMut};

use crate::error::{Error, ErrorKind, Result};

/// Whose memory a tensor is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// The host's.
    Cpu,
    /// That of the GPU with this ordinal.
    Cuda(usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cpu => f.write_str("cpu"),
            Self::Cuda(ordinal) => write!(f, "cuda:{ordinal}"),
        }
    }
}

/// The description of a tensor of up to four axes. It owns and borrows nothing.
#[derive(Debug, Clone, Copy)]
pub struct Tensor {
    name: &'static str,
    place: Place,
    dtype: DType,
    address: u64,
    rank: usize,
    /// The length and stride of each axis.
    axes: [(usize, usize); 4],
}

/// What a tensor's axes mean.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Role {
    Tokens,
    LogSumExp,
    BlockMask,
    PerRow,
    PerKey,
    Summary,
    Limits,
    /// Nothing: the elements lie in row-major order with no gaps.
    Flat,
}

pub(crate) const FLOATS: &[DType] = &[DType::F32, DType::F16, DType::BF16];

impl Tensor {
    /// `name` is what errors call it. `axes` gives each axis' length and its stride in elements.
    pub fn new(
        name: &'static str,
        place: Place,
        dtype: DType,
        address: u64,
        axes: impl ExactSizeIterator<Item = (i64, i64)>,
    ) -> Result<Self> {
        let mut tensor = Self { name, place, dtype, address, rank: axes.len(), axes: [(1, 0); 4] };
        Self::expect_rank(name, tensor.rank)?;
        for (axis, (len, stride)) in axes.enumerate() {
            let natural = |what: &str, value: i64| {
                usize::try_from(value).map_err(|_| {
                    Error::value(format_args!("axis {axis} of {name} has {what} {value}, expected 0 or more"))
                })
            };
            tensor.axes[axis] =
                (natural("length", len)?, if len > 1 { natural("stride", stride)? } else { 0 });
        }
        Ok(tensor)
    }

    /// Refuses too many axes, for a binding to call before it reads that many through a pointer.
    pub fn expect_rank(name: &str, rank: usize) -> Result<()> {
        if rank <= 4 {
            return Ok(());
        }
        Err(Error::value(format_args!("{name} has {rank} axes, expected at most 4")))
    }

    /// The element type.
    pub fn dtype(&self) -> DType {
        self.dtype
    }

    pub(crate) fn address(&self) -> u64 {
        self.address
    }

    /// Whose memory it is in.
    pub fn place(&self) -> Place {
        self.place
    }

    fn shape(&self) -> Vec<usize> {
        self.axes[..self.rank].iter().map(|&(len, _)| len).collect()
    }

    /// A tensor of packed sequences, as a batch of one.
    pub(crate) fn packed(&self, role: Role) -> Result<Self> {
        let ([a, b, c, _], one) = (self.axes, (1, 0));
        let expected = match (role, self.rank) {
            (Role::Tokens, 3) => return Ok(Self { rank: 4, axes: [one, b, a, c], ..*self }),
            (Role::LogSumExp, 2) => return Ok(Self { rank: 3, axes: [one, a, b, one], ..*self }),
            (Role::Tokens, _) => "[all tokens, heads, head_dim]",
            _ => "[heads, all tokens]",
        };
        let (name, shape) = (self.name, self.shape());
        Err(Error::value(format_args!(
            "{name} has shape {shape:?}, expected {expected} for packed sequences"
        )))
    }

    /// The entries of a list of limits, of which there is at least one.
    pub(crate) fn limit_count(&self) -> Result<usize> {
        Ok(self.expect_dtype(&[DType::I32])?.layout(Role::Limits)?.shape()[3])
    }

    pub(crate) fn expect_dtype(&self, expected: &[DType]) -> Result<&Self> {
        if expected.contains(&self.dtype) {
            return Ok(self);
        }
        let expected = expected.iter().map(DType::to_string).collect::<Vec<_>>().join(" or ");
        let message = format_args!("the type of {} is {}, expected {expected}", self.name, self.dtype);
        Err(Error::new(ErrorKind::Type, message))
    }

    pub(crate) fn expect_place(&self, expected: Place) -> Result<()> {
        if self.place == expected {
            return Ok(());
        }
        Err(Error::value(format_args!("{} is on {}, expected {expected}", self.name, self.place)))
    }

    /// Refuses an output whose span of memory meets that of another tensor of the call.
    pub(crate) fn expect_apart(&self, other: &Self) -> Result<()> {
        let (ours, theirs) = (self.span(), other.span());
        if ours.start.max(theirs.start) >= ours.end.min(theirs.end) {
            return Ok(());
        }
        Err(Error::value(format_args!("{} shares memory with {}, expected its own", self.name, other.name)))
    }

    fn span(&self) -> Range<u64> {
        if self.axes.iter().any(|&(len, _)| len == 0) {
            return 0..0;
        }
        let reach = |&(len, stride): &(usize, usize)| (len as u64 - 1).saturating_mul(stride as u64);
        let elements = self.axes.iter().map(reach).fold(1, u64::saturating_add);
        self.address..self.address.saturating_add(elements.saturating_mul(self.dtype.size() as u64))
    }

    /// The elements from its first to its last.
    fn span_len(&self) -> usize {
        let span = self.span();
        (span.end - span.start) as usize / self.dtype.size()
    }

    fn is_contiguous(&self) -> bool {
        let in_order = |step: usize, &(len, stride): &(usize, usize)| {
            (len == 1 || stride == step).then(|| step.saturating_mul(len))
        };
        self.span().is_empty() || self.axes.iter().rev().try_fold(1, in_order).is_some()
    }

    fn layout(&self, role: Role) -> Result<Layout> {
        let ([a, b, c, d], one) = (self.axes, (1, 0));
        let axes = match (role, self.rank) {
            (Role::Tokens | Role::BlockMask | Role::PerKey, 4) | (Role::LogSumExp, 3) => [a, b, c, d],
            (Role::BlockMask, 2) => [one, one, a, b],
            (Role::PerRow | Role::PerKey, 1) => [one, one, one, a],
            (Role::Limits, 1) if a.0 > 0 => [one, one, one, a],
            (Role::PerKey | Role::Summary, 2) => [a, one, one, b],
            (Role::PerRow, 3) => [a, b, one, c],
            (Role::Flat, _) if self.is_contiguous() => [one, one, one, (self.span_len(), 1)],
            _ => {
                let expected = match role {
                    Role::Tokens => "[batch, heads, tokens, head_dim]",
                    Role::LogSumExp => "[batch, heads, queries]",
                    Role::BlockMask => "[query blocks, key blocks], alone or after [batch or 1, heads or 1]",
                    Role::PerRow => "one axis, alone or after [batch or 1, heads or 1]",
                    Role::PerKey => "[keys], [batch or 1, keys] or [batch or 1, 1, 1, keys]",
                    Role::Limits => "[segments + 1]",
                    Role::Summary => "[batch, 2]",
                    Role::Flat => "it to be contiguous",
                };
                let (name, shape) = (self.name, self.shape());
                return Err(Error::value(format_args!("{name} has shape {shape:?}, expected {expected}")));
            }
        };
        let [batch, heads, tokens, (channels, step)] = axes;
        if channels > 1 && step != 1 && !self.span().is_empty() {
            let name = self.name;
            return Err(Error::value(format_args!(
                "the last axis of {name} has stride {step}, expected 1: make it contiguous"
            )));
        }
        Ok(Layout::strided(axes.map(|(len, _)| len), [batch.1, heads.1, tokens.1]))
    }

    /// # Safety
    /// As for [`View::from_raw`].
    pub(crate) unsafe fn view<'a, D>(&self, role: Role) -> Result<View<'a, Dynamic, D>> {
        // SAFETY: the caller's duties are the same.
        unsafe { View::from_raw(self.address, self.dtype, self.layout(role)?) }.map_err(|e| self.blame(e))
    }

    /// # Safety
    /// As for [`ViewMut::from_raw`].
    pub(crate) unsafe fn view_mut<'a, D>(&self, role: Role) -> Result<ViewMut<'a, Dynamic, D>> {
        // SAFETY: the caller's duties are the same.
        unsafe { ViewMut::from_raw(self.address, self.dtype, self.layout(role)?) }.map_err(|e| self.blame(e))
    }

    fn blame(&self, error: dit_kernels::Error) -> Error {
        Error::value(format_args!("{}: {error}", self.name))
    }
}

/// The sizes of attention from these queries to these keys.
pub fn attention_shape(q: &Tensor, k: &Tensor) -> Result<Shape> {
    let queries = q.layout(Role::Tokens)?.shape();
    let [_, kv_heads, keys, _] = k.layout(Role::Tokens)?.shape();
    Ok(Shape::new(queries).with_kv_heads(kv_heads).with_keys(keys))
}

/// The strides of a contiguous tensor.
pub fn row_major(shape: &[i64]) -> Vec<i64> {
    let after = |axis: usize| shape[axis + 1..].iter().copied().fold(1, i64::saturating_mul);
    (0..shape.len()).map(after).collect()
}
