//! The rule of decision: the highest thresholds at which the sampled queries keep the promise.
//!
//! ```text
//! common   = the highest threshold at which all heads together fit the budget, and the signal fits its limit
//! head[h]  = the highest, up to that, at which the head fits its limit
//! zone[z]  = for a zone that errs too much at the common threshold, the highest at which it is well within its limit
//! a query block's threshold = the lowest of its head's, and of those of the zones that it holds a query of
//! ```
//!
//! Trained models' scales mean something, so one sum over all heads is the best guide to where work should go. The
//! guards only bind in the odd cases that such a sum hides.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::estimate::Estimate;
use super::samples::{Sampling, ZONES};
use super::{CPU, rounding_error};
use crate::element::DType;
use crate::methods::method::Precision;

/// An estimate must stay this many standard errors below its limit.
pub(crate) const MARGIN: f64 = 1.5;
/// Likewise for a kept routing to pass unchanged. A fresh one only just fits, so at the full margin half would fail.
pub(crate) const KEPT_MARGIN: f64 = 0.5;

/// The promise, in budgets, for one head and for the signal, which is the outputs less each head's mean output.
pub(crate) const HEAD_LIMIT: f64 = 4.0;
pub(crate) const SIGNAL_LIMIT: f64 = 4.0;
/// Likewise for a run of 64 or more queries at either end.
pub(crate) const END_LIMIT: f64 = 3.0;
/// The guards hold their estimates to this share of those limits, since they rest on fewer samples.
pub(crate) const GUARD_SHARE: f64 = 0.9;

/// In budgets: the error of a zone at which its guard binds, and the error that it is then brought down to. The first
/// entry is for the first and the last query alone. A zone has so few samples that both lie well below [`END_LIMIT`].
pub(crate) const ZONE_TRIGGERS: [f64; 2] = [1.5, END_LIMIT * 2.0 / 3.0];
pub(crate) const ZONE_AIMS: [f64; 2] = [0.25, END_LIMIT / 2.0];
/// One bad row among a zone's samples would trip a guard that had a [`MARGIN`], so only a *suspect* zone gets one: a zone
/// whose outputs are under this share of the usual size, or whose error passes the trigger by a standard error. Its
/// threshold also holds for the next zone, inside which a run of another kind may end.
pub(crate) const QUIET_ZONE: f64 = 0.6;
/// A zone with fewer samples says too little.
pub(crate) const LEAST_ZONE_SAMPLES: usize = 4;

/// The signal counts as no less than this many times the rounding of the outputs, which no work could make up for.
pub(crate) const LEAST_SIGNAL: f64 = 16.0;

/// Sparsity errs several times as much as dense 8 bits do, so it must cost less than this share of dense attention.
pub(crate) const CLEAR_GAIN: f64 = 0.8;

/// With a density, 8 bits may raise the error by this factor.
pub(crate) const INT8_ALLOWANCE: f64 = 1.1;

/// A kept routing is extended so many times at most. Blocks are never taken out of it, so then it is made anew.
pub(crate) const MOST_EXTENSIONS: u32 = 4;
/// It is also made anew if an extension would raise its cost by more than this factor.
pub(crate) const MOST_GROWTH: f64 = 1.25;

const RUNGS: usize = CPU.ladder.rungs();

/// Thresholds are found to within this many ranks.
const RESOLUTION: f32 = 1.0 / 32.0;

/// What was measured of one sampled query. Errors and sizes are L1 norms over its channels.
///
/// A query whose exact output is not finite has zeros, and so counts for nothing.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Reading {
    pub size: f32,
    /// See [`Sampling::partner`].
    pub signal: f32,
    /// What 8 bits change in dense attention, or a negative number if that was not measured.
    pub int8_error: f32,
    /// The threshold of rung 1.
    pub top: f32,
    /// What the tail changes at each rung, and the keys and centroids that the query then attends to.
    pub errors: [f32; RUNGS],
    pub rows: [f32; RUNGS],
    /// A bit for the query's own zone, and one for each zone that its block holds a query of.
    pub zone: u32,
    pub zones_of_block: u32,
}

impl Reading {
    /// Between two rungs, a blend of them. Below the ladder its foot stands in.
    #[inline]
    fn at(&self, rungs: &[f32; RUNGS], threshold: f32) -> f32 {
        let place = (1.0 + self.top - threshold).min((RUNGS - 1) as f32);
        // Nothing is known between rung 1 and opening nothing.
        if place < 1.0 {
            return rungs[0];
        }
        let (rung, part) = (place as usize, place - (place as usize) as f32);
        if part == 0.0 { rungs[rung] } else { rungs[rung] * (1.0 - part) + rungs[rung + 1] * part }
    }

    #[inline]
    fn error(&self, threshold: f32) -> f32 {
        if threshold == f32::NEG_INFINITY { 0.0 } else { self.at(&self.errors, threshold) }
    }
}

/// The thresholds of a batch item. At −∞ everything is exact, and at +∞ nothing is opened.
pub(crate) struct Thresholds<'a> {
    pub heads: &'a mut [f32],
    pub zones: [f32; ZONES],
}

impl Thresholds<'_> {
    pub fn set_all(&mut self, threshold: f32) {
        self.heads.fill(threshold);
        self.zones = [f32::INFINITY; ZONES];
    }

    /// For a query block of `head`, with a bit for each zone that it holds a query of.
    pub fn of_block(&self, head: usize, zones: u32) -> f32 {
        let held = self.zones.iter().enumerate().filter(|(zone, _)| zones >> zone & 1 == 1);
        held.fold(self.heads[head], |lowest, (_, &threshold)| lowest.min(threshold))
    }
}

/// Judges one batch item in one precision.
#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    /// By head, then by sample.
    pub readings: &'a [Reading],
    pub sampling: &'a Sampling,
    pub dtype: DType,
    pub precision: Precision,
    pub max_error: f64,
    pub margin: f64,
}

impl Judge<'_> {
    /// Whether one threshold for everything keeps the whole promise.
    pub fn accepts(&self, threshold: f32) -> bool {
        self.whole_fits(threshold)
            && self.all_heads().all(|head| self.head_fits(head, threshold))
            && (0..ZONES)
                .all(|zone| self.zone_fits(zone, threshold, ZONE_TRIGGERS, self.zone_margin(zone, threshold)))
    }

    /// Finds the highest thresholds that keep the promise.
    pub fn search(&self, thresholds: &mut Thresholds) {
        let common = self.highest(f32::INFINITY, |threshold| self.whole_fits(threshold));
        thresholds.set_all(common);
        for (head, threshold) in thresholds.heads.iter_mut().enumerate() {
            *threshold = self.highest(common, |threshold| self.head_fits(head, threshold));
        }
        for zone in 0..ZONES {
            let margin = self.zone_margin(zone, common);
            if self.zone_fits(zone, common, ZONE_TRIGGERS, margin) {
                continue;
            }
            let lowered =
                self.highest(common, |threshold| self.zone_fits(zone, threshold, ZONE_AIMS, margin));
            for threshold in
                thresholds.zones[zone..].iter_mut().step_by(2).take(1 + usize::from(margin > 0.0))
            {
                *threshold = threshold.min(lowered);
            }
        }
    }

    /// The error of all heads together.
    pub fn error(&self, thresholds: &Thresholds) -> f64 {
        let of = |head, reading: &Reading| reading.error(thresholds.of_block(head, reading.zones_of_block));
        self.estimate(self.all_heads(), |reading| reading.size, of).error
    }

    /// The mean number of keys and centroids that a query attends to, of `keys` in all.
    pub fn rows(&self, thresholds: &Thresholds, keys: usize) -> f64 {
        let rows = self.even(self.all_heads()).map(|(head, reading)| {
            match thresholds.of_block(head, reading.zones_of_block) {
                f32::NEG_INFINITY => keys as f64,
                threshold => reading.at(&reading.rows, threshold).into(),
            }
        });
        rows.sum::<f64>() / (self.sampling.heads * self.sampling.even) as f64
    }

    fn all_heads(&self) -> Range<usize> {
        0..self.sampling.heads
    }

    /// The evenly spread samples of some heads.
    fn even(&self, heads: Range<usize>) -> impl Iterator<Item = (usize, &Reading)> {
        heads.flat_map(|head| {
            let readings = &self.readings[head * self.sampling.count()..][..self.sampling.even];
            readings.iter().map(move |reading| (head, reading))
        })
    }

    fn estimate(
        &self,
        heads: Range<usize>,
        size: impl Fn(&Reading) -> f32,
        tail_error: impl Fn(usize, &Reading) -> f32,
    ) -> Estimate {
        let tail = self.even(heads.clone()).map(|(head, reading)| [tail_error(head, reading), size(reading)]);
        Estimate::of_neighbours(tail).join(self.int8_error(heads, &size))
    }

    fn int8_error(&self, heads: Range<usize>, size: impl Fn(&Reading) -> f32) -> Estimate {
        if self.precision != Precision::Int8 {
            return Estimate::EXACT;
        }
        let measured =
            self.even(heads).map(|(_, reading)| reading).filter(|it| !it.int8_error.is_sign_negative());
        Estimate::of_neighbours(measured.map(|reading| [reading.int8_error, size(reading)]))
    }

    fn whole_fits(&self, threshold: f32) -> bool {
        let (rounding, error) = (rounding_error(self.dtype), |_, reading: &Reading| reading.error(threshold));
        let signal = |reading: &Reading| reading.signal.max(reading.size * (LEAST_SIGNAL * rounding) as f32);
        let whole = self.estimate(self.all_heads(), |reading| reading.size, error);
        whole.bound(self.margin).hypot(rounding) <= self.max_error
            && self.is_within(self.estimate(self.all_heads(), signal, error), GUARD_SHARE * SIGNAL_LIMIT)
    }

    fn head_fits(&self, head: usize, threshold: f32) -> bool {
        let estimate =
            self.estimate(head..head + 1, |reading| reading.size, |_, reading| reading.error(threshold));
        self.is_within(estimate, GUARD_SHARE * HEAD_LIMIT)
    }

    /// The margin of a suspect zone, and 0 for any other.
    fn zone_margin(&self, zone: usize, threshold: f32) -> f64 {
        let mean_size = |zones: u32| {
            let sizes = self.readings.iter().filter(|it| it.zone & zones != 0).map(|it| f64::from(it.size));
            sizes.clone().sum::<f64>() / sizes.count() as f64
        };
        let is_quiet = mean_size(1 << zone) < QUIET_ZONE * mean_size(u32::MAX);
        let is_suspect = zone >= 2 && (is_quiet || !self.zone_fits(zone, threshold, ZONE_TRIGGERS, -1.0));
        if is_suspect { self.margin } else { 0.0 }
    }

    /// Only the tail's error counts: that of 8 bits is relative to each row, and so no larger at the ends.
    fn zone_fits(&self, zone: usize, threshold: f32, limits: [f64; 2], margin: f64) -> bool {
        let readings = || self.readings.iter().filter(|reading| reading.zone == 1 << zone);
        let estimate =
            Estimate::of_scattered(readings().map(|reading| [reading.error(threshold), reading.size]));
        estimate.bound(margin) <= limits[usize::from(zone >= 2)] * self.max_error
            || (zone >= 2 && readings().count() < LEAST_ZONE_SAMPLES)
    }

    fn is_within(&self, estimate: Estimate, budgets: f64) -> bool {
        estimate.bound(self.margin) <= budgets * self.max_error
    }

    /// The highest threshold up to `ceiling` that `fits`, by bisection; −∞ if not even the ladder's foot does.
    fn highest(&self, ceiling: f32, fits: impl Fn(f32) -> bool) -> f32 {
        if ceiling == f32::NEG_INFINITY || fits(ceiling) {
            return ceiling;
        }
        let tops = || self.readings.iter().map(|reading| reading.top);
        let mut low = tops().fold(ceiling, f32::min) - (RUNGS - 2) as f32;
        let mut high = tops().fold(f32::MIN, f32::max).min(ceiling);
        if !fits(low) {
            return f32::NEG_INFINITY;
        }
        while high - low > RESOLUTION {
            let middle = 0.5 * (low + high);
            *(if fits(middle) { &mut low } else { &mut high }) = middle;
        }
        low
    }
}
