//! The image model of "Neural Diffusion Processes" (Dutordoir et al., ICML 2023), as a [`Transformer`].
//!
//! Each pixel is a token. The model is a DDPM that predicts noise, and is presented as the flow with the same ratios
//! of noise to signal, which FlowCast needs. Its clean estimate is clipped to the range of pixels.

use std::collections::HashMap;
use std::f64::consts::FRAC_PI_2;
use std::path::Path;

use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{
    Attend, Betas, Context, Convention, Direction, Geometry, Prediction, Process, Prompt, Result, Rotary,
    Transformer,
};

pub const SIDE: usize = 32;
pub const CHANNELS: usize = 3;
const LAYERS: usize = 5;
const WIDTH: usize = 64;
const HEAD_DIM: usize = 16;
const TRAINING_STEPS: usize = 500;

/// Its hidden state holds the residual stream, the sum of the skip connections, and the input, which the head needs.
pub struct Ndp {
    weights: HashMap<String, Tensor>,
    geometry: Geometry,
    betas: Betas,
}

/// The cosine schedule, stretched to run from 0.0003 to 0.5.
fn betas() -> Result<Betas> {
    let signal =
        |step: usize| ((step as f64 / TRAINING_STEPS as f64 + 0.008) / 1.008 * FRAC_PI_2).cos().powi(2);
    let cosine = (0..TRAINING_STEPS).map(|step| (1.0 - signal(step + 1) / signal(step)).clamp(1e-4, 0.9999));
    let [least, most] = [f64::min, f64::max].map(|extreme| cosine.clone().fold(f64::NAN, extreme));
    Betas::new(cosine.map(|beta| 3e-4 + (0.5 - 3e-4) * (beta - least) / (most - least)))
}

impl Ndp {
    pub fn open(path: &Path) -> Result<Self> {
        // Places enter through the input, so no channel rotates.
        let rotary = Rotary::consecutive(10_000.0, [HEAD_DIM, 0, 0]);
        Ok(Self {
            weights: candle_core::safetensors::load(path, &Device::Cpu)?,
            geometry: Geometry::new(LAYERS, CHANNELS, 1, [SIDE; 2], rotary),
            betas: betas()?,
        })
    }

    /// The flow's noise level at a training step.
    pub fn level(&self, step: usize) -> f64 {
        self.betas.levels()[step] / (1.0 + self.betas.levels()[step])
    }

    pub fn first_level(&self) -> f64 {
        self.level(TRAINING_STEPS - 1)
    }

    /// The standard deviation of the flow's state at `level`, over that of the DDPM's.
    pub fn state_scale(level: f64) -> f64 {
        level.hypot(1.0 - level)
    }

    /// The model's own pixels, `[batch, channels, height, width]`, in −1..1.
    pub fn pictures(&self, sample: &Tensor) -> Result<Tensor> {
        let [mean, deviation] = self.pixel_statistics();
        Ok(sample.permute((0, 2, 3, 1))?.broadcast_mul(deviation)?.broadcast_add(mean)?.affine(2.0, -1.0)?)
    }

    fn pixel_statistics(&self) -> [&Tensor; 2] {
        [&self.weights["pixel_mean"], &self.weights["pixel_deviation"]]
    }

    /// The training step at `level`, interpolated.
    fn time(&self, level: f64) -> f64 {
        let above = (1..TRAINING_STEPS).find(|&step| self.level(step) >= level).unwrap_or(TRAINING_STEPS - 1);
        let [low, high] = [above - 1, above].map(|step| self.level(step));
        above as f64 - ((high - level) / (high - low)).clamp(0.0, 1.0)
    }

    fn linear(&self, name: &str, x: &Tensor) -> Result<Tensor> {
        let [weight, bias] = ["weight", "bias"].map(|kind| self.weights[&format!("{name}.{kind}")].clone());
        Ok(x.contiguous()?.apply(&candle_nn::Linear::new(weight, Some(bias)))?)
    }
}

/// The embedding of the time, the noise level and the state's scale, which [`Context::modulation`] holds side by side.
fn unpack(context: &Context) -> Result<[Tensor; 3]> {
    let part = |start, length| context.modulation.narrow(1, start, length)?.unsqueeze(1);
    Ok([part(0, WIDTH)?, part(WIDTH, 1)?, part(WIDTH + 1, 1)?])
}

impl Transformer for Ndp {
    fn convention(&self) -> Convention {
        Convention { process: Process::Flow(Direction::NoiseAtOne), prediction: Prediction::Clean }
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn context(&self, prompt: Prompt, levels: &[f64], grid: [usize; 2]) -> Result<Context> {
        let features = levels.iter().flat_map(|&level| {
            let time = self.time(level);
            let angles =
                (0..WIDTH / 2).map(move |index| time * 1e-4f64.powf(index as f64 / (WIDTH / 2 - 1) as f64));
            angles.clone().map(f64::sin).chain(angles.map(f64::cos)).chain([level, Self::state_scale(level)])
        });
        let modulation = Tensor::from_iter(features.map(|feature| feature as f32), &Device::Cpu)?;
        Ok(Context::new(modulation.reshape((levels.len(), ()))?, prompt, grid))
    }

    fn embed(&self, x: &Tensor, context: &Context) -> Result<Tensor> {
        let [_, _, scale] = unpack(context)?;
        let state = x.flatten_from(2)?.transpose(1, 2)?;
        let coordinate = |index: usize| 4.0 * index as f32 / (SIDE - 1) as f32 - 2.0;
        let places = (0..SIDE * SIDE).flat_map(|pixel| [coordinate(pixel % SIDE), -coordinate(pixel / SIDE)]);
        let places =
            Tensor::from_iter(places, &Device::Cpu)?.reshape((1, (), 2))?.repeat((x.dim(0)?, 1, 1))?;
        let stream =
            self.linear("input", &Tensor::cat(&[places, state.broadcast_div(&scale)?], 2)?)?.gelu()?;
        Ok(Tensor::cat(&[&stream, &stream.zeros_like()?, &state.contiguous()?], 2)?)
    }

    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor> {
        let (batch, tokens, _) = hidden.dims3()?;
        let layer = |name: &str, x: &Tensor| self.linear(&format!("{index}.{name}"), x);
        let [time, ..] = unpack(context)?;
        let stream = hidden.narrow(2, 0, WIDTH)?;
        let timed = stream.broadcast_add(&layer("time", &time)?)?;
        let heads = |name| Result::<_>::Ok(layer(name, &timed)?.reshape((batch, tokens, (), HEAD_DIM))?);
        let attended = attention.among_tokens(&heads("q")?, &heads("k")?, &heads("v")?)?;
        let added = layer("out", &attended)?.gelu()?;
        let stream = ((stream + added.narrow(2, 0, WIDTH)?)? / 2f64.sqrt())?;
        let skips = (hidden.narrow(2, WIDTH, WIDTH)? + added.narrow(2, WIDTH, WIDTH)?)?;
        Ok(Tensor::cat(&[stream, skips, hidden.narrow(2, 2 * WIDTH, CHANNELS)?.contiguous()?], 2)?)
    }

    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor> {
        let [_, level, _] = unpack(context)?;
        let skips = (hidden.narrow(2, WIDTH, WIDTH)? / (LAYERS as f64).sqrt())?;
        let noise = self.linear("output", &self.linear("head", &skips)?.gelu()?)?;
        let state = hidden.narrow(2, 2 * WIDTH, CHANNELS)?;
        let clean = (state - noise.broadcast_mul(&level)?)?.broadcast_div(&(1.0 - level)?)?;
        let [mean, deviation] = self.pixel_statistics();
        let clipped = clean
            .broadcast_maximum(&(mean.neg()? / deviation)?)?
            .broadcast_minimum(&((1.0 - mean)? / deviation)?)?;
        Ok(clipped.transpose(1, 2)?.reshape(((), CHANNELS, SIDE, SIDE))?)
    }
}
