//! Samplers, guidance and diffusion transformers on candle, with attention by `dit-kernels`.
//!
//! A [`Sampler`] is a [`Solver`], a [`Schedule`] and [`Guidance`]. It runs any [`Denoiser`], such as a [`Runner`]
//! around a [`Transformer`].
//!
//! ```
//! use candle_core::Device;
//! use dit_kernels_diffusion::{ClassModel, Guidance, Sampler, Schedule, Seed, Solver};
//!
//! let model = ClassModel::demo(&Device::Cpu)?;
//! let noise = Seed(1).start(&[2, 1, 28, 28], &Device::Cpu)?;
//! let sampler = Sampler::new(Solver::Heun, Schedule::uniform(4)?).guidance(Guidance::ClassifierFree(2.0));
//! let outcome = sampler.run(&mut model.runner(&[1, 7])?, &noise)?;
//! assert_eq!(outcome.evaluations, 14.0);
//! # Ok::<(), dit_kernels_diffusion::Error>(())
//! ```
//!
//! # Terms
//!
//! | Here | In the literature |
//! |---|---|
//! | level, noise level | k-diffusion's σ. For a flow, the weight `s` of the noise in `(1 − s) · data + s · noise` |
//! | slope | The derivative of the state by the level: k-diffusion's `d`, and a flow's velocity |
//! | clean estimate | The predicted x₀, k-diffusion's `denoised` |
//! | evaluation | One function evaluation (NFE) on one sample. Each guidance branch counts |
//! | round | A batch of evaluations that must wait for the one before |
//! | [part](trained::Part) | The trained weights of one method: an adapter, or a whole small model |
//! | [rehearsal](FluxPipeline::rehearsal) | A dry run, which checks settings without loading weights |

mod autodiff;
mod bridge;
mod denoiser;
mod error;
mod files;
mod guidance;
mod latent;
mod models;
mod noise;
mod pipeline;
mod process;
mod reuse;
mod rows;
mod sampler;
mod schedule;
mod solvers;
pub mod trained;
pub mod training;
mod transformer;

pub use bridge::{Bridge, BridgeKernel};
pub use denoiser::{Branch, Calls, Denoiser, Query, Run};
pub use error::{Error, Result};
pub use guidance::Guidance;
pub use guidance::elastic::Elastic;
pub use guidance::tortoise_hare::{Calibration, TortoiseHare};
pub use latent::{Autoencoder, Conditioned, Pixels, Posterior, flow_matching_loss};
pub use models::class_model::ClassModel;
pub use models::flux::Flux;
pub use models::next_dit::NextDit;
pub use noise::{NoiseSource, Seed};
pub use pipeline::FluxPipeline;
pub use pipeline::vae::Vae;
pub use process::{Betas, Convention, Direction, Prediction, Process};
pub use reuse::history::DegreeRule;
pub use reuse::propagation::EncoderPropagation;
pub use reuse::tracache::TraCache;
pub use sampler::{Event, Outcome, Sampler};
pub use schedule::{Schedule, Spacing};
pub use solvers::Solver;
pub use transformer::attention::{SelfAttention, Site};
pub use transformer::context_drop::ContextDrop;
pub use transformer::pass::{Cache, Pass, Policy};
pub use transformer::prompt::Prompt;
pub use transformer::rotary::{RopeScaling, Rotary};
pub use transformer::runner::Runner;
pub use transformer::stages::{Attend, Context, Geometry, Projection, Transformer};
