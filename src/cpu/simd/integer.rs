//! The products of whole numbers that the order by content is made from. They are exact, so every instruction set gives
//! the same.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use super::kernels::Kernels;

/// The probes, and so the features of a token.
pub(crate) const FEATURES: usize = 64;

/// One cache line. A token's are never −128, though a direction's may be.
pub(crate) type Features = [i8; FEATURES];

/// Two neighbouring channels.
type Pair = [i16; 2];

type Logits = unsafe fn(&[Pair], &[[Pair; FEATURES]], &mut [[i32; FEATURES]]);
type Project = unsafe fn(&[Features], &[u32], &Features, &mut [i32]);

/// Holding a reference is the evidence that the processor has their instructions.
#[derive(Debug)]
pub(crate) struct IntegerKernels {
    logits: Logits,
    project: Project,
}

impl Kernels {
    /// Multiplies each token, a row of as many pairs of channels as `probes` has, by every probe. The rows are a
    /// multiple of 4.
    pub fn probe_logits(&self, tokens: &[Pair], probes: &[[Pair; FEATURES]], logits: &mut [[i32; FEATURES]]) {
        assert!(logits.len().is_multiple_of(4) && tokens.len() >= logits.len() * probes.len());
        // SAFETY: `self` is evidence of the instruction set, and the sizes were asserted above.
        unsafe { (self.integer.logits)(tokens, probes, logits) }
    }

    /// Writes the product of `direction` with the features of each of the `tokens`.
    pub fn project(&self, features: &[Features], tokens: &[u32], direction: &Features, products: &mut [i32]) {
        // SAFETY: `self` is evidence of the instruction set, and the kernel checks its indices.
        unsafe { (self.integer.project)(features, tokens, direction, products) }
    }
}

pub(super) static PLAIN: IntegerKernels = IntegerKernels { logits: plain_logits, project: plain_project };

fn plain_logits(tokens: &[Pair], probes: &[[Pair; FEATURES]], logits: &mut [[i32; FEATURES]]) {
    for (token, logits) in tokens.chunks_exact(probes.len()).zip(logits) {
        *logits = [0; FEATURES];
        for (own, probes) in token.iter().zip(probes) {
            for (logit, probe) in logits.iter_mut().zip(probes) {
                *logit += i32::from(own[0]) * i32::from(probe[0]) + i32::from(own[1]) * i32::from(probe[1]);
            }
        }
    }
}

fn plain_project(features: &[Features], tokens: &[u32], direction: &Features, products: &mut [i32]) {
    for (&token, product) in tokens.iter().zip(products) {
        let terms = features[token as usize].iter().zip(direction);
        *product = terms.map(|(&feature, &along)| i32::from(feature) * i32::from(along)).sum();
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use bytemuck::{cast, cast_ref};

    use super::{FEATURES, Features, IntegerKernels, Pair};

    /// The kernels from two ways to add dot products to 32-bit sums: of pairs of i16 in a `$vector`, of which `$across`
    /// are summed for four tokens at once, and of fours of bytes, unsigned by signed.
    macro_rules! integer_kernels {
        ($features:literal, $vector:ty, $across:literal, $pairs:expr, $bytes:expr) => {{
            #[target_feature(enable = $features)]
            unsafe fn logits(tokens: &[Pair], probes: &[[Pair; FEATURES]], logits: &mut [[i32; FEATURES]]) {
                const LANES: usize = size_of::<$vector>() / 4;
                // SAFETY: any bits are valid in both types.
                let vector = |lanes: [i32; LANES]| unsafe { transmute::<[i32; LANES], $vector>(lanes) };
                for (tokens, logits) in tokens.chunks_exact(4 * probes.len()).zip(logits.as_chunks_mut::<4>().0) {
                    for first in (0..FEATURES).step_by($across * LANES) {
                        let mut sums = [[vector([0; LANES]); $across]; 4];
                        for (pair, probes) in probes.iter().enumerate().map(|(pair, row)| (pair, &row[first..][..$across * LANES])) {
                            let probes = probes.as_chunks::<LANES>().0;
                            for row in 0..4 {
                                // SAFETY: the chunk has four rows, each with a pair for every row of the probes.
                                let own: i32 = cast(unsafe { *tokens.get_unchecked(row * (tokens.len() / 4) + pair) });
                                for part in 0..$across {
                                    sums[row][part] = $pairs(sums[row][part], vector([own; LANES]), vector(cast(probes[part])));
                                }
                            }
                        }
                        for row in 0..4 {
                            // SAFETY: any bits are valid in both types.
                            let sums = unsafe { transmute::<[$vector; $across], [i32; $across * LANES]>(sums[row]) };
                            logits[row][first..][..$across * LANES].copy_from_slice(&sums);
                        }
                    }
                }
            }

            #[target_feature(enable = $features)]
            unsafe fn project(features: &[Features], tokens: &[u32], direction: &Features, products: &mut [i32]) {
                // With the direction's signs moved to the features, no product of two bytes saturates.
                let signs: [__m256i; 2] = cast(*direction);
                let sizes = [_mm256_abs_epi8(signs[0]), _mm256_abs_epi8(signs[1])];
                let (eights, rest) = tokens.as_chunks::<8>();
                for (tokens, products) in eights.iter().zip(products.as_chunks_mut::<8>().0) {
                    let mut sums = [_mm256_setzero_si256(); 8];
                    for row in 0..8 {
                        let halves: &[[i8; 32]; 2] = cast_ref(&features[tokens[row] as usize]);
                        for half in 0..2 {
                            sums[row] = $bytes(sums[row], sizes[half], _mm256_sign_epi8(cast(halves[half]), signs[half]));
                        }
                    }
                    *products = cast(sum_each(sums));
                }
                super::plain_project(features, rest, direction, &mut products[tokens.len() - rest.len()..]);
            }
            IntegerKernels { logits, project }
        }};
    }

    /// The sum of each vector's lanes. Eight share the steps, which cost more than their products.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn sum_each([a, b, c, d, e, f, g, h]: [__m256i; 8]) -> __m256i {
        let twos = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let fours = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
        let (low, high) = (fours(twos(a, b), twos(c, d)), fours(twos(e, f), twos(g, h)));
        _mm256_add_epi32(_mm256_blend_epi32::<0xf0>(low, high), _mm256_permute2x128_si256::<0x21>(low, high))
    }

    pub static AVX2: IntegerKernels = integer_kernels!(
        "avx2",
        __m256i,
        2,
        |sum, a, b| _mm256_add_epi32(sum, _mm256_madd_epi16(a, b)),
        |sum, a, b| _mm256_add_epi32(
            sum,
            _mm256_madd_epi16(_mm256_maddubs_epi16(a, b), _mm256_set1_epi16(1))
        )
    );

    pub static AVX512_VNNI: IntegerKernels = integer_kernels!(
        "avx512f,avx512vl,avx512bw,avx512vnni",
        __m512i,
        4,
        _mm512_dpwssd_epi32,
        _mm256_dpbusd_epi32
    );
}
