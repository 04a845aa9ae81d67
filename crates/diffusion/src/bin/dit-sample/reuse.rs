//! The flags that let a step take work from earlier ones.

use anyhow::{Result, bail};
use dit_kernels_diffusion::{DegreeRule, EncoderPropagation, TraCache};

use crate::job::Job;
use crate::subject::Subject;
use crate::warn_idle;

#[derive(Clone, Copy, clap::ValueEnum)]
enum RuleName {
    /// The degree whose last term has the least standard deviation
    Deviation,
    /// The degree whose last term has the least root mean square
    Rms,
    /// Always the highest
    Highest,
}

#[derive(clap::Args)]
pub struct ReuseArgs {
    /// TraCache: run the blocks every INTERVAL steps, and forecast them in between
    #[arg(long, value_name = "INTERVAL", num_args = 0..=1, default_missing_value = "3")]
    tracache: Option<usize>,
    /// The highest degree of a forecast; 0 is plain reuse. Above 1, every block keeps a history of its own
    #[arg(long, value_name = "DEGREE", default_value_t = 1, requires = "tracache")]
    tracache_degree: usize,
    /// How the degree is chosen, if the highest is above 1 [default: deviation]
    #[arg(long, value_enum, value_name = "RULE", requires = "tracache")]
    tracache_rule: Option<RuleName>,
    /// Extra full steps at the start
    #[arg(long, value_name = "STEPS", default_value_t = 0, requires = "tracache")]
    tracache_warm_up: usize,
    /// Forecast the last block's output instead of each block's increment
    #[arg(long, requires = "tracache")]
    tracache_output: bool,
    /// Encoder propagation: run the first blocks on these steps only [default: the paper's, scaled]
    #[arg(long, value_name = "STEPS", num_args = 0..=1, value_delimiter = ',')]
    propagate: Option<Vec<usize>>,
    /// The number of those first blocks [default: 64% of the model]
    #[arg(long, value_name = "N", requires = "propagate")]
    encoder_blocks: Option<usize>,
    /// Decode all steps up to the next key step as one batch
    #[arg(long, requires = "propagate")]
    batched_decoding: bool,
    /// Prior noise injection: add this much of the starting noise after each late step
    #[arg(long, value_name = "STRENGTH", num_args = 0..=1, default_missing_value = "0.003")]
    inject_prior: Option<f64>,
    /// The share of the steps that are late
    #[arg(long, value_name = "SHARE", default_value_t = 0.5, requires = "inject_prior")]
    inject_share: f64,
}

impl ReuseArgs {
    pub fn apply<'a>(&self, mut job: Job<'a>, subject: &Subject) -> Result<Job<'a>> {
        if let Some(strength) = self.inject_prior {
            job.sampler = job.sampler.prior_injection(strength, self.inject_share);
        }
        job.runner = match (self.tracache, &self.propagate) {
            (None, None) => job.runner,
            (Some(interval), None) => job.runner.policy(self.forecasts(interval)),
            (None, Some(keys)) => {
                let steps = job.sampler.schedule().steps();
                let mut policy = EncoderPropagation::published(subject.geometry().blocks, steps);
                if !keys.is_empty() {
                    policy.keys.clone_from(keys);
                }
                policy.split = self.encoder_blocks.unwrap_or(policy.split);
                policy.batched = self.batched_decoding;
                job.runner.policy(policy)
            }
            (Some(_), Some(_)) => {
                bail!("--tracache and --propagate each decide which blocks run at a step: choose one")
            }
        };
        Ok(job)
    }

    pub fn warn_of_idle_flags(&self, steps: usize) {
        if self.tracache_rule.is_some() && self.tracache_degree < 2 {
            warn_idle("--tracache-rule", "below --tracache-degree 2 there is no degree to choose");
        }
        if self.tracache.is_some() && self.tracache_warm_up >= steps - 1 {
            warn_idle(
                "--tracache",
                format_args!("the first step and --tracache-warm-up cover all {steps} steps"),
            );
        }
    }

    fn forecasts(&self, interval: usize) -> TraCache {
        let mut policy = TraCache::new(interval, self.tracache_degree);
        policy.warm_up = self.tracache_warm_up;
        policy.output_only = self.tracache_output;
        policy.rule = match self.tracache_rule.unwrap_or(RuleName::Deviation) {
            RuleName::Deviation => DegreeRule::Deviation,
            RuleName::Rms => DegreeRule::RootMeanSquare,
            RuleName::Highest => DegreeRule::Highest,
        };
        policy
    }
}
