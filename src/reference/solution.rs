//! A reference result, and the check of a kernel's result against it.

use rayon::prelude::*;

use super::row::Arithmetic;
use super::tensor::Tensor;
use crate::element::DType;
use crate::methods::method::Precision;

/// Writes one query's output and returns its log-sum-exp, or `None` for a row that is not computed.
pub(super) type RowFn<'a> = Box<dyn Fn(usize, &mut [f64]) -> Option<f64> + Sync + 'a>;

/// Prepares a batch item's head for computing rows.
type HeadFn<'a> = Box<dyn Fn(Arithmetic, usize, usize) -> RowFn<'a> + Sync + 'a>;

/// How a result differs from the reference.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Mismatch(pub(super) String);

/// The f64 result of a [`Problem`](super::Problem). Rows that are not chosen hold 0, and are not compared.
pub struct Solution<'a> {
    o: Tensor,
    lse: Tensor,
    computed: Vec<bool>,
    /// Whether the method may multiply in 8 bits.
    bytes: bool,
    head: HeadFn<'a>,
}

fn evaluate(shape: [usize; 4], head: &HeadFn, arithmetic: Arithmetic) -> (Tensor, Tensor, Vec<bool>) {
    let [batch, heads, tokens, dim] = shape;
    let mut values = vec![0.0; shape.iter().product()];
    let mut sums: Vec<Option<f64>> = Vec::new();
    for (index, values) in values.chunks_mut((tokens * dim).max(1)).enumerate() {
        let row = head(arithmetic, index / heads, index % heads);
        sums.par_extend(values.par_chunks_mut(dim).enumerate().map(|(token, output)| row(token, output)));
    }
    let lse = Tensor {
        shape: [batch, heads, tokens, 1],
        values: sums.iter().map(|lse| lse.unwrap_or(0.0)).collect(),
    };
    (Tensor { shape, values }, lse, sums.iter().map(Option::is_some).collect())
}

impl<'a> Solution<'a> {
    pub(super) fn new(
        shape: [usize; 4],
        precision: Precision,
        head: impl Fn(Arithmetic, usize, usize) -> RowFn<'a> + Sync + 'a,
    ) -> Self {
        let head: HeadFn = Box::new(head);
        let (o, lse, computed) = evaluate(shape, &head, Arithmetic::Exact);
        Self { o, lse, computed, bytes: precision == Precision::Int8, head }
    }

    /// The output.
    pub fn o(&self) -> &Tensor {
        &self.o
    }

    /// The log-sum-exp.
    pub fn lse(&self) -> &Tensor {
        &self.lse
    }

    /// Σ|o − reference| / Σ|reference|. It is 0 if both are all zero, and NaN if the shapes differ.
    pub fn relative_l1(&self, o: &Tensor) -> f64 {
        if o.shape != self.o.shape {
            return f64::NAN;
        }
        let error: f64 =
            o.values.iter().zip(&self.o.values).map(|(found, exact)| (found - exact).abs()).sum();
        if error == 0.0 { 0.0 } else { error / self.o.values.iter().map(|exact| exact.abs()).sum::<f64>() }
    }

    /// Checks a result that was computed from inputs of type `dtype`.
    ///
    /// No element may be off by more than twice the largest error of plain attention in that type, plus one unit
    /// in the last place of the largest value, for rounding. A NaN on either side is a mismatch, and an infinity
    /// must be met exactly.
    ///
    /// For [`Precision::Int8`], plain attention also rounds its queries, keys, weights and values to 8 bits, and the
    /// factor is three: a kernel rounds other numbers, so that its largest error is another draw of the same noise.
    /// Its log-sum-exp may be off by a further half step of a weight, as its exponential is no finer than that.
    pub fn check(&self, dtype: DType, o: &Tensor, lse: Option<&Tensor>) -> Result<(), Mismatch> {
        // Over a few rows, one plain evaluation may be accurate by luck, so several are tried.
        let rows = self.computed.iter().filter(|&&computed| computed).count();
        let (mut o_error, mut lse_error) = (0.0f64, 0.0f64);
        for start in 0..(256 / rows.max(1)).clamp(1, 16) {
            let (plain_o, plain_lse, _) =
                evaluate(self.o.shape, &self.head, Arithmetic::Plain { dtype, start, bytes: self.bytes });
            o_error = o_error.max(largest(plain_o.values.iter().zip(&self.o.values).map(|(a, b)| a - b)));
            lse_error =
                lse_error.max(largest(plain_lse.values.iter().zip(&self.lse.values).map(|(a, b)| a - b)));
        }
        let (factor, half_step) = if self.bytes { (3.0, 0.5 / 255.0) } else { (2.0, 0.0) };
        // A tail can overshoot the largest number of the type, where kernels stop.
        let limit: f64 = if dtype == DType::F16 { half::f16::MAX.into() } else { f64::INFINITY };
        let within = |&value: &f64| if value.is_finite() { value.clamp(-limit, limit) } else { value };
        let exact = Tensor { shape: self.o.shape, values: self.o.values.iter().map(within).collect() };
        self.compare("o", o, &exact, factor * o_error + last_place(dtype, &self.o))?;
        // The logarithm of a sum near 1 is only as exact as that sum, however small it is itself.
        // GPUs, which take only 16 bits, may be two units off in each of exp2 and log2.
        let units = if dtype == DType::F32 { 1.0 } else { 4.0 };
        let lse_rounding = units * last_place(DType::F32, &self.lse).max(f32::EPSILON.into());
        lse.map_or(Ok(()), |lse| {
            self.compare("lse", lse, &self.lse, factor * lse_error + lse_rounding + half_step)
        })
    }

    fn compare(&self, name: &str, found: &Tensor, exact: &Tensor, bound: f64) -> Result<(), Mismatch> {
        if found.shape != exact.shape {
            return Err(Mismatch(format!("{name} has shape {:?}, expected {:?}", found.shape, exact.shape)));
        }
        let [_, heads, tokens, channels] = exact.shape;
        for (index, (found, exact)) in found.values.iter().zip(&exact.values).enumerate() {
            let (row, close) = (index / channels, found == exact || (found - exact).abs() <= bound);
            if self.computed[row] && !close {
                let place = [row / tokens / heads, row / tokens % heads, row % tokens, index % channels];
                return Err(Mismatch(format!("{name}{place:?} is {found}, expected {exact} ± {bound:.2e}")));
            }
        }
        Ok(())
    }
}

/// The largest finite magnitude. Where plain attention overflows, that earns a kernel no allowance.
fn largest(values: impl Iterator<Item = f64>) -> f64 {
    values.map(f64::abs).filter(|value| value.is_finite()).fold(0.0, f64::max)
}

fn last_place(dtype: DType, tensor: &Tensor) -> f64 {
    let (epsilon, smallest_normal) = match dtype {
        DType::F16 => (half::f16::EPSILON.into(), half::f16::MIN_POSITIVE.into()),
        DType::BF16 => (half::bf16::EPSILON.into(), half::bf16::MIN_POSITIVE.into()),
        _ => (f64::from(f32::EPSILON), f64::from(f32::MIN_POSITIVE)),
    };
    epsilon * largest(tensor.values.iter().copied()).max(smallest_normal)
}
