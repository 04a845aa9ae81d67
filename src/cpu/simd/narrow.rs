//! One step of the online softmax on dot products of 8-bit integers or of bf16.
//!
//! The layout is that of the f32 [`kernels`](super::kernels), with 32-bit words of narrow numbers in place of f32:
//! a strip of queries along the lanes, and words broadcast from a [`Panel`].
//!
//! ```text
//! scores[i][lane]   = (Σ keys[i] · queries[lane]) · key scale[i] · query scale[lane] + bias[i]
//! weights[i][lane]  = 2^((scores[i][lane] − top[lane]) · factor), rounded;  top is the step's largest score
//! output[c][lane]  += gain[lane] · Σ_i values[i][c] · weights[i][lane];     gain = 2^((top − max) · factor)
//! ```
//!
//! Sums of integers are exact on every instruction set.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use super::exponential::{Exponential, ROUGH, times};
use super::kernels::{Lanes, MAX_LANES, Matrix};
use super::panel::{PANEL_ROWS, Panel};
use super::vector::Vector;

/// How far a score may exceed the running maximum, in powers of two, before the outputs are rescaled.
const SLACK: f32 = 4.0;

/// What a 32-bit word holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Word {
    /// Four 8-bit integers.
    Bytes,
    /// Two bf16.
    Bf16,
}

impl Word {
    pub const fn depth(self) -> usize {
        if let Self::Bytes = self { 4 } else { 2 }
    }
}

/// A dot-product instruction.
pub(super) trait Product {
    type Vector: Vector;
    const WORD: Word;
    /// The rows or channels that are summed side by side: 4 or 8, as the registers allow.
    const TILE: usize;
    /// Whether a strip's bytes are signed, so that weights are stored less 128. Otherwise queries are stored plus 128.
    const SIGNED: bool = false;
    /// Whether two neighbouring products must sum to an i16. Two neighbouring weights then share the range of one
    /// byte, and so must two neighbouring bytes of a key.
    const SATURATES: bool = false;

    /// Adds the dot product of two words to each lane's sum, which is an i32 for integers.
    ///
    /// # Safety
    /// The instruction set.
    unsafe fn dot(sum: Self::Vector, strip: Self::Vector, panel: Self::Vector) -> Self::Vector;
}

/// The running softmax of one strip.
#[derive(Clone, Copy)]
pub(crate) struct Running {
    /// The score that has a weight of 1. No score so far is much larger.
    pub max: Lanes,
    pub sum: Lanes,
    /// The weighted sum of [`RowTerms::along_mean`](super::RowTerms::along_mean).
    pub along_mean: Lanes,
}

impl Running {
    /// Finite, so that a row whose scores are all −∞ subtracts no infinity from another.
    pub const EMPTY: Self =
        Self { max: [f32::MIN; MAX_LANES], sum: [0.0; MAX_LANES], along_mean: [0.0; MAX_LANES] };
}

/// A strip's operands and results.
pub(crate) struct Strip<'a> {
    /// `[word][lane]`.
    pub queries: &'a [f32],
    /// What a unit of each query's bytes is worth.
    pub scales: &'a Lanes,
    /// What turns a score into a power of two.
    pub factor: f32,
    pub running: &'a mut Running,
    pub outputs: &'a mut [f32],
    /// Room for a panel's scores.
    pub scores: &'a mut [f32],
}

/// The step for one [`Product`]. Holding a reference is the evidence that the processor has its instruction.
#[derive(Debug)]
pub(crate) struct NarrowKernels {
    pub(super) word: Word,
    /// See [`Product::SIGNED`].
    pub signed: bool,
    /// See [`Product::SATURATES`].
    pub saturates: bool,
    pub(super) lanes: usize,
    /// Roughly how many times as fast as the f32 kernels it is, on wide heads.
    pub speed: f32,
    pub(super) stage: unsafe fn(&mut Panel, [Matrix; 2], &[u32]),
    pub(super) step: unsafe fn(&Panel, &[f32], Strip),
    pub(super) score: unsafe fn(&Panel, &[f32], Strip),
}

impl NarrowKernels {
    /// Turns a strip of f32 that hold values of bf16 into one of words.
    pub fn pair_channels(&self, strip: &[f32], words: &mut [f32]) {
        for (words, two) in words.chunks_exact_mut(self.lanes).zip(strip.chunks_exact(2 * self.lanes)) {
            for ((word, low), high) in words.iter_mut().zip(two).zip(&two[self.lanes..]) {
                *word = f32::from_bits(low.to_bits() >> 16 | high.to_bits() & 0xffff_0000);
            }
        }
    }

    /// Copies 1 to [`PANEL_ROWS`] rows of packed keys and values into `panel`.
    pub fn stage<'a>(&'a self, panel: &'a mut Panel, packed: [Matrix<'a>; 2], rows: &[u32]) -> Staged<'a> {
        assert!((1..=PANEL_ROWS).contains(&rows.len()) && panel.dim.is_multiple_of(8));
        // SAFETY: `self` is evidence of the instruction set, and staging checks its indices.
        unsafe { (self.stage)(panel, packed, rows) };
        Staged {
            kernels: self,
            panel,
            keys: if self.word == Word::Bytes { packed[0].data } else { &panel.keys },
        }
    }
}

/// A panel, and the kernels whose words it holds.
pub(crate) struct Staged<'a> {
    kernels: &'a NarrowKernels,
    panel: &'a Panel,
    /// What the panel's offsets point into.
    keys: &'a [f32],
}

impl Staged<'_> {
    /// Takes the panel's rows into a strip's softmax.
    pub fn attend(&self, strip: Strip) {
        self.check(&strip);
        // SAFETY: the kernels are evidence of the instruction set and staged the panel; `check` asserted the sizes.
        unsafe { (self.kernels.step)(self.panel, self.keys, strip) }
    }

    /// Only writes the strip's scores.
    pub fn score(&self, strip: Strip) {
        self.check(&strip);
        // SAFETY: as in `attend`.
        unsafe { (self.kernels.score)(self.panel, self.keys, strip) }
    }

    fn check(&self, strip: &Strip) {
        let (NarrowKernels { word, lanes, .. }, dim) = (self.kernels, self.panel.dim);
        assert!(strip.queries.len() >= dim / word.depth() * lanes && strip.outputs.len() >= dim * lanes);
        assert!(strip.scores.len() >= PANEL_ROWS * lanes);
    }
}

/// The [`NarrowKernels`] for strips of `$count` vectors. Hand them out only after detecting the features.
macro_rules! compile_narrow {
    ($product:ty, $count:literal, $speed:literal $(, #[$features:meta])?) => {{
        use $crate::cpu::simd::narrow::{self, NarrowKernels, Product, Strip};
        use $crate::cpu::simd::{Matrix, Panel};
        $(#[$features])?
        unsafe fn stage(panel: &mut Panel, packed: [Matrix; 2], rows: &[u32]) {
            // SAFETY: checked by `NarrowKernels::stage`, the only caller.
            unsafe { panel.stage::<$product>(packed, rows) }
        }
        $(#[$features])?
        unsafe fn step(panel: &Panel, keys: &[f32], strip: Strip) {
            // SAFETY: checked by `Staged::attend`, the only caller.
            unsafe { narrow::step::<$product, $count, { <$product>::TILE }>(panel, keys, strip) }
        }
        $(#[$features])?
        unsafe fn score(panel: &Panel, keys: &[f32], mut strip: Strip) {
            // SAFETY: checked by `Staged::score`, the only caller.
            unsafe { narrow::score::<$product, $count, { <$product>::TILE }>(panel, keys, &mut strip) };
        }
        let lanes = $count * <<$product as Product>::Vector as $crate::cpu::simd::vector::Vector>::LANES;
        let (word, signed, saturates) = (<$product>::WORD, <$product>::SIGNED, <$product>::SATURATES);
        NarrowKernels { word, signed, saturates, lanes, speed: $speed, stage, step, score }
    }};
}
pub(super) use compile_narrow;

/// # Safety
/// `P`'s instruction set, a panel and its keys that were staged for `P`, and the sizes that [`Staged::attend`] asserts.
#[inline(always)]
pub(super) unsafe fn step<P: Product, const N: usize, const M: usize>(
    panel: &Panel,
    keys: &[f32],
    mut strip: Strip,
) {
    // SAFETY: the caller's duties are the same.
    unsafe {
        let exponential = Exponential::new(strip.factor);
        let [top, top_partner] = score::<P, N, M>(panel, keys, &mut strip);
        let mut gain = raise_maximum::<P, N>(panel.dim, &mut strip, top, exponential);
        let mut top_weight = [P::Vector::splat(255.0); N];
        for n in 0..if P::WORD == Word::Bytes { N } else { 0 } {
            if P::SATURATES {
                let partner = exponential.of(top_partner[n].sub(top[n]), times(ROUGH, P::Vector::splat(1.0)));
                top_weight[n] = top_weight[n].div(partner.add(P::Vector::splat(1.0)));
            }
            gain[n] = gain[n].div(top_weight[n]);
        }
        weigh::<P, N>(panel, &mut strip, [top, top_weight, gain], exponential);
        accumulate::<P, N, M>(panel, &mut strip, gain);
    }
}

/// `sums[m] += Σ_w panel[m][w · stride] · strip[w]`, over an even number of the strip's rows of `N` vectors.
#[inline(always)]
unsafe fn add_products<P: Product, const N: usize, const M: usize>(
    sums: &mut [[P::Vector; N]; M],
    panel: [*const f32; M],
    stride: usize,
    strip: *const f32,
    words: usize,
) {
    // SAFETY: the callers keep within the panel and the strip.
    unsafe {
        for pair in 0..words / 2 {
            for half in 0..2 {
                let index = 2 * pair + half;
                let mut vectors = [P::Vector::splat(0.0); N];
                for n in 0..N {
                    vectors[n] = P::Vector::load(strip.add((index * N + n) * P::Vector::LANES));
                }
                for m in 0..M {
                    let word = P::Vector::splat(*panel[m].add(index * stride));
                    for n in 0..N {
                        sums[m][n] = P::dot(sums[m][n], vectors[n], word);
                    }
                }
            }
        }
    }
}

/// Writes the scores. Returns the largest of each lane and, where products saturate, the largest that is the
/// smaller of two neighbours.
///
/// # Safety
/// As for [`step`].
#[inline(always)]
pub(super) unsafe fn score<P: Product, const N: usize, const M: usize>(
    panel: &Panel,
    keys: &[f32],
    strip: &mut Strip,
) -> [[P::Vector; N]; 2] {
    let (width, words) = (P::Vector::LANES, panel.dim / P::WORD.depth());
    // SAFETY: the panel has a multiple of 8 rows, each of a multiple of 8 channels; `step`'s duties cover the strip.
    unsafe {
        let splat = P::Vector::splat;
        let [mut top, mut top_partner] = [[splat(f32::MIN); N]; 2];
        for first in (0..panel.rows).step_by(M) {
            let (terms, mut keys) = (&panel.terms[first..][..M], [keys.as_ptr(); M]);
            for m in 0..M {
                keys[m] = keys[m].add(panel.key_offsets[first + m]);
            }
            let mut sums = [[splat(0.0); N]; M];
            if P::WORD == Word::Bytes && !P::SIGNED {
                for m in 0..M {
                    sums[m] = [P::Vector::splat_bits(terms[m].excess as u32); N];
                }
            }
            add_products::<P, N, M>(&mut sums, keys, 1, strip.queries.as_ptr(), words);
            for m in 0..M {
                for n in 0..N {
                    let score = if P::WORD == Word::Bf16 {
                        sums[m][n].add(splat(terms[m].bias))
                    } else {
                        let scale = P::Vector::load(strip.scales.as_ptr().add(n * width));
                        sums[m][n]
                            .to_float()
                            .mul(scale)
                            .mul_add(splat(terms[m].key_scale), splat(terms[m].bias))
                    };
                    score.store(strip.scores.as_mut_ptr().add(((first + m) * N + n) * width));
                    top[n] = score.max(top[n]);
                    sums[m][n] = score;
                    if P::SATURATES && m % 2 == 1 {
                        top_partner[n] = score.min(sums[m - 1][n]).max(top_partner[n]);
                    }
                }
            }
        }
        [top, top_partner]
    }
}

/// Moves the running maximum of each lane that `top` has left far behind. Returns the weight of `top`.
#[inline(always)]
unsafe fn raise_maximum<P: Product, const N: usize>(
    dim: usize,
    Strip { running, outputs, factor, .. }: &mut Strip,
    top: [P::Vector; N],
    exponential: Exponential<P::Vector>,
) -> [P::Vector; N] {
    let width = P::Vector::LANES;
    // SAFETY: `compile_kernels` asserts that a strip's row fits `Lanes`, and `step`'s duties cover the outputs.
    unsafe {
        let (mut raised, mut any, slack) = ([0.0; MAX_LANES], false, SLACK / *factor);
        for n in 0..N {
            top[n].store(raised.as_mut_ptr().add(n * width));
        }
        for lane in 0..N * width {
            let behind = raised[lane] - running.max[lane] > slack;
            raised[lane] = if behind { raised[lane] } else { running.max[lane] };
            any |= behind;
        }
        let mut gain = top;
        for n in 0..N {
            let max = P::Vector::load(raised.as_ptr().add(n * width));
            if any {
                let decay =
                    exponential.precise(P::Vector::load(running.max.as_ptr().add(n * width)).sub(max));
                let rescale = |row: *mut f32| row.add(n * width);
                for row in [running.sum.as_mut_ptr(), running.along_mean.as_mut_ptr()] {
                    P::Vector::load(rescale(row)).mul(decay).store(rescale(row));
                }
                for channel in 0..dim {
                    let output = rescale(outputs.as_mut_ptr().add(channel * N * width));
                    P::Vector::load(output).mul(decay).store(output);
                }
                max.store(running.max.as_mut_ptr().add(n * width));
            }
            gain[n] = exponential.precise(top[n].sub(max));
        }
        gain
    }
}

/// Replaces the scores by words of weights, and adds to the running sums.
///
/// Those take the weights before rounding: a key with a tiny value may round to 0 and still hold most of the mass.
#[inline(always)]
unsafe fn weigh<P: Product, const N: usize>(
    panel: &Panel,
    Strip { running, scores, .. }: &mut Strip,
    [top, top_weight, gain]: [[P::Vector; N]; 3],
    exponential: Exponential<P::Vector>,
) {
    let (width, depth, scores) = (P::Vector::LANES, P::WORD.depth(), scores.as_mut_ptr());
    // SAFETY: `step`'s duties cover the scores. A word is written no later in them than its first score was.
    unsafe {
        let splat = P::Vector::splat;
        for n in 0..N {
            let polynomial = times(ROUGH, top_weight[n]);
            // Two sums of each kind, so that no addition waits for the last.
            let (mut sums, mut alongs) = ([splat(0.0); 2], [splat(0.0); 2]);
            for (index, terms) in panel.terms[..panel.rows].chunks_exact(depth).enumerate() {
                let mut word = P::Vector::splat_bits(if P::SIGNED { 0x8080_8080 } else { 0 });
                for part in 0..depth {
                    let below =
                        P::Vector::load(scores.add(((index * depth + part) * N + n) * width)).sub(top[n]);
                    let (sum, along) = (&mut sums[part % 2], &mut alongs[part % 2]);
                    let rounded = if P::WORD == Word::Bf16 {
                        let weight = exponential.precise(below);
                        *sum = sum.add(weight);
                        weight.add_integer(P::Vector::splat_bits(0x8000)).shift_right(16)
                    } else {
                        let weight = exponential.of(below, polynomial);
                        *sum = weight.mul_add(splat(terms[part].mass), *sum);
                        *along = weight.mul_add(splat(terms[part].along_mean), *along);
                        weight.to_integer()
                    };
                    word = word.xor(rounded.shift_left((part * 32 / depth) as i32));
                }
                word.store(scores.add((index * N + n) * width));
            }
            for (total, parts) in [(&mut running.sum, sums), (&mut running.along_mean, alongs)] {
                let total = total.as_mut_ptr().add(n * width);
                parts[0].add(parts[1]).mul_add(gain[n], P::Vector::load(total)).store(total);
            }
        }
    }
}

#[inline(always)]
unsafe fn accumulate<P: Product, const N: usize, const M: usize>(
    panel: &Panel,
    strip: &mut Strip,
    gain: [P::Vector; N],
) {
    let width = P::Vector::LANES;
    // SAFETY: `M` divides the channels, `stage` filled these words of the panel, and `step`'s duties cover the strip.
    unsafe {
        for channel in (0..panel.dim).step_by(M) {
            let mut sums = [[P::Vector::splat(0.0); N]; M];
            if P::SIGNED {
                for m in 0..M {
                    sums[m] = [P::Vector::splat(panel.value_excess[channel + m]); N];
                }
            }
            let (mut values, words) = ([panel.values.as_ptr(); M], panel.rows / P::WORD.depth());
            for m in 0..M {
                values[m] = values[m].add(channel + m);
            }
            add_products::<P, N, M>(&mut sums, values, panel.value_stride, strip.scores.as_ptr(), words);
            for m in 0..M {
                for n in 0..N {
                    let total = strip.outputs.as_mut_ptr().add(((channel + m) * N + n) * width);
                    let sum = if P::WORD == Word::Bf16 { sums[m][n] } else { sums[m][n].to_float() };
                    sum.mul_add(gain[n], P::Vector::load(total)).store(total);
                }
            }
        }
    }
}

/// Implements [`Product`] from its constants and one expression.
macro_rules! product {
    ($(#[$doc:meta])* $name:ident: $vector:ty, $word:ident, $tile:literal, $(const $offset:ident,)?
     |$sum:ident, $strip:ident, $panel:ident| $body:expr) => {
        $(#[$doc])*
        struct $name;

        impl $crate::cpu::simd::narrow::Product for $name {
            type Vector = $vector;
            const WORD: $crate::cpu::simd::narrow::Word = $crate::cpu::simd::narrow::Word::$word;
            const TILE: usize = $tile;
            $(const $offset: bool = true;)?

            #[inline(always)]
            #[allow(unused_unsafe)]
            unsafe fn dot($sum: $vector, $strip: $vector, $panel: $vector) -> $vector {
                // SAFETY: the trait's contract puts the instruction set on the caller.
                unsafe { $body }
            }
        }
    };
}
pub(super) use product;
