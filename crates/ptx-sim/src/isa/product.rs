//! The arithmetic of tensor cores.
//!
//! They do not round as IEEE 754 does. A few exact products and the running sum are aligned to the largest
//! among them, cut off, and added; the result is cut off again. So long sums drift towards zero.

/// Eight rows of eight sums.
pub(super) type Sums = [[f32; 8]; 8];

/// Each register's first elements, then their second ones, and so on.
#[inline(always)]
pub(super) fn unpack<const E: usize>(packed: &[u32; 32], element: impl Fn(u32) -> f32) -> [[f32; 32]; E] {
    let mut planes = [[0.0; 32]; E];
    for (index, plane) in planes.iter_mut().enumerate() {
        for (value, bits) in plane.iter_mut().zip(packed) {
            *value = element(bits >> (index * 32 / E));
        }
    }
    planes
}

/// Adds the 8×4 planes of `a` times the 4×8 planes of `b`, which are whole numbers.
#[inline(always)]
pub(super) fn add_exactly<const E: usize>(sums: &mut Sums, a: &[[f32; 32]; E], b: &[[f32; 32]; E]) {
    // Hiding the planes keeps them in memory, from where the compiler broadcasts rather than shuffles.
    let (a, b) = std::hint::black_box((a, b));
    for (row, sums) in sums.iter_mut().enumerate() {
        let mut local = *sums;
        for (a, b) in a.iter().zip(b) {
            for k in 0..4 {
                for (column, sum) in local.iter_mut().enumerate() {
                    *sum = a[4 * row + k].mul_add(b[8 * k + column], *sum);
                }
            }
        }
        *std::hint::black_box(sums) = local;
    }
}

/// The same for floats, keeping `fraction_bits` below the leading bit of the largest term.
#[inline(always)]
pub(super) fn add_truncating<const E: usize>(
    sums: &mut Sums,
    a: &[[f32; 32]; E],
    b: &[[f32; 32]; E],
    fraction_bits: u32,
) {
    const EXPONENT: u32 = 0xff << 23;
    let (a, b) = std::hint::black_box((a, b));
    let (dropped, shift) = (23u32.saturating_sub(fraction_bits), fraction_bits.min(24) << 23);
    for (row, sums) in sums.iter_mut().enumerate() {
        let mut results = [0.0; 8];
        for (column, result) in results.iter_mut().enumerate() {
            let term = |plane: usize, k: usize| a[plane][4 * row + k] * b[plane][8 * k + column];
            let (mut top, mut rounded) = (sums[column].to_bits() & EXPONENT, sums[column]);
            for index in 0..4 * E {
                top = top.max(term(index / 4, index % 4).to_bits() & EXPONENT);
                rounded += term(index / 4, index % 4);
            }
            // Infinities, NaN and sums near the subnormal range are left to ordinary arithmetic.
            let is_ordinary = top > shift && top < EXPONENT;
            let keep = if is_ordinary { u32::MAX } else { 0 };
            let unit = top.wrapping_sub(shift);
            let per_unit = f32::from_bits((254u32 << 23).wrapping_sub(unit));
            // SAFETY: a term is below twice `top`, so it is under 2^25 units, or else it is masked to zero.
            let units = |term: f32| unsafe {
                f32::from_bits((term * per_unit).to_bits() & keep).to_int_unchecked::<i32>()
            };
            let mut total = units(sums[column]);
            for index in 0..4 * E {
                total += units(term(index / 4, index % 4));
            }
            let nearest = total as f32;
            // SAFETY: seventeen terms under 2^25 fit an i32, rounded or not.
            let went_up = unsafe { nearest.to_int_unchecked::<i32>() }.abs() > total.abs();
            let cut = f32::from_bits((nearest.to_bits() - u32::from(went_up)) >> dropped << dropped);
            *result = if is_ordinary { cut * f32::from_bits(unit) } else { rounded };
        }
        *std::hint::black_box(sums) = results;
    }
}
