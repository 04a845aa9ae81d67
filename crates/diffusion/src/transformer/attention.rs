//! The choice of self-attention for each layer and step.

use dit_kernels::{MaskSchedule, Method, RowPolicy, Selection};

use super::context_drop::ContextDrop;
use crate::denoiser::Calls;
use crate::error::{Error, Result};

/// Where in a run a block attends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    /// The block.
    pub layer: usize,
    /// The step.
    pub step: usize,
}

/// How the hidden tokens attend to each other. What a choice keeps, it keeps for each layer and guidance branch.
///
/// ```
/// use candle_core::Device;
/// use dit_kernels::{Method, RowPolicy};
/// use dit_kernels_diffusion::{ClassModel, Sampler, Schedule, Seed, SelfAttention, Solver};
///
/// let model = ClassModel::demo(&Device::Cpu)?;
/// let mut runner = model.runner(&[7])?.attention(|site| match site.layer {
///     0 => SelfAttention::Rows(Method::dense(), RowPolicy::default()),
///     _ => SelfAttention::Method(Method::pisa(0.5)),
/// });
/// let noise = Seed(1).start(&[1, 1, 28, 28], &Device::Cpu)?;
/// Sampler::new(Solver::Euler, Schedule::uniform(4)?).run(&mut runner, &noise)?;
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum SelfAttention {
    /// A method of the kernels, routed afresh at every call.
    Method(Method),
    /// Row-selective attention: the method on the queries that the policy picks, and on the text. The others keep
    /// their last output. This is our own definition, and follows no paper.
    #[doc(alias = "SRSU")]
    Rows(Method, RowPolicy),
    /// A top-k method, or `auto`, whose masks are rebuilt as DFSAttn's schedule says, at the schedule's densities.
    Scheduled(Method, MaskSchedule),
    /// Exact attention to pooled keys and values.
    ContextDrop(ContextDrop),
}

impl Default for SelfAttention {
    fn default() -> Self {
        Self::Method(Method::dense())
    }
}

impl SelfAttention {
    pub(crate) fn has_windows(&self) -> bool {
        matches!(self, Self::Method(method) | Self::Rows(method, _) if matches!(method.selection, Selection::Windows(_)))
    }

    /// Checks one layer's choices for the steps of a run.
    pub(crate) fn check(choices: &[Self], calls: Calls) -> Result<()> {
        let same = |choice: &Self| matches!(choice, Self::Method(_)) && *choice == choices[0];
        let keeps_state = |choice: &Self| matches!(choice, Self::Rows(..) | Self::Scheduled(..));
        let has_no_budget = |choice: &Self| match choice {
            Self::Scheduled(method, _) => {
                !matches!(method.selection, Selection::TopK(..) | Selection::Auto(_))
            }
            _ => false,
        };
        let reason = if choices.iter().any(has_no_budget) {
            "a mask schedule sets densities, so it needs a top-k method (dfsattn, pisa or cluster) or auto"
        } else if calls == Calls::AcrossSteps && !choices.iter().all(same) {
            "attention that changes or keeps state from step to step cannot serve a batch whose rows are at \
             different steps, as in FlowCast and batched decoding"
        } else if calls == Calls::OnViews && choices.iter().any(keeps_state) {
            "cached rows and masks belong to one canvas, and ElasticDiffusion shows the model another view at \
             every call"
        } else {
            return Ok(());
        };
        Err(Error::incompatible(reason))
    }
}
