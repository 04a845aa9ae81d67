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
    // This keeps the compiler from vectorising a caller's loop across its iterations, which it would do by transposing
    // eight of these at a time, at several times the cost of the arithmetic.
    #[cfg(all(any(target_arch = "x86_64", target_arch = "aarch64"), not(miri)))]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("", options(nomem, nostack, preserves_flags));
    }
    eight
}

/// The sum of the lanes, in three steps and not seven.
#[inline(always)]
pub(crate) fn sum(eight: Eight) -> f32 {
    // If the compiler sees these steps, it narrows the loop that made the lanes to two at a time.
    let [a, b, c, d, e, f, g, h] = std::hint::black_box(eight);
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

/// The orthonormal Hadamard transform of a power of two of channels, at least 8, each first multiplied by `gain(channel)`.
#[inline(always)]
pub(crate) fn hadamard(rows: &mut [Eight], gain: impl Fn(usize) -> f32) {
    let norm = (rows.len() as f32).sqrt().recip();
    for (first, rows) in (0..).step_by(8).zip(rows.as_chunks_mut::<8>().0) {
        let mut scaled = *rows;
        for index in 0..8 {
            let gain = gain(first + index) * norm;
            scaled[index] = each(|lane| scaled[index][lane] * gain);
        }
        *rows = butterflies(scaled);
    }
    let mut span = 8;
    while span < rows.len() {
        span *= match rows.len() / span {
            2 => pass::<2>(rows, span),
            4 => pass::<4>(rows, span),
            _ => pass::<8>(rows, span),
        };
    }
}

/// Transforms every `N` rows that are `span` apart, in registers. Returns `N`.
#[inline(always)]
fn pass<const N: usize>(rows: &mut [Eight], span: usize) -> usize {
    for rows in rows.chunks_exact_mut(N * span) {
        for offset in 0..span {
            let mut held = [[0.0; 8]; N];
            for index in 0..N {
                held[index] = rows[index * span + offset];
            }
            held = butterflies(held);
            for index in 0..N {
                rows[index * span + offset] = held[index];
            }
        }
    }
    N
}

#[inline(always)]
fn butterflies<const N: usize>(rows: [Eight; N]) -> [Eight; N] {
    #[inline(always)]
    fn stage<const N: usize, const SPAN: usize>(from: [Eight; N]) -> [Eight; N] {
        let mut to = from;
        for index in 0..if SPAN < N { N } else { 0 } {
            let (low, high) = (from[index & !SPAN], from[(index | SPAN) % N]);
            to[index] = if index & SPAN == 0 {
                each(|lane| low[lane] + high[lane])
            } else {
                each(|lane| low[lane] - high[lane])
            };
        }
        to
    }
    stage::<N, 4>(stage::<N, 2>(stage::<N, 1>(rows)))
}
