//! One timed run, with a progress bar.

use std::fmt;
use std::time::Instant;

use anyhow::{Result, ensure};
use candle_core::Tensor;
use dit_kernels_diffusion::{Event, Outcome, Runner, Sampler};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::subject::Subject;

const BAR_LENGTH: u64 = 1000;

pub struct Job<'a> {
    pub name: &'static str,
    pub runner: Runner<'a>,
    pub sampler: Sampler,
}

/// Latents that have yet to be decoded.
pub struct Sampled {
    outcome: Outcome,
    seconds: f64,
}

pub struct Drawing {
    /// `[samples, channels, height, width]`, in −1..1.
    pub images: Tensor,
    evaluations: f64,
    rounds: usize,
    /// The time of sampling alone, without loading, calibration and decoding.
    pub seconds: f64,
}

impl Job<'_> {
    pub fn sample(mut self, subject: &Subject) -> Result<Sampled> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}, {eta} left")?;
        let bar = ProgressBar::new(BAR_LENGTH).with_style(style).with_finish(ProgressFinish::AndClear);
        bar.set_message(self.name);
        let noise = subject.noise()?;
        let started = Instant::now();
        let outcome = self.sampler.run_observed(&mut self.runner, &noise, &mut |event| {
            if let Event::Progress(done) = event {
                bar.set_position(bar.position().max((done * BAR_LENGTH as f64) as u64));
            }
        })?;
        Ok(Sampled { outcome, seconds: started.elapsed().as_secs_f64() })
    }
}

impl Sampled {
    pub fn decode(self, subject: &mut Subject) -> Result<Drawing> {
        let Self { outcome, seconds } = self;
        let images = subject.decode(&outcome.sample)?;
        ensure!(
            (&images * 0.0)?.sum_all()?.to_scalar::<f32>()? == 0.0,
            "the autoencoder's output is not finite"
        );
        let images = images.clamp(-1.0, 1.0)?;
        Ok(Drawing { images, evaluations: outcome.evaluations, rounds: outcome.rounds, seconds })
    }
}

impl fmt::Display for Drawing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rounds, seconds, .. } = self;
        let samples = self.images.dims()[0];
        let evaluations = (self.evaluations * 10.0).round() / 10.0;
        let noun = if samples == 1 { "sample" } else { "samples" };
        write!(f, "{samples} {noun}, {evaluations} evaluations each in {rounds} rounds, {seconds:.2} s")
    }
}
