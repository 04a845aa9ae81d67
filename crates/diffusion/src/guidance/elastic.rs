//! ElasticDiffusion: guidance on a canvas of any size, from calls at the native size alone.
//!
//! Paper: Haji-Ali et al., "ElasticDiffusion: Training-free Arbitrary Size Image Generation", Eq. 3 (tiles), Eqs. 4–6
//! (the view and its resampling) and Eq. 7 (reduced-resolution guidance).

use std::f64::consts::PI;

use candle_core::{Device, IndexOp, Tensor};
use rand::Rng;

use super::branches::{Branches, extrapolate};
use super::views::{Cells, Tile, tiles};
use crate::denoiser::Branch;
use crate::error::{Result, require, require_finite, require_fraction};
use crate::latent::Autoencoder;
use crate::noise::{Purpose, Seed};
use crate::rows::add_scaled;
use crate::solvers::Solver;
use crate::solvers::field::Rows;

/// The flat colours that an autoencoder is asked for, and the side of their pictures.
const BACKGROUNDS: usize = 8;
const BACKGROUND_SIDE: usize = 64;
/// The share of the steps over which reduced-resolution guidance fades out.
const FADE: f64 = 0.8;

/// The unconditional prediction comes from tiles, and the guidance difference from a subsampled view.
///
/// A step costs one evaluation for each tile and `2 · (resamplings + 1)` for the view. At the native size it is
/// classifier-free guidance.
///
/// It follows Haji-Ali et al., "ElasticDiffusion: Training-free Arbitrary Size Image Generation".
///
/// ```
/// use candle_core::Device;
/// use dit_kernels_diffusion::{ClassModel, Elastic, Guidance, Sampler, Schedule, Seed, Solver};
///
/// let mut elastic = Elastic::new([28, 28], 2.0);
/// elastic.resamplings = 1;
/// let sampler = Sampler::new(Solver::Euler, Schedule::uniform(2)?).guidance(Guidance::Elastic(elastic));
/// let noise = Seed(1).start(&[1, 1, 28, 42], &Device::Cpu)?;
/// let outcome = sampler.run(&mut ClassModel::demo(&Device::Cpu)?.runner(&[7])?, &noise)?;
/// assert_eq!(outcome.evaluations, 2.0 * (3.0 + 4.0));
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Elastic {
    /// The height and width of the latents that the model was trained on.
    pub native: [usize; 2],
    /// The guidance scale.
    pub scale: f64,
    /// The part of each tile that is kept.
    pub core: [usize; 2],
    /// The extra views in a step.
    pub resamplings: usize,
    /// The share of the view's pixels that each extra view replaces.
    pub share: f64,
    /// How far the first step pulls the canvas towards the view's clean estimate: the paper's `2δ/n`.
    pub gain: f64,
    /// Decides the views and the padding.
    pub seed: Seed,
    /// The latents of flat colours to pad with, `[colours, channels]`. A model on pixels needs none.
    backgrounds: Option<Tensor>,
}

impl Elastic {
    /// With the settings of the authors' code, for a model on pixels.
    pub fn new(native: [usize; 2], scale: f64) -> Self {
        let core = native.map(|side| side.div_ceil(2));
        Self {
            native,
            scale,
            core,
            resamplings: 10,
            share: 0.3,
            gain: 0.03,
            seed: Seed(0),
            backgrounds: None,
        }
    }

    /// For a model on latents: pads with what `autoencoder` makes of flat colours of this many `channels`.
    pub fn with_autoencoder(
        self,
        autoencoder: &dyn Autoencoder,
        channels: usize,
        device: &Device,
    ) -> Result<Self> {
        let colours =
            flat_colours(&mut self.seed.stream(Purpose::Views, 0, 1), [BACKGROUNDS, channels], device)?;
        let pictures = colours.broadcast_as((BACKGROUNDS, channels, BACKGROUND_SIDE, BACKGROUND_SIDE))?;
        let latents = autoencoder.encode(&pictures.contiguous()?, None)?;
        let centres = latents.i((.., .., latents.dim(2)? / 2, latents.dim(3)? / 2))?;
        Ok(Self { backgrounds: Some(centres.contiguous()?), ..self })
    }

    pub(crate) fn check(&self, solver: Solver) -> Result<()> {
        require_finite("the guidance scale", self.scale)?;
        require_fraction("the share that is resampled", self.share)?;
        require_fraction("the gain of reduced-resolution guidance", self.gain)?;
        require(self.resamplings <= 1000, "the number of resamplings", self.resamplings, "at most 1000")?;
        let fits = (0..2).all(|axis| (1..=self.native[axis]).contains(&self.core[axis]));
        let expected = format_args!("sides from 1 to the native {:?}", self.native);
        require(fits, "the core of a tile", format_args!("{:?}", self.core), expected)?;
        solver.calls().require_once_per_step("ElasticDiffusion")
    }

    /// The guided slope, and what is to be added to the model's state after the step.
    pub(crate) fn slope(
        &self,
        model: &mut Branches<'_>,
        y: &Tensor,
        rows: &Rows,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let shape = format_args!("{:?}", y.dims());
        require(y.rank() == 4, "the shape of the canvas", shape, "[batch, channels, height, width]")?;
        if y.dims()[2..] == self.native {
            return Ok((extrapolate(self.scale, |branch| model.slope(y, rows, branch))?, None));
        }
        let level = rows.levels[0];
        let gain = self.gain_at(rows.step, model.steps);
        let mut random = self.seed.stream(Purpose::Views, rows.step, 0);
        let padding = self.padding(y, rows, model.convention.process.signal(level), &mut random)?;
        let mut native = Padded { model, rows, padding };
        let (difference, clean_view) = self.global(&mut native, y, &mut random)?;
        let slope = add_scaled(&self.local(&mut native, y)?, self.scale, &difference)?;
        let pull = (gain > 0.0)
            .then(|| Ok::<_, crate::Error>(((clean_view - add_scaled(y, -level, &slope)?)? * gain)?));
        Ok((slope, pull.transpose()?))
    }

    fn gain_at(&self, step: usize, steps: usize) -> f64 {
        let faded = step as f64 / (FADE * steps as f64);
        if faded < 1.0 { self.gain * ((1.0 + (PI * faded).cos()) / 2.0).powi(3) } else { 0.0 }
    }

    /// A native canvas of one flat colour, at the step's noise level.
    fn padding(&self, y: &Tensor, rows: &Rows, signal: f64, random: &mut impl Rng) -> Result<Tensor> {
        let (batch, channels, ..) = y.dims4()?;
        let colour = match &self.backgrounds {
            Some(all) => all.get(random.random_range(0..BACKGROUNDS))?.reshape((1, (), 1, 1))?,
            None => flat_colours(random, [1, channels], y.device())?,
        };
        let shape = [batch, channels, self.native[0], self.native[1]];
        let noise = (self.seed.normal(Purpose::Padding, rows.step, &shape, y.device())? * rows.levels[0])?;
        Ok(noise.broadcast_add(&(colour.to_dtype(noise.dtype())? * signal)?)?.to_dtype(y.dtype())?)
    }

    /// The unconditional slope of the canvas, put together from tiles.
    fn local(&self, native: &mut Padded<'_, '_>, y: &Tensor) -> Result<Tensor> {
        let [down, across] = [0, 1].map(|axis| tiles(y.dims()[2 + axis], self.native[axis], self.core[axis]));
        let within = |tile: &Tile| tile.core.start - tile.window.start..tile.core.end - tile.window.start;
        let mut strips = Vec::new();
        for row in &down {
            let mut cores = Vec::new();
            for column in &across {
                let window = y.i((.., .., row.window.clone(), column.window.clone()))?;
                cores.push(native.slope(&window, Branch::Unconditional)?.i((
                    ..,
                    ..,
                    within(row),
                    within(column),
                ))?);
            }
            strips.push(Tensor::cat(&cores, 3)?);
        }
        Ok(Tensor::cat(&strips, 2)?.contiguous()?)
    }

    /// The guidance difference, and the last view's clean estimate, both enlarged to the canvas.
    fn global(
        &self,
        native: &mut Padded<'_, '_>,
        y: &Tensor,
        random: &mut impl Rng,
    ) -> Result<(Tensor, Tensor)> {
        let (batch, channels, height, width) = y.dims4()?;
        let mut cells = Cells::new([height, width], self.native, random);
        let count = (cells.sides[0] * cells.sides[1]) as u32;
        let rounds = if cells.sides == [height, width] { 0 } else { self.resamplings as u32 };
        let gather = |x: &Tensor, places: Vec<u32>, [height, width]: [usize; 2]| {
            let places = Tensor::new(places, x.device())?;
            x.flatten_from(2)?
                .contiguous()?
                .index_select(&places, 2)?
                .reshape((batch, channels, height, width))
        };
        // A pixel takes the difference from the last view that showed it, or else from the last of all.
        let mut sources: Vec<u32> = cells.owners.iter().map(|cell| rounds * count + cell).collect();
        let mut differences = Vec::new();
        let mut round = 0;
        let clean = loop {
            (0..).zip(cells.shown()).for_each(|(cell, pixel)| sources[pixel as usize] = round * count + cell);
            let view = gather(y, cells.shown().collect(), cells.sides)?;
            let unconditional = native.slope(&view, Branch::Unconditional)?;
            let difference = (native.slope(&view, Branch::Conditional)? - &unconditional)?;
            differences.push(difference.flatten_from(2)?);
            if round == rounds {
                let guided = add_scaled(&unconditional, self.scale, &difference)?;
                break add_scaled(&view, -native.rows.levels[0], &guided)?;
            }
            cells.resample(self.share, random);
            round += 1;
        };
        let difference = gather(&Tensor::cat(&differences, 2)?, sources, [height, width])?;
        Ok((difference, gather(&clean, cells.owners, [height, width])?))
    }
}

/// `[count, channels, 1, 1]` in −1..1.
fn flat_colours(random: &mut impl Rng, [count, channels]: [usize; 2], device: &Device) -> Result<Tensor> {
    let values = (0..count * channels).map(|_| random.random_range(-1f32..=1.0));
    Ok(Tensor::from_iter(values, device)?.reshape((count, channels, 1, 1))?)
}

/// The model during one step, on states no larger than the native size.
struct Padded<'a, 'b> {
    model: &'a mut Branches<'b>,
    rows: &'a Rows,
    padding: Tensor,
}

impl Padded<'_, '_> {
    fn slope(&mut self, y: &Tensor, branch: Branch) -> Result<Tensor> {
        let [batch, channels, down, across] = [0, 1, 2, 3].map(|axis| {
            let margin = (self.padding.dims()[axis] - y.dims()[axis]) / 2;
            margin..margin + y.dims()[axis]
        });
        let centred = self.padding.slice_assign(&[batch, channels, down.clone(), across.clone()], y)?;
        Ok(self.model.slope(&centred, self.rows, branch)?.i((.., .., down, across))?)
    }
}
