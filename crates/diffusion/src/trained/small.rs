//! A whole small model of square pictures, and the labels that it is given.

use candle_core::{DType, Device, Tensor};

use super::fusion::Fusion;
use super::network::{Body, Frames, TIME_FEATURES, WIDTH, one_hot, time_features};
use super::params::{Dense, Params, Start};
use crate::denoiser::{Branch, Denoiser, Query};
use crate::error::{Error, Result, require};
use crate::models::layers::{from_patches, to_patches};
use crate::process::Convention;

/// The classes of the small models, by label.
pub const SHAPES: [&str; 4] = ["disc", "square", "triangle", "cross"];

/// The label of the unconditional branch.
pub(crate) const NO_SHAPE: usize = SHAPES.len();

#[derive(Clone, Copy)]
pub(super) struct Size {
    pub patch: usize,
    /// The channels of the input and of the output.
    pub channels: [usize; 2],
    /// The rows that share a pass.
    pub slots: usize,
    /// The labels of one row.
    pub labels: usize,
    pub blocks: usize,
}

impl Size {
    /// One channel, one label and four blocks.
    pub const fn plain(patch: usize) -> Self {
        Self { patch, channels: [1, 1], slots: 1, labels: 1, blocks: 4 }
    }
}

pub(crate) struct SmallDit {
    pub(super) size: Size,
    fusion: Fusion,
    body: Body,
    output: Dense,
}

impl SmallDit {
    pub(super) fn load(params: &Params, size: Size) -> Result<Self> {
        let [inputs, outputs] = size.channels.map(|channels| channels * size.patch * size.patch);
        Ok(Self {
            size,
            fusion: Fusion::load(params, size.slots, [inputs + size.labels * (NO_SHAPE + 1), WIDTH])?,
            body: Body::load(&params.at("body"), size.blocks, TIME_FEATURES)?,
            output: params.dense("output", [WIDTH, outputs], Start::ZERO)?,
        })
    }

    /// The prediction for the last of `frames`, with a time for each row. A slot's labels enter through its stem.
    pub fn forward(&self, frames: &[Tensor], labels: &[usize], times: &[f64]) -> Result<Tensor> {
        let Size { patch, slots, .. } = self.size;
        let shared = times.chunks(slots).all(|group| group.iter().all(|&time| time == group[0]));
        require(shared, "the list of times", format_args!("{times:?}"), "one time in each fused group")?;
        let sides = frames.iter().map(|frame| Ok(frame.dim(3)? / patch)).collect::<Result<Vec<_>>>()?;
        let patches = frames.iter().map(|frame| to_patches(&frame.to_dtype(DType::F32)?, patch));
        let patches = Tensor::cat(&patches.collect::<Result<Vec<_>>>()?, 1)?;
        let (rows, tokens, _) = patches.dims3()?;
        let labels =
            Tensor::from_iter(labels.iter().flat_map(|&label| one_hot(label, NO_SHAPE + 1)), &Device::Cpu)?;
        let labels = labels.reshape((rows, 1, ()))?;
        let labels = labels.broadcast_as((rows, tokens, labels.dim(2)?))?.contiguous()?;
        let fused = self.fusion.fuse(&Tensor::cat(&[patches.contiguous()?, labels], 2)?)?;
        let group_times: Vec<f64> = times.iter().copied().step_by(slots).collect();
        let features = self.body.forward(&fused, &time_features(&group_times)?, &Frames::new(&sides)?)?;
        let side = sides[sides.len() - 1];
        let last = features.narrow(1, tokens - side * side, side * side)?;
        from_patches(&self.output.forward(&self.fusion.unfuse(&last)?)?, [side, side], patch)
    }
}

/// `x` in f32, if it is a batch of samples of this shape.
pub(super) fn batch_of(name: &str, x: &Tensor, sample: &[usize]) -> Result<Tensor> {
    let fits = x.dims().get(1..) == Some(sample) && x.elem_count() > 0;
    require(fits, name, format_args!("{:?}", x.dims()), format_args!("a batch of {sample:?}"))?;
    Ok(x.to_dtype(DType::F32)?)
}

/// The labels of a run's samples.
pub(super) struct Labels {
    labels: Vec<usize>,
    per_sample: usize,
    /// The label of the unconditional branch, which follows those of the classes.
    none: usize,
}

impl Labels {
    pub fn new(labels: &[usize], per_sample: usize, classes: usize) -> Result<Self> {
        if let Some(label) = labels.iter().find(|&&label| label >= classes) {
            return Err(Error::invalid("a label", label, format_args!("less than {classes}")));
        }
        let whole = !labels.is_empty() && labels.len().is_multiple_of(per_sample);
        require(
            whole,
            "the number of labels",
            labels.len(),
            format_args!("a positive multiple of {per_sample}"),
        )?;
        Ok(Self { labels: labels.to_vec(), per_sample, none: classes })
    }

    pub fn of_shapes(labels: &[usize]) -> Result<Self> {
        Self::new(labels, 1, NO_SHAPE)
    }

    /// The labels of the rows of `x`, which must have the shape `sample`.
    pub fn of_rows(&self, x: &Tensor, sample: &[usize], query: &Query<'_>) -> Result<Vec<usize>> {
        let rows = query.samples.len().max(1);
        let expected = [&[rows], sample].concat();
        require(
            x.dims() == expected,
            "the shape of the state",
            format_args!("{:?}", x.dims()),
            format_args!("{expected:?}"),
        )?;
        let counts = [query.times.len(), query.samples.len()];
        require(
            counts == [rows; 2],
            "the count of times and samples",
            format_args!("{counts:?}"),
            "one a row",
        )?;
        let known = query.samples.iter().all(|&sample| sample < self.labels.len() / self.per_sample);
        require(
            known,
            "the number of labels",
            self.labels.len(),
            format_args!("{} for each sample", self.per_sample),
        )?;
        let labels = query
            .samples
            .iter()
            .flat_map(|sample| &self.labels[sample * self.per_sample..][..self.per_sample]);
        Ok(labels.map(|&label| if query.branch == Branch::Conditional { label } else { self.none }).collect())
    }
}

/// A function of the state and the query, as a denoiser.
pub(super) struct FnDenoiser<F>(pub Convention, pub F);

impl<F: FnMut(&Tensor, &Query<'_>) -> Result<Tensor>> FnDenoiser<F> {
    pub fn new(convention: Convention, predict: F) -> Self {
        Self(convention, predict)
    }
}

impl<F: FnMut(&Tensor, &Query<'_>) -> Result<Tensor>> Denoiser for FnDenoiser<F> {
    fn convention(&self) -> Convention {
        self.0.clone()
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        Ok((self.1)(x, query)?.to_dtype(x.dtype())?)
    }
}
