//! Schedules: falling noise levels, walked by index.
//!
//! The rational and the sigmoid grid are Eq. 4 of Zhuo et al., "Lumina-Next". Karras' levels are Eq. 5 of Karras et
//! al., "Elucidating the Design Space of Diffusion-Based Generative Models".

use crate::error::{Error, Result, require, require_fraction, require_positive};
use crate::process::{Betas, evenly_spaced};

const MAX_STEPS: usize = 1_000_000;

/// Strictly falling noise levels, one more than there are steps. Every preset ends at 0.
///
/// ```
/// use dit_kernels_diffusion::Schedule;
///
/// assert_eq!(Schedule::uniform(4)?.levels(), [1.0, 0.75, 0.5, 0.25, 0.0]);
/// assert_eq!(Schedule::uniform(2)?.shifted(3.0)?.levels(), [1.0, 0.75, 0.0]);
/// # Ok::<(), dit_kernels_diffusion::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[doc(alias = "sigmas", alias = "timesteps")]
pub struct Schedule {
    levels: Vec<f64>,
}

/// Which training steps of a DDPM a shorter run visits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spacing {
    /// Multiples of the stride, from the first training step.
    Leading {
        /// Added to every step: 1 for Stable Diffusion.
        offset: usize,
    },
    /// Down from the last training step.
    Trailing,
    /// Evenly from the last to the first, rounded.
    Even,
}

impl Schedule {
    /// The caller's levels.
    pub fn new(levels: Vec<f64>) -> Result<Self> {
        check_steps(levels.len().saturating_sub(1))?;
        for (index, &level) in levels.iter().enumerate() {
            let name = format_args!("noise level {index}");
            if !(level.is_finite() && level >= 0.0) {
                return Err(Error::invalid(name, level, "a finite number, at least 0"));
            }
            if index > 0 && level >= levels[index - 1] {
                let before = levels[index - 1];
                let expected =
                    format_args!("less than the {before} before it: a schedule falls monotonically");
                return Err(Error::invalid(name, level, expected));
            }
        }
        Ok(Self { levels })
    }

    /// Even steps from 1 to 0.
    pub fn uniform(steps: usize) -> Result<Self> {
        check_steps(steps)?;
        Self::new((0..=steps).rev().map(|left| left as f64 / steps as f64).collect())
    }

    /// Moves each level `s` of a flow to `shift · s / (1 + (shift − 1) · s)`. Above 1, steps crowd towards noise.
    pub fn shifted(self, shift: f64) -> Result<Self> {
        require_positive("the shift", shift)?;
        require(
            self.levels[0] <= 1.0,
            "the first level to shift",
            self.levels[0],
            "at most 1, as in a flow",
        )?;
        self.map(|level| shift * level / (shift * level + (1.0 - level)))
    }

    /// Lumina's rational grid `t = r / (σ + r − σr)`, which is the uniform one shifted by σ.
    pub fn rational(steps: usize, sigma: f64) -> Result<Self> {
        Self::uniform(steps)?.shifted(sigma)
    }

    /// Lumina's sigmoid grid with its published settings: short steps at both ends.
    pub fn sigmoid(steps: usize) -> Result<Self> {
        Self::sigmoid_with(steps, 0.6, [6.0, 20.0])
    }

    /// A logistic curve about `centre`, with one steepness before it and one after, stretched to reach both ends.
    pub fn sigmoid_with(steps: usize, centre: f64, steepness: [f64; 2]) -> Result<Self> {
        require_fraction("the sigmoid's centre", centre)?;
        steepness.iter().try_for_each(|&value| require_positive("the sigmoid's steepness", value))?;
        let curve = |r: f64| 1.0 / (1.0 + (steepness[usize::from(r >= centre)] * (centre - r)).exp());
        Self::uniform(steps)?.map(|level| (curve(1.0) - curve(1.0 - level)) / (curve(1.0) - curve(0.0)))
    }

    /// Karras' levels from `highest` to `lowest`, even in their `rho`-th root (7 is usual), and then 0.
    pub fn karras(steps: usize, lowest: f64, highest: f64, rho: f64) -> Result<Self> {
        check_steps(steps)?;
        require_positive("the lowest level", lowest)?;
        require_positive("rho", rho)?;
        require(
            highest > lowest,
            "the highest level",
            highest,
            format_args!("more than the lowest, {lowest}"),
        )?;
        let roots = evenly_spaced(highest.powf(rho.recip()), lowest.powf(rho.recip()), steps);
        Self::new(roots.map(|root| root.powf(rho)).chain([0.0]).collect())
    }

    /// Turns a diffusion's levels into a flow's with the same ratios of noise to signal.
    pub fn for_flow(self) -> Result<Self> {
        self.map(|level| level / (1.0 + level))
    }

    /// The levels of `steps` of a DDPM's training steps, and then 0.
    pub fn ddpm(betas: &Betas, steps: usize, spacing: Spacing) -> Result<Self> {
        check_steps(steps)?;
        let trained = betas.levels().len();
        require(
            steps <= trained,
            "the number of steps",
            steps,
            format_args!("at most the {trained} trained"),
        )?;
        let rounded = |time: f64| time.round_ties_even() as usize;
        let times: Vec<usize> = match spacing {
            Spacing::Leading { offset } => {
                (0..steps).rev().map(|left| offset.saturating_add(left * (trained / steps))).collect()
            }
            Spacing::Trailing => {
                (1..=steps).rev().map(|left| rounded((left * trained) as f64 / steps as f64) - 1).collect()
            }
            Spacing::Even => evenly_spaced((trained - 1) as f64, 0.0, steps).map(rounded).collect(),
        };
        require(
            times[0] < trained,
            "the first training step",
            times[0],
            format_args!("less than {trained}"),
        )?;
        Self::new(times.into_iter().map(|time| betas.levels()[time]).chain([0.0]).collect())
    }

    /// The number of steps.
    pub fn steps(&self) -> usize {
        self.levels.len() - 1
    }

    /// Step `i` goes from level `i` to level `i + 1`.
    #[doc(alias = "sigmas")]
    pub fn levels(&self) -> &[f64] {
        &self.levels
    }

    /// Each step's index, with the level that it leaves and the one that it reaches.
    pub(crate) fn walk(&self) -> impl Iterator<Item = (usize, f64, f64)> {
        self.levels.windows(2).enumerate().map(|(step, pair)| (step, pair[0], pair[1]))
    }

    fn map(self, change: impl Fn(f64) -> f64) -> Result<Self> {
        Self::new(self.levels.into_iter().map(change).collect())
    }
}

fn check_steps(steps: usize) -> Result<()> {
    require((1..=MAX_STEPS).contains(&steps), "the number of steps", steps, format_args!("1 to {MAX_STEPS}"))
}

/// Checks a choice among the steps of a run, which must hold the first.
pub(crate) fn check_step_list(name: &str, list: &[usize], steps: usize) -> Result<()> {
    let valid = list.first() == Some(&0) && list.is_sorted_by(|a, b| a < b) && list[list.len() - 1] < steps;
    require(
        valid,
        name,
        format_args!("{list:?}"),
        format_args!("steps that rise from 0 and stay below {steps}"),
    )
}
