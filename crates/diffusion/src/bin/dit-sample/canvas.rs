//! The flags for a canvas that is larger than the model's own.

use anyhow::{Result, ensure};
use dit_kernels_diffusion::{Elastic, Guidance, RopeScaling};

use crate::attention::{AttentionArgs, parse_sides};
use crate::job::Job;
use crate::solving::SolvingArgs;
use crate::subject::Subject;
use crate::warn_idle;

/// The channels of the pictures that an autoencoder takes.
const COLOURS: usize = 3;

#[derive(Clone, Copy, clap::ValueEnum)]
enum ScalingName {
    Interpolation,
    Ntk,
    FrequencyAware,
    TimeAware,
}

#[derive(clap::Args)]
pub struct CanvasArgs {
    /// How rotary positions are slowed along an axis that is longer than in training [default: not at all]
    #[arg(long, value_enum, value_name = "SCALING")]
    rope_scaling: Option<ScalingName>,
    /// ElasticDiffusion: call the model at its native size only, on tiles and on a subsampled view
    #[arg(long)]
    pub elastic: bool,
    /// The extra views in a step [default: 10]
    #[arg(long, value_name = "N", requires = "elastic")]
    elastic_resamplings: Option<usize>,
    /// The share of its pixels that each extra view replaces [default: 0.3]
    #[arg(long, value_name = "SHARE", requires = "elastic")]
    elastic_share: Option<f64>,
    /// How far the first step pulls the canvas towards the view [default: 0.03]
    #[arg(long, value_name = "GAIN", requires = "elastic")]
    elastic_gain: Option<f64>,
    /// The part of each tile that is kept, in latents [default: half of each side]
    #[arg(long, value_name = "HxW", requires = "elastic", value_parser = parse_sides)]
    elastic_core: Option<[usize; 2]>,
}

impl CanvasArgs {
    pub fn apply<'a>(
        &self,
        mut job: Job<'a>,
        subject: &Subject,
        solving: &SolvingArgs,
        attention: &AttentionArgs,
    ) -> Result<Job<'a>> {
        job.runner = job.runner.rope_scaling(match self.rope_scaling {
            None => RopeScaling::None,
            Some(ScalingName::Interpolation) => RopeScaling::Interpolation,
            Some(ScalingName::Ntk) => RopeScaling::Ntk,
            Some(ScalingName::FrequencyAware) => RopeScaling::FrequencyAware,
            Some(ScalingName::TimeAware) => RopeScaling::TimeAware,
        });
        if self.elastic {
            ensure!(
                !solving.has_tortoise(),
                "--elastic and Tortoise and Hare each replace guidance: choose one"
            );
            ensure!(
                self.rope_scaling.is_none() && !attention.is_npa(),
                "--elastic calls the model at its native size only, where --rope-scaling and npa do nothing"
            );
            job.sampler =
                job.sampler.guidance(Guidance::Elastic(self.guidance(subject, solving.scale(subject))?));
        }
        Ok(job)
    }

    pub fn warn_of_idle_flags(&self, subject: &Subject) {
        let native = subject.geometry().native_grid;
        if self.elastic && subject.grid() == native {
            warn_idle("--elastic", "the canvas has the model's native size; set --height or --width");
        }
        if self.rope_scaling.is_some() && !subject.exceeds(native) {
            warn_idle(
                "--rope-scaling",
                "neither side exceeds the model's native size; set --height or --width",
            );
        }
    }

    fn guidance(&self, subject: &Subject, scale: f64) -> Result<Elastic> {
        let geometry = subject.geometry();
        let mut elastic = Elastic::new(geometry.native_grid.map(|tokens| tokens * geometry.patch), scale);
        elastic.seed = subject.seed;
        elastic.resamplings = self.elastic_resamplings.unwrap_or(elastic.resamplings);
        elastic.share = self.elastic_share.unwrap_or(elastic.share);
        elastic.gain = self.elastic_gain.unwrap_or(elastic.gain);
        elastic.core = self.elastic_core.unwrap_or(elastic.core);
        Ok(match subject.autoencoder() {
            Some(autoencoder) => elastic.with_autoencoder(autoencoder, COLOURS, &subject.device)?,
            None => elastic,
        })
    }
}
