//! Guidance: how a model's two branches become one slope.
//!
//! Paper: Ho and Salimans, "Classifier-Free Diffusion Guidance", Eq. 6, whose `w` is our scale less 1.

pub(crate) mod branches;
pub(crate) mod elastic;
pub(crate) mod tortoise_hare;
mod views;

use candle_core::Tensor;

use self::branches::{Branches, extrapolate};
use self::elastic::Elastic;
use self::tortoise_hare::{Held, TortoiseHare};
use crate::error::{Result, require_finite};
use crate::schedule::Schedule;
use crate::solvers::Solver;
use crate::solvers::field::Rows;

/// How the conditional and the unconditional prediction are combined.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Guidance {
    /// `unconditional + scale · (conditional − unconditional)`. At 1 and at 0 only one branch is evaluated.
    #[doc(alias = "CFG")]
    ClassifierFree(f64),
    /// Classifier-free guidance, with the difference refreshed on some steps only.
    TortoiseHare(TortoiseHare),
    /// Classifier-free guidance on a canvas of any size, from calls at the native size.
    Elastic(Elastic),
}

impl Guidance {
    /// The conditional branch alone.
    pub const NONE: Self = Self::ClassifierFree(1.0);

    pub(crate) fn check(&self, solver: Solver, schedule: &Schedule) -> Result<()> {
        match self {
            Self::ClassifierFree(scale) => require_finite("the guidance scale", *scale),
            Self::TortoiseHare(guidance) => guidance.check(solver, schedule),
            Self::Elastic(guidance) => guidance.check(solver),
        }
    }
}

/// A model under guidance, during one run.
pub(crate) struct Guided<'a> {
    pub model: Branches<'a>,
    guidance: &'a Guidance,
    held: Held,
    /// ElasticDiffusion's correction, to be added to the model's state after the present step.
    pub pull: Option<Tensor>,
}

impl<'a> Guided<'a> {
    pub fn new(model: Branches<'a>, guidance: &'a Guidance) -> Self {
        Self { model, guidance, held: None, pull: None }
    }

    pub fn slope(&mut self, y: &Tensor, rows: &Rows) -> Result<Tensor> {
        match self.guidance {
            Guidance::ClassifierFree(scale) => {
                extrapolate(*scale, |branch| self.model.slope(y, rows, branch))
            }
            Guidance::TortoiseHare(guidance) => guidance.slope(&mut self.model, y, rows, &mut self.held),
            Guidance::Elastic(guidance) => {
                let slope;
                (slope, self.pull) = guidance.slope(&mut self.model, y, rows)?;
                Ok(slope)
            }
        }
    }

    /// The model's own output under classifier-free guidance, the only kind that a bridge's solvers take.
    pub fn prediction(&mut self, y: &Tensor, rows: &Rows) -> Result<Tensor> {
        let scale = if let Guidance::ClassifierFree(scale) = self.guidance { *scale } else { 1.0 };
        extrapolate(scale, |branch| self.model.predict(y, rows, branch))
    }
}
