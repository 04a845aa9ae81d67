//! Holding Hopper's loop to the Ampere loop on the same GPU.

use anyhow::{Result, ensure};
use dit_kernels::{DType, Device, Element, Method, Precision, bf16, f16};

use super::rig::{Rig, Size, TEXT};
use super::trial::Trial;

/// Wider heads take the Ampere loop on every GPU.
pub const WIDEST_ON_HOPPER: usize = 128;

pub fn epsilon(dtype: DType) -> f64 {
    if dtype == DType::F16 { f16::EPSILON.into() } else { bf16::EPSILON.into() }
}

/// The reference bounds the largest error. This bounds the mean, which shows a fault that is small but everywhere.
///
/// The loops round the same things in another order, so `found` may err twice as much as `other` does, and then the
/// two are at most three such errors apart. As `other` may be exact by luck, one rounding of the output is added,
/// which on average is under a quarter of the type's epsilon.
pub fn check_agreement(dtype: DType, exact: &[f64], found: &[f64], other: &[f64]) -> Result<()> {
    let (mut apart, mut allowed) = (0.0, 0.0);
    // Rows that were not chosen still hold NaN.
    for ((exact, found), other) in exact.iter().zip(found).zip(other).filter(|((_, it), _)| !it.is_nan()) {
        apart += (found - other).abs();
        allowed += 3.0 * (other - exact).abs() + epsilon(dtype) / 4.0 * exact.abs();
    }
    ensure!(
        apart <= allowed,
        "the outputs are {:.1} times as far apart as rounding explains",
        apart / allowed
    );
    Ok(())
}

/// A missing wait may show only on a busy GPU, at a size beyond the reference. So every row must agree with the other
/// loop's, and a second run with the first.
///
/// On noise, rounding the weights and the output moves a row by about a third of the type's epsilon. In 8 bits the loops
/// share their operands, and some weights fall to the other side of a step. The limits are several times what the
/// simulator shows, and one wrong tile of 64 among 8,000 keys moves a row by about 9%.
pub fn under_load<T: Element, D: Device>(rig: &Rig<D>, ampere: &D) -> Result<Option<f64>> {
    let Size { heads, grid } = rig.timed.unwrap_or(Size::CHECKED);
    let rounding = 3.0 * epsilon(T::DTYPE);
    for (name, method, dim, limit) in [
        ("dense", Method::dense(), 128, rounding),
        ("pisa", Method::pisa(0.25).with_block(128), 64, rounding),
        ("dense in int8", Method::dense().with_precision(Precision::Int8), 128, rounding + 0.01),
    ] {
        let trial = Trial { data: None, ..Trial::on_grid([1, heads], grid, [TEXT, 0], dim, method) };
        let mut layer = trial.layer::<T, D>(rig.device)?;
        let (found, other) = (layer.outcome()?.out, trial.layer::<T, D>(ampere)?.outcome()?.out);
        for (row, (found, other)) in found.values().chunks(dim).zip(other.values().chunks(dim)).enumerate() {
            let apart: f64 = found.iter().zip(other).map(|(found, other)| (found - other).abs()).sum();
            let share = apart / other.iter().map(|value| value.abs()).sum::<f64>();
            ensure!(
                share <= limit,
                "{name}: row {row} differs by {share:.4} between the loops, more than {limit:.4}"
            );
        }
        ensure!(layer.outcome()?.out == found, "{name}: two runs on the same inputs differ");
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::data::noise;

    #[test]
    fn loops_may_differ_by_rounding_but_not_by_a_bias() {
        let exact = Vec::from_iter((0..1000).map(|at| f64::from(noise(0, [0, 0, 0, at]))));
        let with_noise = |seed, gain: f64| {
            let value = |(at, exact)| gain * exact + 1e-3 * f64::from(noise(seed, [0, 0, 0, at]));
            Vec::from_iter(exact.iter().enumerate().map(value))
        };
        let agrees = |found: &[f64], other: &[f64]| check_agreement(DType::F16, &exact, found, other).is_ok();
        assert!(agrees(&with_noise(1, 1.0), &with_noise(2, 1.0)));
        assert!(!agrees(&with_noise(1, 1.004), &with_noise(2, 1.0)));
        assert!(!agrees(&with_noise(1, 1.0), &[f64::NAN; 1000]));
    }
}
