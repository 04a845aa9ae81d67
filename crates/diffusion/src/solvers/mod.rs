//! Solvers: short functions of a field, a state and a schedule.

pub(crate) mod adaptive;
pub(crate) mod exponential;
pub(crate) mod field;
pub(crate) mod flowcast;
pub(crate) mod runge_kutta;
pub(crate) mod stochastic_start;

use crate::denoiser::Calls;
use crate::error::{Error, Result, require, require_fraction, require_nonzero, require_positive};
use crate::process::Process;

/// How a run gets from one noise level to the next.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Solver {
    /// Euler's method: first order, one evaluation a step.
    Euler,
    /// The midpoint method: second order, two evaluations a step.
    Midpoint,
    /// Heun's method (Karras et al., Algorithm 1): second order, two evaluations a step.
    /// A last step to level 0 is Euler's.
    Heun,
    /// Adaptive, of fifth order. It lands on every level of the schedule, so a one-step schedule leaves it free.
    DormandPrince {
        /// The absolute and relative error allowed in a step, for the worst sample of the batch.
        tolerance: f64,
    },
    /// DDIM (Song et al., Eq. 12): first order, one evaluation a step.
    Ddim {
        /// The share of DDPM's fresh noise, from 0 to 1. At 0 the steps are Euler's.
        eta: f64,
    },
    /// Ancestral sampling with the posterior's variance (Ho et al., Eq. 7).
    #[doc(alias = "ancestral")]
    Ddpm,
    /// DPM-Solver++ 2M (Lu et al., Algorithm 2): second order, one evaluation a step.
    DpmSolver2M,
    /// FlowCast, for flows: extends the last velocity over the coming steps, checks them in one batch, and restarts at
    /// the first that differs. It needs fewer rounds of calls than Euler, and more evaluations.
    FlowCast {
        /// The mean squared change of the velocity that is still accepted.
        threshold: f64,
        /// The most steps drafted in a round; `None` drafts all that are left.
        window: Option<usize>,
    },
    /// For bridges (Wang et al., Algorithm 1): one random step off the given sample, then Heun's method.
    #[doc(alias = "ODES3")]
    Bridge,
    /// [`Self::Bridge`] at the same cost, with a last step to the model's clean estimate. On sharp data the Euler step
    /// that this replaces leaves half of the remaining noise.
    BridgeDenoised,
}

impl Solver {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Euler => "Euler",
            Self::Midpoint => "the midpoint method",
            Self::Heun => "Heun's method",
            Self::DormandPrince { .. } => "Dormand–Prince",
            Self::Ddim { eta: 0.0 } => "DDIM",
            Self::Ddim { .. } => "stochastic DDIM",
            Self::Ddpm => "DDPM",
            Self::DpmSolver2M => "DPM-Solver++",
            Self::FlowCast { .. } => "FlowCast",
            Self::Bridge | Self::BridgeDenoised => "the bridge sampler",
        }
    }

    pub(crate) fn is_for_bridges(self) -> bool {
        matches!(self, Self::Bridge | Self::BridgeDenoised)
    }

    pub(crate) fn calls(self) -> Calls {
        match self {
            Self::Euler | Self::Ddim { .. } | Self::Ddpm | Self::DpmSolver2M => Calls::OncePerStep,
            Self::Midpoint
            | Self::Heun
            | Self::DormandPrince { .. }
            | Self::Bridge
            | Self::BridgeDenoised => Calls::WithinSteps,
            Self::FlowCast { .. } => Calls::AcrossSteps,
        }
    }

    /// Refuses unless each step is linear in the one slope at its start, which `method` relies on.
    pub(crate) fn require_first_order(self, method: &str) -> Result<()> {
        match self {
            Self::Euler | Self::Ddim { eta: 0.0 } => Ok(()),
            _ => Err(Error::incompatible(format_args!(
                "{method} needs deterministic first-order steps (Euler or DDIM), but the solver is {}",
                self.name()
            ))),
        }
    }

    pub(crate) fn check(self, process: &Process) -> Result<()> {
        let suits = match (self, process) {
            _ if self.is_for_bridges() => matches!(process, Process::Bridge(_)),
            (Self::FlowCast { .. }, _) => matches!(process, Process::Flow(_)),
            _ => !matches!(process, Process::Bridge(_)),
        };
        if !suits {
            let solver = self.name();
            let model = process.name();
            return Err(Error::incompatible(format_args!(
                "{solver} does not suit a model trained as a {model}: FlowCast needs a flow, and a bridge and the \
                 bridge sampler need each other"
            )));
        }
        match self {
            Self::DormandPrince { tolerance } => require_positive("the tolerance", tolerance),
            Self::Ddim { eta } => require_fraction("eta", eta),
            Self::FlowCast { threshold, window } => {
                require(threshold >= 0.0, "FlowCast's threshold", threshold, "at least 0")?;
                require_nonzero("FlowCast's window", window.unwrap_or(1))
            }
            _ => Ok(()),
        }
    }
}
