//! Powers of two, as a whole exponent times a polynomial of the rest.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use super::vector::Vector;

/// The minimax polynomial of 2^x on [−½, ½] that is exact at 0, highest power first. Its relative error is 9.2e-8.
#[allow(clippy::approx_constant)] // Fitted, and only close to ln 2.
const PRECISE: [f32; 6] = [0.0013264727, 0.009671513, 0.055507336, 0.24022242, 0.693147, 1.0];

/// Likewise within 2e-3: half a step of a byte at the largest weight, and less at any other.
pub(super) const ROUGH: [f32; 3] = [0.23986404, 0.7029418, 1.0];

/// Adding this rounds to an integer, and leaves it in the low bits with the exponent's bias added.
const ROUND_AND_BIAS: f32 = 12582912.0 + 127.0;

/// `2^(x · factor)`, for a positive factor.
#[derive(Clone, Copy)]
pub(super) struct Exponential<V> {
    lowest: V,
    factor: V,
}

impl<V: Vector> Exponential<V> {
    /// # Safety
    /// `V`'s instruction set.
    #[inline(always)]
    pub unsafe fn new(factor: f32) -> Self {
        // SAFETY: the caller's duty.
        unsafe { Self { lowest: V::splat(-127.0 / factor), factor: V::splat(factor) } }
    }

    #[inline(always)]
    pub fn precise(self, x: V) -> V {
        // SAFETY: `new` needed the instruction set.
        self.of(x, unsafe { times(PRECISE, V::splat(1.0)) })
    }

    /// A power of −127 has an exponent field of 0, so everything down to −∞ becomes exactly 0. NaN stays NaN.
    #[inline(always)]
    pub fn of<const TERMS: usize>(self, x: V, polynomial: [V; TERMS]) -> V {
        // SAFETY: `new` needed the instruction set.
        unsafe {
            let (x, round) = (self.lowest.max(x), V::splat(ROUND_AND_BIAS));
            let rounded = x.mul_add(self.factor, round);
            let fraction = x.mul_add(self.factor, round.sub(rounded));
            let mut power = polynomial[0];
            for term in 1..TERMS {
                power = power.mul_add(fraction, polynomial[term]);
            }
            power.mul(rounded.shift_left(23))
        }
    }
}

/// A polynomial times each lane's `factor`.
///
/// # Safety
/// `V`'s instruction set.
#[inline(always)]
pub(super) unsafe fn times<V: Vector, const TERMS: usize>(polynomial: [f32; TERMS], factor: V) -> [V; TERMS] {
    let mut terms = [factor; TERMS];
    for term in 0..TERMS {
        // SAFETY: the caller's duty.
        terms[term] = unsafe { factor.mul(V::splat(polynomial[term])) };
    }
    terms
}
