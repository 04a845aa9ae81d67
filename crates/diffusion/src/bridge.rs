//! Diffusion bridges: processes pinned to a clean sample at time 0 and to a given one at time 1.
//!
//! Paper: Wang et al., "An Ordinary Differential Equation Sampler with Stochastic Start for Diffusion Bridge Models",
//! Eq. 9 (the probability-flow ODE) and Eq. 11 (the score).

use crate::error::{Result, require, require_positive};

/// The base process `dX = f X dt + g dw` of a bridge.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Bridge {
    /// `f = 0`, and a constant `g`.
    Brownian {
        /// The diffusion coefficient `g`.
        volatility: f64,
    },
    /// `f = −β/2` and `g² = β`, with β linear in time.
    VariancePreserving {
        /// β at time 0.
        beta_min: f64,
        /// β at time 1.
        beta_max: f64,
    },
}

/// The law of a bridge at one time: `X = given · y + clean · X₀ + noise · z`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct BridgeKernel {
    /// The weight of the given sample `y`.
    pub given: f64,
    /// The weight of the clean sample.
    pub clean: f64,
    /// The standard deviation.
    pub noise: f64,
}

/// The base process at one time.
struct Base {
    drift: f64,
    diffusion_squared: f64,
    alpha: f64,
    rho_squared: f64,
}

/// A linear combination of the state, the given sample and the predicted clean sample, in that order.
type Combination = [f64; 3];

impl Bridge {
    /// The law at time `t`, from 0 to 1.
    pub fn kernel(self, t: f64) -> BridgeKernel {
        let now = self.base(t);
        let end = self.base(1.0);
        let r = now.rho_squared / end.rho_squared;
        BridgeKernel {
            given: r * now.alpha / end.alpha,
            clean: now.alpha * (1.0 - r),
            noise: now.alpha * (now.rho_squared * (1.0 - r)).sqrt(),
        }
    }

    pub(crate) fn validate(self) -> Result<()> {
        match self {
            Self::Brownian { volatility } => require_positive("the bridge's volatility", volatility),
            Self::VariancePreserving { beta_min, beta_max } => {
                require_positive("the bridge's beta_max", beta_max)?;
                require(
                    (0.0..=beta_max).contains(&beta_min),
                    "the bridge's beta_min",
                    beta_min,
                    "0 to beta_max",
                )
            }
        }
    }

    /// The slope of the probability-flow ODE, strictly between the two ends.
    pub(crate) fn slope(self, t: f64) -> Combination {
        let base = self.base(t);
        let score = self.score(t);
        let pull = self.pull(t);
        let mut slope = [0, 1, 2].map(|term| base.diffusion_squared * (pull[term] - score[term] / 2.0));
        slope[0] += base.drift;
        slope
    }

    fn score(self, t: f64) -> Combination {
        let kernel = self.kernel(t);
        [-1.0, kernel.given, kernel.clean].map(|weight| weight / kernel.noise.powi(2))
    }

    /// The drift towards the given sample that pins the process.
    fn pull(self, t: f64) -> Combination {
        let now = self.base(t);
        let end = self.base(1.0);
        let variance = now.alpha.powi(2) * (end.rho_squared - now.rho_squared);
        [-1.0, now.alpha / end.alpha, 0.0].map(|weight| weight / variance)
    }

    fn base(self, t: f64) -> Base {
        match self {
            Self::Brownian { volatility } => {
                let diffusion_squared = volatility * volatility;
                Base { drift: 0.0, diffusion_squared, alpha: 1.0, rho_squared: diffusion_squared * t }
            }
            Self::VariancePreserving { beta_min, beta_max } => {
                let beta = beta_min + (beta_max - beta_min) * t;
                let integral = (beta_min + beta) * t / 2.0;
                let alpha = (-integral / 2.0).exp();
                let rho_squared = integral.exp_m1();
                Base { drift: -beta / 2.0, diffusion_squared: beta, alpha, rho_squared }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIDGES: [Bridge; 2] =
        [Bridge::Brownian { volatility: 1.5 }, Bridge::VariancePreserving { beta_min: 0.1, beta_max: 2.0 }];

    #[test]
    fn the_kernel_is_pinned_at_both_ends() {
        for bridge in BRIDGES {
            assert_eq!(bridge.kernel(0.0), BridgeKernel { given: 0.0, clean: 1.0, noise: 0.0 });
            assert_eq!(bridge.kernel(1.0), BridgeKernel { given: 1.0, clean: 0.0, noise: 0.0 });
        }
    }

    #[test]
    fn score_less_pull_is_the_score_of_the_base_process() {
        for (bridge, t) in BRIDGES.into_iter().flat_map(|bridge| [0.05, 0.5, 0.97].map(|t| (bridge, t))) {
            let Base { alpha, rho_squared, .. } = bridge.base(t);
            for (term, weight) in [-1.0, 0.0, alpha].into_iter().enumerate() {
                let found = bridge.score(t)[term] - bridge.pull(t)[term];
                assert!((found - weight / (alpha * alpha * rho_squared)).abs() < 1e-10, "{bridge:?} at {t}");
            }
        }
    }
}
