//! Turning rows into strips and back.

use super::kernels::{Kernels, Matrix};

impl Kernels {
    /// Writes the columns of the first `rows` rows of `from` as rows of `to`, `stride` apart.
    pub fn transpose(&self, from: Matrix, rows: usize, to: &mut [f32], stride: usize) {
        if rows == 0 || from.width == 0 {
            return;
        }
        assert!(
            (rows - 1) * from.stride + from.width <= from.data.len()
                && (from.width - 1) * stride + rows <= to.len()
        );
        #[allow(unused_mut)]
        let mut done = [0, 0];
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2() {
            done = [rows / 8 * 8, from.width / 8 * 8];
            // SAFETY: `self` is evidence of the instruction set, and the sizes were asserted above.
            unsafe { in_eights(from, done, to, stride) };
        }
        for row in if done[1] == from.width { done[0] } else { 0 }..rows {
            for column in if row < done[0] { done[1] } else { 0 }..from.width {
                to[column * stride + row] = from.data[row * from.stride + column];
            }
        }
    }
}

/// # Safety
/// AVX2, and that many rows and columns on both sides, each a multiple of 8.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn in_eights(from: Matrix, [rows, columns]: [usize; 2], to: &mut [f32], stride: usize) {
    use std::arch::x86_64::*;
    for row in (0..rows).step_by(8) {
        for column in (0..columns).step_by(4) {
            // SAFETY: the caller's duty.
            unsafe {
                // Four columns of two rows, one in each half, so that no shuffle crosses the halves.
                let corner = from.data.as_ptr().add(row * from.stride + column);
                let pair = |row: usize| {
                    _mm256_loadu2_m128(corner.add((row + 4) * from.stride), corner.add(row * from.stride))
                };
                let (a, b, c, d) = (pair(0), pair(1), pair(2), pair(3));
                let corner = to.as_mut_ptr().add(column * stride + row);
                let (ab, cd) = (_mm256_unpacklo_ps(a, b), _mm256_unpacklo_ps(c, d));
                _mm256_storeu_ps(corner, _mm256_shuffle_ps::<0x44>(ab, cd));
                _mm256_storeu_ps(corner.add(stride), _mm256_shuffle_ps::<0xee>(ab, cd));
                let (ab, cd) = (_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d));
                _mm256_storeu_ps(corner.add(2 * stride), _mm256_shuffle_ps::<0x44>(ab, cd));
                _mm256_storeu_ps(corner.add(3 * stride), _mm256_shuffle_ps::<0xee>(ab, cd));
            }
        }
    }
}
