//! What sampled queries say of the error and the work at each threshold.

use bytemuck::{Pod, Zeroable};

use super::ladder::{RUNG, RUNGS};
use crate::cpu::simd::eight::{each, sum};
use crate::methods::method::Precision;

/// Errors of the tail and of bytes are independent, but unevenly spread, so they add by a norm between 1 and 2.
const JOINT_NORM: f64 = 1.5;

/// Sums over queries, where a query's error and size are L1 norms over its channels.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Sums {
    queries: f64,
    size: f64,
    size_squared: f64,
    error: f64,
    error_squared: f64,
    error_times_size: f64,
    /// The keys and centroids that they attend to.
    rows: f64,
}

impl Sums {
    /// Counts a query, unless its exact output is not finite.
    #[inline(always)]
    pub fn add(&mut self, output: &[f32], exact: &[f32], rows: f32) {
        let [mut errors, mut sizes] = [[0.0; 8]; 2];
        for (output, exact) in output.as_chunks::<8>().0.iter().zip(exact.as_chunks::<8>().0) {
            errors = each(|lane| errors[lane] + (output[lane] - exact[lane]).abs());
            sizes = each(|lane| sizes[lane] + exact[lane].abs());
        }
        let [error, size] = [errors, sizes].map(|parts| f64::from(sum(parts)));
        if size.is_finite() {
            *self = self.blend(
                1.0,
                &Self {
                    queries: 1.0,
                    size,
                    size_squared: size * size,
                    error,
                    error_squared: error * error,
                    error_times_size: error * size,
                    rows: rows.into(),
                },
                1.0,
            );
        }
    }

    #[inline(always)]
    fn blend(&self, weight: f64, other: &Self, other_weight: f64) -> Self {
        let [ours, theirs]: [[f64; 7]; 2] = bytemuck::cast([*self, *other]);
        bytemuck::cast::<[f64; 7], _>(std::array::from_fn(|index| {
            ours[index] * weight + theirs[index] * other_weight
        }))
    }
}

/// The sums of one group of sampled queries of one head.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Curve {
    /// The threshold of rung 1.
    pub top: f64,
    /// What the tail changes at each rung but the last.
    pub rungs: [Sums; RUNGS - 1],
    /// What bytes change in dense attention.
    pub bytes: Sums,
}

impl Curve {
    /// Between two rungs, a blend of them. Below the ladder, its foot stands in.
    fn at(&self, threshold: f32) -> Sums {
        let place = (1.0 + (self.top - f64::from(threshold)) / f64::from(RUNG)).min((RUNGS - 2) as f64);
        // Nothing is known between rung 1 and opening nothing.
        if place < 1.0 {
            return self.rungs[0];
        }
        self.rungs[place as usize].blend(
            1.0 - place.fract(),
            &self.rungs[place.ceil() as usize],
            place.fract(),
        )
    }
}

/// What a batch item would come to at one threshold and precision.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    /// Relative, in L1.
    pub error: f64,
    /// The standard error of that, from sampling.
    pub uncertainty: f64,
    /// The mean number of keys and centroids that a query attends to.
    pub rows: f64,
}

impl Estimate {
    const EXACT: Self = Self { error: 0.0, uncertainty: 0.0, rows: f64::NAN };

    /// A threshold of −∞ is dense attention.
    pub fn at(curves: &[Curve], threshold: f32, precision: Precision) -> Self {
        let tail = if threshold == f32::NEG_INFINITY {
            Self::EXACT
        } else {
            Self::of(curves.iter().map(|curve| curve.at(threshold)))
        };
        let bytes = if precision == Precision::Int8 {
            Self::of(curves.iter().map(|curve| curve.bytes))
        } else {
            Self::EXACT
        };
        let join = |a: f64, b: f64| (a.powf(JOINT_NORM) + b.powf(JOINT_NORM)).powf(JOINT_NORM.recip());
        let error = join(tail.error, bytes.error);
        Self {
            error,
            uncertainty: join(tail.error + tail.uncertainty, bytes.error + bytes.uncertainty) - error,
            rows: tail.rows,
        }
    }

    /// With no query counted, the error is not a number.
    fn of(groups: impl Iterator<Item = Sums> + Clone) -> Self {
        let groups = groups.filter(|group| group.queries > 0.0);
        let all = groups.clone().fold(Sums::zeroed(), |all, group| all.blend(1.0, &group, 1.0));
        if all.error == 0.0 && all.queries > 0.0 {
            return Self { rows: all.rows / all.queries, ..Self::EXACT };
        }
        let error = all.error / all.size;
        // Each group is a stratum, so only the residuals about its own mean are chance.
        let variances = groups.map(|group| {
            let squares = group.error_squared - 2.0 * error * group.error_times_size
                + error * error * group.size_squared;
            (squares - (group.error - error * group.size).powi(2) / group.queries).max(0.0)
        });
        Self { error, uncertainty: variances.sum::<f64>().sqrt() / all.size, rows: all.rows / all.queries }
    }

    /// The highest threshold that `fits`, as do all lower ones; −∞ if none does.
    pub fn highest_threshold(curves: &[Curve], precision: Precision, fits: impl Fn(Self) -> bool) -> f32 {
        let tops = || curves.iter().map(|curve| curve.top as f32);
        let (highest, lowest) = (
            tops().fold(f32::MIN, f32::max) + RUNG,
            tops().fold(f32::MAX, f32::min) - RUNG * (RUNGS - 3) as f32,
        );
        let fits = |threshold| fits(Self::at(curves, threshold, precision));
        // Heads far apart in size would make the steps too many; those at the foot then count for nothing.
        let lowest = lowest.max(highest - 64.0);
        let steps = (0..=((highest - lowest) / RUNG) as usize).map(|step| lowest + step as f32 * RUNG);
        let Some(rung) = steps.take_while(|&threshold| fits(threshold)).last() else {
            return f32::NEG_INFINITY;
        };
        (1..8)
            .map(|eighth| rung + eighth as f32 * RUNG / 8.0)
            .take_while(|&threshold| fits(threshold))
            .last()
            .unwrap_or(rung)
    }
}
