//! Dot products of many rows of bytes with one direction.

use super::kernels::Kernels;

const WIDTH: usize = 64;

impl Kernels {
    /// Writes the product of `direction` with `row(index)` at each index of `products`.
    #[inline(always)]
    pub fn project<'a>(
        &self,
        row: impl Fn(usize) -> &'a [i8; WIDTH],
        direction: &[i16; WIDTH],
        products: &mut [i32],
    ) {
        #[allow(unused_mut)]
        let mut done = 0;
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2() {
            for four in products.as_chunks_mut::<4>().0 {
                // SAFETY: `self` is evidence of AVX2.
                *four = unsafe {
                    project_four([row(done), row(done + 1), row(done + 2), row(done + 3)], direction)
                };
                done += 4;
            }
        }
        for (index, product) in products.iter_mut().enumerate().skip(done) {
            *product = row(index).iter().zip(direction).map(|(&a, &b)| i32::from(a) * i32::from(b)).sum();
        }
    }
}

/// Four rows share the sums across lanes, which cost more than the products.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[inline]
fn project_four(rows: [&[i8; WIDTH]; 4], direction: &[i16; WIDTH]) -> [i32; 4] {
    use std::arch::x86_64::*;

    use bytemuck::cast;
    let mut sums = [_mm256_setzero_si256(); 4];
    for (sum, row) in sums.iter_mut().zip(rows) {
        for (&bytes, &direction) in row.as_chunks::<16>().0.iter().zip(direction.as_chunks::<16>().0) {
            *sum =
                _mm256_add_epi32(*sum, _mm256_madd_epi16(_mm256_cvtepi8_epi16(cast(bytes)), cast(direction)));
        }
    }
    let halves = _mm256_hadd_epi32(_mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3]));
    cast(_mm_add_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256::<1>(halves)))
}
