//! The three f32 micro-kernels.
//!
//! All work on a *strip*: a matrix stored as rows of `lanes` values, one lane per query. Keys and values are
//! broadcast from ordinary rows, named by a list of indices. So the softmax needs no reduction across lanes, any
//! set of keys makes a full tile with no mask, and a key that is not listed is never read.
//!
//! ```text
//! logits:        scores[i][lane]  = bias(rows[i]) + Σ_c keys[rows[i]][c] · queries[c][lane]
//! exponentiate:  scores[i][lane]  = 2^((scores[i][lane] − max[lane]) · factor)
//! accumulate:    output[c][lane]  = output[c][lane] · decay[lane] + Σ_i values[rows[i]][c] · scores[i][lane]
//! ```

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use super::exponential::Exponential;
use super::integer::IntegerKernels;
use super::narrow::NarrowKernels;
use super::vector::Vector;

/// The widest strip of any instruction set.
pub(crate) const MAX_LANES: usize = 32;

/// One value per lane; those past a strip's width are unused.
pub(crate) type Lanes = [f32; MAX_LANES];

/// Rows of `width` values, `stride` apart.
#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
    pub data: &'a [f32],
    pub stride: usize,
    pub width: usize,
}

impl Matrix<'_> {
    fn holds(&self, rows: &[u32], extra_columns: usize) -> bool {
        let last = rows.iter().fold(0, |last, &row| row.max(last)) as usize;
        rows.is_empty() || last * self.stride + self.width + extra_columns <= self.data.len()
    }
}

type Logits = unsafe fn(Matrix, [&[u32]; 2], &[f32], &mut [f32], &mut Lanes);
type Exponentiate = unsafe fn(&mut [f32], &Lanes, f32) -> Lanes;
type Accumulate = unsafe fn(Matrix, &[u32], &[f32], &Lanes, &mut [f32]);

/// The micro-kernels of one instruction set. Holding a reference is the evidence that the processor has it.
#[derive(Debug)]
pub(crate) struct Kernels {
    pub name: &'static str,
    /// Queries per strip: 8, 16 or 32.
    pub lanes: usize,
    /// Products of 8-bit integers, on strips as wide.
    pub int8: &'static NarrowKernels,
    /// Products of bf16, where the processor has them.
    pub bf16: Option<&'static NarrowKernels>,
    pub(super) integer: &'static IntegerKernels,
    pub(super) logits: Logits,
    pub(super) exponentiate: Exponentiate,
    pub(super) accumulate: Accumulate,
}

impl Kernels {
    /// With F16C. AVX-512F implies both.
    #[cfg(target_arch = "x86_64")]
    pub(super) fn has_avx2(&self) -> bool {
        self.name.starts_with("avx")
    }

    /// Runs plain code with this instruction set at the compiler's disposal, as far as it is `#[inline(always)]`.
    #[inline(always)]
    pub fn vectorised<R>(&self, work: impl FnOnce() -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2() {
            #[target_feature(enable = "avx2,f16c")]
            fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: `self` is evidence of AVX2 and F16C.
            return unsafe { with_avx2(work) };
        }
        work()
    }

    /// Also raises `max` to the largest score of each lane. A key's bias is the value after its row.
    pub fn logits(&self, keys: Matrix, rows: &[u32], queries: &[f32], scores: &mut [f32], max: &mut Lanes) {
        self.logits_before(keys, [rows, &[]], queries, scores, max);
    }

    /// As [`Self::logits`] on `rows`, while fetching whole `upcoming` rows into the cache: up to a third as many.
    pub fn logits_before(
        &self,
        keys: Matrix,
        [rows, upcoming]: [&[u32]; 2],
        queries: &[f32],
        scores: &mut [f32],
        max: &mut Lanes,
    ) {
        assert!(keys.holds(rows, 1) && keys.width.is_multiple_of(8));
        assert!(queries.len() >= keys.width * self.lanes && scores.len() >= rows.len() * self.lanes);
        // SAFETY: `self` is evidence of the instruction set, and the sizes were asserted above.
        unsafe { (self.logits)(keys, [rows, upcoming], queries, scores, max) }
    }

    /// Returns each lane's sum. No score may exceed `max`; a result below 2⁻¹²⁶ may be 0, and NaN stays NaN.
    pub fn exponentiate(&self, scores: &mut [f32], max: &Lanes, factor: f32) -> Lanes {
        // SAFETY: `self` is evidence of the instruction set; the kernel walks whole rows of `scores` only.
        unsafe { (self.exponentiate)(scores, max, factor) }
    }

    pub fn accumulate(
        &self,
        values: Matrix,
        rows: &[u32],
        scores: &[f32],
        decay: &Lanes,
        output: &mut [f32],
    ) {
        assert!(values.holds(rows, 0) && values.width.is_multiple_of(8));
        assert!(scores.len() >= rows.len() * self.lanes && output.len() >= values.width * self.lanes);
        // SAFETY: `self` is evidence of the instruction set, and the sizes were asserted above.
        unsafe { (self.accumulate)(values, rows, scores, decay, output) }
    }
}

/// The [`Kernels`] for strips of `$count` vectors. Hand them out only after detecting the features.
macro_rules! compile_kernels {
    ($name:literal, $vector:ty, $count:literal, $integer:expr, $int8:expr $(, #[$features:meta])?) => {{
        use $crate::cpu::simd::kernels::{self, Lanes, Matrix};
        $(#[$features])?
        unsafe fn logits(keys: Matrix, rows: [&[u32]; 2], queries: &[f32], scores: &mut [f32], max: &mut Lanes) {
            // SAFETY: checked by `Kernels::logits_before`, the only caller.
            unsafe { kernels::logits::<$vector, $count>(keys, rows, queries, scores, max) }
        }
        $(#[$features])?
        unsafe fn exponentiate(scores: &mut [f32], max: &Lanes, factor: f32) -> Lanes {
            // SAFETY: checked by `Kernels::exponentiate`, the only caller.
            unsafe { kernels::exponentiate::<$vector, $count>(scores, max, factor) }
        }
        $(#[$features])?
        unsafe fn accumulate(values: Matrix, rows: &[u32], scores: &[f32], decay: &Lanes, output: &mut [f32]) {
            // SAFETY: checked by `Kernels::accumulate`, the only caller.
            unsafe { kernels::accumulate::<$vector, $count>(values, rows, scores, decay, output) }
        }
        const LANES: usize = $count * <$vector as $crate::cpu::simd::vector::Vector>::LANES;
        const { assert!(LANES <= kernels::MAX_LANES) };
        Kernels { name: $name, lanes: LANES, int8: $int8, bf16: None, integer: $integer, logits, exponentiate, accumulate }
    }};
}
pub(super) use compile_kernels;

/// `sums[m] += scalars[m] · row`, for the `N` vectors of a strip's row. Six by two of them fill AVX2's registers.
///
/// # Safety
/// `V`'s instruction set, a whole row at `row`, and a value at each of `scalars` plus `offset`.
#[inline(always)]
unsafe fn add_outer_product<V: Vector, const N: usize, const M: usize>(
    sums: &mut [[V; N]; M],
    scalars: &[*const f32; M],
    offset: usize,
    row: *const f32,
) {
    // SAFETY: the caller's duties cover every read.
    unsafe {
        let mut vectors = [V::splat(0.0); N];
        for n in 0..N {
            vectors[n] = V::load(row.add(n * V::LANES));
        }
        for m in 0..M {
            let scalar = V::splat(*scalars[m].add(offset));
            for n in 0..N {
                sums[m][n] = scalar.mul_add(vectors[n], sums[m][n]);
            }
        }
    }
}

/// # Safety
/// `V`'s instruction set and the sizes that [`Kernels::logits_before`] asserts.
#[inline(always)]
pub(super) unsafe fn logits<V: Vector, const N: usize>(
    keys: Matrix,
    [rows, upcoming]: [&[u32]; 2],
    queries: &[f32],
    scores: &mut [f32],
    max: &mut Lanes,
) {
    let mut done = 0;
    // SAFETY: each step takes no more rows than are left, and the caller vouches for the rest.
    unsafe {
        while done < rows.len() {
            let (rows, scores) = (&rows[done..], scores.as_mut_ptr().add(done * N * V::LANES));
            let mut fetch = [keys.data.as_ptr(); 2];
            for i in 0..2 {
                let row = *upcoming.get(done / 3 + i).unwrap_or(&rows[0]);
                fetch[i] = fetch[i].wrapping_add(row as usize * keys.stride);
            }
            done += match rows.len() {
                6.. => logits_of::<V, N, 6>(keys, rows, fetch, queries, scores, max),
                4.. => logits_of::<V, N, 4>(keys, rows, fetch, queries, scores, max),
                2.. => logits_of::<V, N, 2>(keys, rows, fetch, queries, scores, max),
                _ => logits_of::<V, N, 1>(keys, rows, fetch, queries, scores, max),
            };
        }
    }
}

/// Scores the first `M` rows, and returns `M`.
#[inline(always)]
unsafe fn logits_of<V: Vector, const N: usize, const M: usize>(
    keys: Matrix,
    rows: &[u32],
    fetch: [*const f32; 2],
    queries: &[f32],
    scores: *mut f32,
    max: &mut Lanes,
) -> usize {
    // SAFETY: `Kernels::logits_before` asserted that the rows, their biases, the queries and the scores are in bounds,
    // and that the width is a multiple of 8.
    unsafe {
        let mut key = [keys.data.as_ptr(); M];
        let mut sums = [[V::splat(0.0); N]; M];
        for m in 0..M {
            key[m] = key[m].add(rows[m] as usize * keys.stride);
        }
        let mut channel = 0;
        while channel < keys.width {
            // A cache line per eight channels covers a key and its value. Spread out like this, they stall nothing.
            for i in 0..2 {
                V::prefetch(fetch[i].wrapping_add(2 * channel));
            }
            for step in 0..8 {
                let row = queries.as_ptr().add((channel + step) * N * V::LANES);
                add_outer_product(&mut sums, &key, channel + step, row);
            }
            channel += 8;
        }
        for i in 0..2 {
            V::prefetch(fetch[i].wrapping_add(2 * channel));
        }
        for n in 0..N {
            let max = max.as_mut_ptr().add(n * V::LANES);
            let mut largest = V::load(max);
            for m in 0..M {
                // Added last: as the start of the sum, a bias would coarsen every rounding in it.
                let score = sums[m][n].add(V::splat(*key[m].add(keys.width)));
                score.store(scores.add((m * N + n) * V::LANES));
                largest = score.max(largest);
            }
            largest.store(max);
        }
    }
    M
}

/// # Safety
/// `V`'s instruction set.
#[inline(always)]
pub(super) unsafe fn exponentiate<V: Vector, const N: usize>(
    scores: &mut [f32],
    max: &Lanes,
    factor: f32,
) -> Lanes {
    let mut sums = [0.0; MAX_LANES];
    // SAFETY: `chunks_exact_mut` yields whole rows, and `compile_kernels` asserts that a row fits `Lanes`.
    unsafe {
        let exponential = Exponential::<V>::new(factor);
        for n in 0..N {
            let (max, mut sum) = (V::load(max.as_ptr().add(n * V::LANES)), V::splat(0.0));
            for row in scores.chunks_exact_mut(N * V::LANES) {
                let score = row.as_mut_ptr().add(n * V::LANES);
                // Subtracting before scaling keeps large logits exact.
                let weight = exponential.precise(V::load(score).sub(max));
                weight.store(score);
                sum = sum.add(weight);
            }
            sum.store(sums.as_mut_ptr().add(n * V::LANES));
        }
    }
    sums
}

/// # Safety
/// `V`'s instruction set and the sizes that [`Kernels::accumulate`] asserts.
#[inline(always)]
pub(super) unsafe fn accumulate<V: Vector, const N: usize>(
    values: Matrix,
    rows: &[u32],
    scores: &[f32],
    decay: &Lanes,
    output: &mut [f32],
) {
    let mut channel = 0;
    // SAFETY: an even width divides into these steps exactly, and the caller vouches for the rest.
    unsafe {
        while channel < values.width {
            // Two channels alone cannot keep the FMA units busy, so eight are done as four and four.
            channel += match values.width - channel {
                4 | 8 => accumulate_from::<V, N, 4>(values, channel, rows, scores, decay, output),
                _ => accumulate_from::<V, N, 6>(values, channel, rows, scores, decay, output),
            };
        }
    }
}

/// Accumulates `M` channels, and returns `M`.
#[inline(always)]
unsafe fn accumulate_from<V: Vector, const N: usize, const M: usize>(
    values: Matrix,
    channel: usize,
    rows: &[u32],
    scores: &[f32],
    decay: &Lanes,
    output: &mut [f32],
) -> usize {
    // SAFETY: `Kernels::accumulate` asserted that the rows, the scores and the output are in bounds, and
    // `accumulate` leaves at least `M` channels.
    unsafe {
        let mut columns = [values.data.as_ptr(); M];
        for m in 0..M {
            columns[m] = columns[m].wrapping_add(channel + m);
        }
        // Summing a tile from zero, and only then into the total, keeps rounding from growing with the length.
        let mut sums = [[V::splat(0.0); N]; M];
        let (fours, rest) = rows.as_chunks::<4>();
        let mut weights = scores.as_ptr();
        for four in fours {
            for step in 0..4 {
                add_outer_product(&mut sums, &columns, four[step] as usize * values.stride, weights);
                weights = weights.add(N * V::LANES);
            }
        }
        for &row in rest {
            add_outer_product(&mut sums, &columns, row as usize * values.stride, weights);
            weights = weights.add(N * V::LANES);
        }
        for n in 0..N {
            let decay = V::load(decay.as_ptr().add(n * V::LANES));
            for m in 0..M {
                let total = output.as_mut_ptr().add(((channel + m) * N + n) * V::LANES);
                V::load(total).mul_add(decay, sums[m][n]).store(total);
            }
        }
    }
    M
}
