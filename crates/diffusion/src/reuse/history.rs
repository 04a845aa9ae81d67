//! The polynomial through a feature's latest values, in Newton's form.
//!
//! These are Eq. 6 (the polynomial) and Eq. 7 (the choice of its degree) of TraCache's paper.

use candle_core::{DType, Tensor};

use crate::error::Result;
use crate::rows::{add_scaled, scale_rows};

/// How the degree of a forecast is chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DegreeRule {
    /// For each block, step and sample, the degree whose last term has the least standard deviation.
    Deviation,
    /// The degree whose last term has the least root mean square, which also sees an offset.
    RootMeanSquare,
    /// The highest that the history allows. One forecast then serves all blocks, which saves time and memory.
    Highest,
}

#[derive(Clone)]
pub(super) struct History {
    max_degree: usize,
    rule: DegreeRule,
    /// Newest first.
    times: Vec<f64>,
    /// Entry `n` is the divided difference over the newest `n + 1` times.
    differences: Vec<Tensor>,
    /// The size of each difference after the zeroth, by row. Empty when there is no degree to choose.
    spreads: Vec<Vec<f64>>,
}

impl History {
    pub fn new(max_degree: usize, rule: DegreeRule) -> Self {
        Self { max_degree, rule, times: Vec::new(), differences: Vec::new(), spreads: Vec::new() }
    }

    pub fn push(&mut self, time: f64, value: &Tensor) -> Result<()> {
        // Extrapolation amplifies rounding, so half precision will not do.
        let mut differences = vec![widened(value)?];
        for (order, older) in self.differences.iter().take(self.max_degree).enumerate() {
            differences.push(((&differences[order] - older)? / (time - self.times[order]))?);
        }
        self.spreads.clear();
        if self.rule != DegreeRule::Highest && differences.len() > 2 {
            self.spreads = differences[1..].iter().map(|term| self.spread(term)).collect::<Result<_>>()?;
        }
        self.times.insert(0, time);
        self.times.truncate(differences.len());
        self.differences = differences;
        Ok(())
    }

    /// The forecast, once a value has been pushed.
    pub fn at(&self, time: f64) -> Result<Tensor> {
        let weights: Vec<f64> = (1..self.differences.len())
            .map(|order| self.times[..order].iter().map(|node| time - node).product())
            .collect();
        let mut sum = self.differences[0].clone();
        let degrees: Vec<usize> = (0..sum.dim(0)?).map(|row| self.degree(row, &weights)).collect();
        for (order, (term, &weight)) in (1..).zip(self.differences[1..].iter().zip(&weights)) {
            if degrees.iter().all(|&degree| degree >= order) {
                sum = add_scaled(&sum, weight, term)?;
            } else if degrees.iter().any(|&degree| degree >= order) {
                let by_row = degrees.iter().map(|&degree| if degree >= order { weight } else { 0.0 });
                sum = (sum + scale_rows(term, by_row)?)?;
            }
        }
        Ok(sum)
    }

    /// The degree whose last term is smallest. Ties go to the lower.
    fn degree(&self, row: usize, weights: &[f64]) -> usize {
        let sizes = self.spreads.iter().zip(weights).map(|(spread, weight)| spread[row] * weight.abs());
        (1..).zip(sizes).min_by(|a, b| a.1.total_cmp(&b.1)).map_or(weights.len(), |(degree, _)| degree)
    }

    fn spread(&self, term: &Tensor) -> Result<Vec<f64>> {
        let mut rows = term.reshape((term.dim(0)?, ()))?;
        if self.rule == DegreeRule::Deviation {
            rows = rows.broadcast_sub(&rows.mean_keepdim(1)?)?;
        }
        Ok(rows.sqr()?.mean(1)?.to_dtype(DType::F64)?.sqrt()?.to_vec1()?)
    }
}

pub(super) fn widened(x: &Tensor) -> Result<Tensor> {
    Ok(if x.dtype() == DType::F64 { x.clone() } else { x.to_dtype(DType::F32)? })
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::DegreeRule::{Deviation, Highest, RootMeanSquare};
    use super::*;

    const EVEN: [f64; 5] = [0.0, 1.0, 2.0, 3.0, 4.0];
    const UNEVEN: [f64; 5] = [0.0, 0.13, 0.2, 0.45, 0.5];

    /// The forecast of a feature that gives its rows at each time.
    fn forecast(
        (degree, rule): (usize, DegreeRule),
        nodes: &[f64],
        time: f64,
        feature: impl Fn(f64) -> Vec<Vec<f64>>,
    ) -> Vec<f64> {
        let mut history = History::new(degree, rule);
        for &node in nodes {
            history.push(node, &Tensor::new(feature(node), &Device::Cpu).unwrap()).unwrap();
        }
        history.at(time).unwrap().flatten_all().unwrap().to_vec1().unwrap()
    }

    fn polynomial(degree: usize, time: f64) -> Vec<f64> {
        let term =
            |element: usize, power: usize| ((element * 7 + power) as f64).cos() * time.powi(power as i32);
        (0..3).map(|element| (0..=degree).map(|power| term(element, power)).sum()).collect()
    }

    /// The weight of each node, newest first.
    fn weights(nodes: &[f64], time: f64) -> Vec<f64> {
        let one_hot = |at| vec![nodes.iter().rev().map(|&node| f64::from(node == at)).collect()];
        forecast((nodes.len() - 1, Highest), nodes, time, one_hot)
    }

    fn close(a: &[f64], b: &[f64]) -> bool {
        a.len() == b.len() && a.iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-9)
    }

    #[test]
    fn a_fixed_degree_reproduces_polynomials_up_to_it() {
        for (degree, actual) in (0..5).flat_map(|degree| (0..6).map(move |actual| (degree, actual))) {
            let found = forecast((degree, Highest), &UNEVEN, 0.8, |time| vec![polynomial(actual, time)]);
            assert_eq!(close(&found, &polynomial(actual, 0.8)), actual <= degree, "{degree}, {actual}");
        }
    }

    #[test]
    fn the_weights_are_lagranges() {
        assert!(close(&weights(&[0.0, 1.0], 2.0), &[2.0, -1.0]));
        assert!(close(&weights(&[0.0, 1.0, 2.0], 3.0), &[3.0, -3.0, 1.0]));
        assert!(close(&weights(&[0.0, 1.0, 2.0, 3.0], 4.0), &[4.0, -6.0, 4.0, -1.0]));
        assert!(close(&weights(&UNEVEN, 0.2), &[0.0, 0.0, 1.0, 0.0, 0.0]));
        let plain = weights(&UNEVEN, 0.7);
        let moved = |time: f64| 999.0 - 40.0 * time;
        assert!(close(&[plain.iter().sum()], &[1.0]));
        assert!(close(&weights(&UNEVEN.map(moved), moved(0.7)), &plain));
    }

    #[test]
    fn the_chosen_degree_is_exact_on_lower_polynomials() {
        for (rule, actual) in [(Deviation, 0), (Deviation, 2), (Deviation, 3), (RootMeanSquare, 3)] {
            let found = forecast((4, rule), &UNEVEN, 0.8, |time| vec![polynomial(actual, time)]);
            assert!(close(&found, &polynomial(actual, 0.8)), "{rule:?}, {actual}");
        }
    }

    /// Its differences of order `n` on [`EVEN`] are `±2ⁿ`, so the lowest degree suits it best.
    fn alternating(time: f64) -> f64 {
        (-1f64).powi(time as i32)
    }

    #[test]
    fn each_sample_chooses_its_own_degree() {
        let smooth = |time: f64| vec![(0.1 * time).exp(), 0.0];
        let rough = |time: f64| vec![alternating(time), 0.0];
        let alone = |setting, row: fn(f64) -> Vec<f64>| forecast(setting, &EVEN, 5.0, |time| vec![row(time)]);
        let together = forecast((4, Deviation), &EVEN, 5.0, |time| vec![smooth(time), rough(time)]);
        assert_eq!(together, [alone((4, Deviation), smooth), alone((4, Deviation), rough)].concat());
        assert_eq!(together, [alone((4, Highest), smooth), alone((1, Highest), rough)].concat());
    }

    #[test]
    fn a_deviation_is_blind_to_an_offset() {
        let feature = |time: f64| vec![vec![time + 9.0 * alternating(time), 9.0 * alternating(time)]];
        let at = |setting| forecast(setting, &EVEN, 5.0, feature);
        assert_eq!(at((2, Deviation)), at((2, Highest)));
        assert_eq!(at((2, RootMeanSquare)), at((1, Highest)));
    }

    #[test]
    fn at_a_fixed_degree_forecasts_add_up() {
        let at =
            |feature: fn(f64) -> f64| forecast((3, Highest), &UNEVEN, 0.8, |time| vec![vec![feature(time)]]);
        assert!(close(&[at(f64::exp)[0] + at(f64::tan)[0]], &at(|time| time.exp() + time.tan())));
    }
}
