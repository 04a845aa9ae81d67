//! The small model of a pyramidal flow, for pictures and for video.

use candle_core::Tensor;

use super::{PyramidSampler, Stages, convention, followed_by};
use crate::error::{Error, Result, require};
use crate::sampler::Outcome;
use crate::trained::kind::Kind;
use crate::trained::params::Params;
use crate::trained::part::Part;
use crate::trained::small::{FnDenoiser, Labels, Size, SmallDit};

/// A pyramidal flow of 16×16 shapes, or of videos of a moving dot.
///
/// ```
/// use dit_kernels_diffusion::Seed;
/// use dit_kernels_diffusion::trained::{Kind, Part, PyramidModel, PyramidSampler};
///
/// let sampler = PyramidSampler::new(4, Seed(1));
/// let pictures = PyramidModel::new(&Part::built_in(Kind::Pyramid)?)?.pictures(&[0, 2], &sampler)?;
/// assert_eq!((pictures.sample.dims(), pictures.evaluations), (&[2, 1, 16, 16][..], 12.0));
/// let videos = PyramidModel::new(&Part::built_in(Kind::PyramidVideo)?)?.videos(1, 3, &sampler)?;
/// assert_eq!(videos.sample.dims(), [1, 3, 16, 16]);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
pub struct PyramidModel {
    network: SmallDit,
    pub(crate) stages: Stages,
    video: bool,
}

impl PyramidModel {
    /// The side of its pictures.
    pub const SIDE: usize = 16;
    /// The length of the videos that it is trained on, and the most that it draws.
    pub const FRAMES: usize = 4;

    /// Loads a part of one of the pyramid's kinds.
    pub fn new(part: &Part) -> Result<Self> {
        Self::load(&part.params(&[Kind::Pyramid, Kind::PyramidFlat, Kind::PyramidVideo], None)?, part.kind())
    }

    pub(crate) fn load(params: &Params, kind: Kind) -> Result<Self> {
        let stages = Stages(if kind == Kind::PyramidFlat { 1 } else { 3 });
        let video = kind == Kind::PyramidVideo;
        let size = Size { blocks: if video { 3 } else { 4 }, ..Size::plain(2) };
        Ok(Self { network: SmallDit::load(params, size)?, stages, video })
    }

    /// Draws a picture for each label.
    pub fn pictures(&self, labels: &[usize], sampler: &PyramidSampler) -> Result<Outcome> {
        if self.video {
            return Err(Error::incompatible("this pyramid was trained on videos, and has no classes"));
        }
        self.next_frame(labels, &[], sampler)
    }

    /// Draws `[count, frames, height, width]`, each frame from a compressed history of those before.
    pub fn videos(&self, count: usize, frames: usize, sampler: &PyramidSampler) -> Result<Outcome> {
        if !self.video {
            return Err(Error::incompatible("this pyramid was trained on pictures, and cannot draw videos"));
        }
        require(sampler.guidance == 1.0, "the guidance", sampler.guidance, "1: videos have no class")?;
        let expected = format_args!("1 to the {} that it was trained on", Self::FRAMES);
        require((1..=Self::FRAMES).contains(&frames), "the number of frames", frames, expected)?;
        let labels = vec![0; count];
        let mut outcome = self.next_frame(&labels, &[], sampler)?;
        let mut history = vec![outcome.sample.clamp(-1.0, 1.0)?];
        for _ in 1..frames {
            outcome = followed_by(&outcome, self.next_frame(&labels, &history, sampler)?);
            history.push(outcome.sample.clamp(-1.0, 1.0)?);
        }
        Ok(Outcome { sample: Tensor::cat(&history, 1)?, ..outcome })
    }

    fn next_frame(&self, labels: &[usize], history: &[Tensor], sampler: &PyramidSampler) -> Result<Outcome> {
        let shape = [labels.len(), 1, Self::SIDE, Self::SIDE];
        let labels = Labels::of_shapes(labels)?;
        let mut model = FnDenoiser::new(convention(), |x, query| {
            let stage = self.stages.level((Self::SIDE / x.dim(3)?).ilog2() as usize);
            let mut frames = self.stages.compress(stage, history)?;
            frames.push(x.clone());
            self.velocity(&frames, &labels.of_rows(x, &x.dims()[1..], query)?, stage, query.times)
        });
        self.stages.sample(&mut model, shape, sampler, history.len())
    }

    /// The velocity of the last of `frames`, at `times` from 0 to 1 within `stage`.
    pub(crate) fn velocity(
        &self,
        frames: &[Tensor],
        labels: &[usize],
        stage: usize,
        times: &[f64],
    ) -> Result<Tensor> {
        let clock: Vec<f64> = times.iter().map(|time| (stage as f64 + time) / self.stages.0 as f64).collect();
        self.network.forward(frames, labels, &clock)
    }
}
