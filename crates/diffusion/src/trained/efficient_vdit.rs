//! Efficient-vDiT: a video model distilled into a few steps, and then into tile masks.
//!
//! Paper: "Efficient-vDiT: Efficient Video Diffusion Transformers with Attention Tile", Sections 3.2 to 3.4. The
//! losses are in `training/recipes/efficient_vdit.rs`.

use candle_core::{DType, Device, Tensor};
use dit_kernels::{Grid, ReferenceFrames};

use super::attention::{dense, tiled};
use super::kind::Kind;
use super::network::{Activations, Body, Frames, TIME_FEATURES, WIDTH, time_features};
use super::params::{Dense, Params, Start};
use super::part::Part;
use super::small::batch_of;
use crate::denoiser::{Calls, Denoiser, Query, Run};
use crate::error::{Error, Result, require};
use crate::models::layers::{from_patches, to_patches};
use crate::process::{Convention, Direction};
use crate::schedule::Schedule;

pub(crate) const BLOCKS: usize = 4;
/// The name of the tensor that holds each block's number of reference frames. All frames means no mask.
pub(crate) const MASKS: &str = "reference_frames";
const PATCH: usize = 4;
const GRID: usize = VideoModel::SIDE / PATCH;
const FRAMES: usize = VideoModel::FRAMES;

/// The models that Efficient-vDiT makes, each from the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Distillation {
    /// The flow that it starts from, with dense attention. Any solver suits it.
    Teacher,
    /// After multi-step consistency distillation: one Euler step crosses each segment of the noise levels.
    Consistent,
    /// That model under the tile masks that the layer-wise search chose, with no more training.
    Masked,
    /// After knowledge distillation into those masks: the method's result.
    Sparse,
}

impl Distillation {
    /// What the names of its weights start with.
    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::Teacher => "teacher",
            Self::Consistent | Self::Masked => "consistent",
            Self::Sparse => "sparse",
        }
    }
}

/// A flow model of whole videos of a moving dot, `[videos, FRAMES, SIDE, SIDE]`, with attention across all frames.
///
/// It follows "Efficient-vDiT: Efficient Video Diffusion Transformers with Attention Tile".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::trained::{Distillation, Kind, Part, VideoModel};
/// use dit_kernels_diffusion::{Sampler, Schedule, Seed, Solver};
///
/// let mut model = VideoModel::new(&Part::built_in(Kind::EfficientVdit)?, Distillation::Sparse)?;
/// let noise = Seed(1).start(&[2, 8, 16, 16], &Device::Cpu)?;
/// let outcome = Sampler::new(Solver::Euler, Schedule::uniform(VideoModel::SEGMENTS)?).run(&mut model, &noise)?;
/// assert!(outcome.evaluations == 4.0 && model.density()? < 1.0);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct VideoModel {
    distillation: Distillation,
    input: Dense,
    body: Body,
    output: Dense,
    frames: Frames,
    pub(crate) masks: Vec<Option<ReferenceFrames>>,
}

impl VideoModel {
    /// The side of a frame.
    pub const SIDE: usize = 16;
    /// The frames of a video.
    pub const FRAMES: usize = 8;
    /// The equal segments of the noise levels, and so the Euler steps of every model but the teacher.
    pub const SEGMENTS: usize = 4;

    /// One of the models in a part of the kind [`Kind::EfficientVdit`].
    pub fn new(part: &Part, distillation: Distillation) -> Result<Self> {
        Self::load(&part.params(&[Kind::EfficientVdit], None)?, distillation)
    }

    pub(crate) fn load(params: &Params, distillation: Distillation) -> Result<Self> {
        let masked = matches!(distillation, Distillation::Masked | Distillation::Sparse);
        let mask = |count: f32| {
            let valid = (0..=FRAMES).any(|whole| whole as f32 == count);
            require(valid, "a count of reference frames in the part", count, format_args!("0 to {FRAMES}"))?;
            Ok((masked && count < FRAMES as f32).then_some(ReferenceFrames::Count(count as usize)))
        };
        let counts: Vec<f32> = params.get(MASKS, &[BLOCKS], Start::Constant(FRAMES as f32))?.to_vec1()?;
        let params = params.at(distillation.prefix());
        Ok(Self {
            distillation,
            input: params.dense("input", [PATCH * PATCH + FRAMES, WIDTH], Start::Random)?,
            body: Body::load(&params.at("body"), BLOCKS, TIME_FEATURES)?,
            output: params.dense("output", [WIDTH, PATCH * PATCH], Start::ZERO)?,
            frames: Frames::new(&[GRID; FRAMES])?,
            masks: counts.into_iter().map(mask).collect::<Result<_>>()?,
        })
    }

    /// The tile mask of each block. `None` is dense attention.
    pub fn masks(&self) -> &[Option<ReferenceFrames>] {
        &self.masks
    }

    /// The share of the pairs of query and key that the masks keep.
    pub fn density(&self) -> Result<f64> {
        let mut dropped = 0;
        for mask in self.masks.iter().flatten() {
            let others = FRAMES - mask.resolve(FRAMES)?.len();
            dropped += others * others.saturating_sub(1);
        }
        Ok(1.0 - dropped as f64 / (BLOCKS * FRAMES * FRAMES) as f64)
    }

    /// The velocity at a noise level for each video, and what the blocks computed on the way.
    pub(crate) fn forward(&self, videos: &Tensor, levels: &[f64]) -> Result<(Tensor, Activations)> {
        let count = videos.dim(0)?;
        let patches = to_patches(&videos.reshape((count * FRAMES, 1, Self::SIDE, Self::SIDE))?, PATCH)?;
        let frame_numbers = Tensor::eye(FRAMES, DType::F32, &Device::Cpu)?.unsqueeze(1)?;
        let tokens = Tensor::cat(&[patches, frame_numbers.repeat((count, GRID * GRID, 1))?], 2)?;
        let tokens = self.input.forward(&tokens.reshape((count, FRAMES * GRID * GRID, ()))?)?;
        let attend = |block: usize, qkv: [&Tensor; 3]| match &self.masks[block] {
            Some(references) => tiled(qkv, Grid::new(FRAMES, GRID, GRID), references),
            None => dense(qkv),
        };
        let activations = self.body.forward_with(&tokens, &time_features(levels)?, &self.frames, attend)?;
        let patches =
            self.output.forward(&activations.features)?.reshape((count * FRAMES, GRID * GRID, ()))?;
        Ok((from_patches(&patches, [GRID; 2], PATCH)?.reshape(videos.shape())?, activations))
    }
}

impl Denoiser for VideoModel {
    fn convention(&self) -> Convention {
        Convention::flow(Direction::NoiseAtOne)
    }

    fn predict(&mut self, x: &Tensor, query: &Query<'_>) -> Result<Tensor> {
        let videos = batch_of("the shape of the videos", x, &[FRAMES, Self::SIDE, Self::SIDE])?;
        require(
            query.times.len() == videos.dim(0)?,
            "the number of times",
            query.times.len(),
            "one for each video",
        )?;
        Ok(self.forward(&videos, query.times)?.0.to_dtype(x.dtype())?)
    }

    fn begin(&mut self, run: &Run<'_>) -> Result<()> {
        let segments = Schedule::uniform(Self::SEGMENTS)?;
        let one_step_each =
            run.calls == Calls::OncePerStep && *run.times == segments.levels()[..Self::SEGMENTS];
        if self.distillation != Distillation::Teacher && !one_step_each {
            return Err(Error::incompatible(format_args!(
                "a consistency model predicts the way to the end of its segment, so it needs {} even Euler steps",
                Self::SEGMENTS
            )));
        }
        Ok(())
    }
}
