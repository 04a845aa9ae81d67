//! Eight rows side by side, for plain code that [`Kernels::vectorised`](super::Kernels::vectorised) compiles.
//!
//! With a row in each lane, a sum or a maximum over channels needs no reduction across lanes.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

/// One channel of eight rows.
pub(crate) type Eight = [f32; 8];

#[inline(always)]
pub(crate) fn each(of: impl Fn(usize) -> f32) -> Eight {
    let mut eight = [0.0; 8];
    for lane in 0..8 {
        eight[lane] = of(lane);
    }
    eight
}

/// The sum of the lanes, in three steps and not seven.
#[inline(always)]
pub(crate) fn sum([a, b, c, d, e, f, g, h]: Eight) -> f32 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}

/// Σ rows · factors over an even number of channels.
#[inline(always)]
pub(crate) fn dot(rows: &[Eight], factors: &[f32]) -> Eight {
    let [mut even, mut odd] = [[0.0; 8]; 2];
    for (&[a, b], &[factor_a, factor_b]) in rows.as_chunks::<2>().0.iter().zip(factors.as_chunks::<2>().0) {
        even = each(|lane| even[lane] + a[lane] * factor_a);
        odd = each(|lane| odd[lane] + b[lane] * factor_b);
    }
    each(|lane| even[lane] + odd[lane])
}

/// The larger magnitude, or NaN if either is: magnitudes are ordered as their bits are.
#[inline(always)]
pub(crate) fn larger(peaks: Eight, values: Eight) -> Eight {
    each(|lane| f32::from_bits(values[lane].abs().to_bits().max(peaks[lane].to_bits())))
}

#[inline(always)]
pub(crate) fn peak(rows: &[Eight]) -> Eight {
    let mut peaks = [0.0; 8];
    for &values in rows {
        peaks = larger(peaks, values);
    }
    peaks
}

/// The orthonormal Hadamard transform of a power of two of channels, at least 4.
#[inline(always)]
pub(crate) fn hadamard(rows: &mut [Eight]) {
    #[inline(always)]
    fn butterfly(a: Eight, b: Eight) -> [Eight; 2] {
        [each(|lane| a[lane] + b[lane]), each(|lane| a[lane] - b[lane])]
    }
    let norm = (rows.len() as f32).sqrt().recip();
    for four in rows.as_chunks_mut::<4>().0 {
        let scaled = |index: usize| each(|lane| four[index][lane] * norm);
        let ([a, b], [c, d]) = (butterfly(scaled(0), scaled(1)), butterfly(scaled(2), scaled(3)));
        ([four[0], four[2]], [four[1], four[3]]) = (butterfly(a, c), butterfly(b, d));
    }
    let mut span = 4;
    while span < rows.len() {
        for pairs in rows.chunks_exact_mut(2 * span) {
            let (low, high) = pairs.split_at_mut(span);
            for (low, high) in low.iter_mut().zip(high) {
                [*low, *high] = butterfly(*low, *high);
            }
        }
        span *= 2;
    }
}
