//! One row of attention, in f64 or as a plain implementation would compute it in a narrower type.

use half::{bf16, f16};

use super::bytes::Bytes;
use crate::element::DType;

#[derive(Debug, Clone, Copy)]
pub(super) enum Arithmetic {
    Exact,
    /// Sums in f32, one term after another, with every intermediate tensor stored in `dtype`.
    Plain {
        dtype: DType,
        /// Where sums start. Any start is as plain as another, but rounds differently.
        start: usize,
        /// Whether the products are those of [`Bytes`].
        bytes: bool,
    },
}

impl Arithmetic {
    /// A value as it would be kept in a tensor.
    pub fn stored(self, value: f64) -> f64 {
        match self {
            Self::Exact => value,
            Self::Plain { dtype: DType::F16, .. } => f16::from_f32(value as f32).into(),
            Self::Plain { dtype: DType::BF16, .. } => bf16::from_f32(value as f32).into(),
            Self::Plain { .. } => self.summed(value),
        }
    }

    /// A value as it would be kept in an accumulator.
    fn summed(self, value: f64) -> f64 {
        if let Self::Exact = self { value } else { f64::from(value as f32) }
    }

    fn dot(self, a: &[f64], b: &[f64]) -> f64 {
        match self {
            Self::Exact => dot(a, b),
            Self::Plain { start, .. } => {
                let start = start % a.len();
                (start..a.len()).chain(0..start).map(|i| a[i] as f32 * b[i] as f32).sum::<f32>().into()
            }
        }
    }

    fn add_scaled(self, sum: &mut [f64], weight: f64, row: &[f64]) {
        let pairs = sum.iter_mut().zip(row);
        match self {
            Self::Exact => pairs.for_each(|(sum, value)| *sum += weight * value),
            Self::Plain { .. } => {
                pairs.for_each(|(sum, &value)| *sum = (*sum as f32 + weight as f32 * value as f32).into());
            }
        }
    }
}

pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Eight running sums, only so that whole captures can be checked in seconds.
    let ((a, a_rest), (b, b_rest), mut sums) = (a.as_chunks::<8>(), b.as_chunks::<8>(), [0.0; 8]);
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|i| sums[i] + a[i] * b[i]);
    }
    a_rest.iter().zip(b_rest).map(|(a, b)| a * b).chain(sums).sum()
}

pub(super) fn mean<'a>(rows: impl ExactSizeIterator<Item = &'a [f64]>, dim: usize) -> Vec<f64> {
    let (count, mut sum) = (rows.len().max(1) as f64, vec![0.0; dim]);
    rows.for_each(|row| sum.iter_mut().zip(row).for_each(|(sum, value)| *sum += value));
    sum.into_iter().map(|sum| sum / count).collect()
}

/// What stands in for a group of keys.
pub(super) struct Centroid {
    pub key: Vec<f64>,
    pub value: Vec<f64>,
    pub bias: f64,
}

/// A key and its value, or a centroid whose `bias` on the logit makes it stand for many.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub key: &'a [f64],
    pub value: &'a [f64],
    pub bias: f64,
}

impl Term<'_> {
    /// Whether it is a masked key, or a centroid of none but such.
    pub fn is_masked(&self) -> bool {
        self.bias == f64::NEG_INFINITY
    }
}

pub(super) fn unmasked<'a>(terms: &[Term<'a>]) -> Vec<Term<'a>> {
    terms.iter().copied().filter(|term| !term.is_masked()).collect()
}

/// The logarithm of the total weight that their biases give `terms`.
pub(super) fn log_weight(terms: &[Term]) -> f64 {
    let largest = terms.iter().map(|term| term.bias).fold(f64::MIN, f64::max);
    largest + terms.iter().map(|term| (term.bias - largest).exp()).sum::<f64>().ln()
}

/// The first-order term of a tail: the last `terms` terms are centroids, and `matrix` is H over the number of keys.
#[derive(Clone, Copy)]
pub(super) struct FirstOrder<'a> {
    pub terms: usize,
    pub matrix: &'a [Vec<f64>],
}

/// Writes a query's output over `terms`, and returns its log-sum-exp.
pub(super) fn attend(
    arithmetic: Arithmetic,
    query: &[f64],
    scale: f64,
    terms: &[Term],
    first_order: Option<FirstOrder>,
    output: &mut [f64],
) -> f64 {
    let stored = |value| arithmetic.stored(value);
    output.fill(0.0);
    let first_order =
        first_order.map(|it| FirstOrder { terms: unmasked(&terms[terms.len() - it.terms..]).len(), ..it });
    let terms = &unmasked(terms);
    let bytes = match arithmetic {
        Arithmetic::Plain { start, bytes: true, .. } => Some(Bytes::new(start, query, terms)),
        _ => None,
    };
    let terms = &bytes.as_ref().map_or_else(|| terms.clone(), |bytes| bytes.terms(terms));
    let rounded_query = bytes.as_ref().map_or(query, |bytes| &bytes.query);
    let logit = |term: &Term| {
        arithmetic.summed(stored(stored(arithmetic.dot(rounded_query, term.key)) * scale) + term.bias)
    };
    let logits: Vec<f64> = terms.iter().map(logit).collect();
    if logits.iter().all(|&logit| logit == f64::NEG_INFINITY) {
        return f64::NEG_INFINITY;
    }
    let max = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let mass = |logit: &f64| arithmetic.summed(arithmetic.summed(logit - max).exp());
    let masses: Vec<f64> = logits.iter().map(mass).collect();
    let total = masses.iter().fold(0.0, |total, mass| arithmetic.summed(total + mass));
    let weights = bytes.as_ref().map(|bytes| bytes.weights(&masses));
    for (term, mass) in terms.iter().zip(weights.as_ref().unwrap_or(&masses)) {
        arithmetic.add_scaled(output, stored(mass / total), term.value);
    }
    if let Some(first_order) = first_order.filter(|first_order| first_order.terms > 0) {
        let share = stored(masses[terms.len() - first_order.terms..].iter().sum::<f64>() / total);
        let mut product = vec![0.0; output.len()];
        for (&channel, row) in query.iter().zip(first_order.matrix) {
            arithmetic.add_scaled(&mut product, channel, row);
        }
        for (output, product) in output.iter_mut().zip(product) {
            *output = stored(*output) + stored(share * stored(scale * stored(product)));
        }
    }
    output.iter_mut().for_each(|value| *value = stored(*value));
    arithmetic.summed(max + arithmetic.summed(total.ln()))
}
