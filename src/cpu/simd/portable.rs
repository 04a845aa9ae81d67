//! Plain arrays, which the compiler vectorises with whatever the target always has.

use super::kernels::{Kernels, compile_kernels};
use super::narrow::{compile_narrow, product};
use super::vector::{Vector, vector};

#[inline(always)]
fn zip(a: [f32; 4], b: [f32; 4], f: impl Fn(f32, f32) -> f32) -> [f32; 4] {
    [f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])]
}

#[inline(always)]
fn zip_bits(a: [f32; 4], b: [f32; 4], f: impl Fn(u32, u32) -> u32) -> [f32; 4] {
    zip(a, b, |a, b| f32::from_bits(f(a.to_bits(), b.to_bits())))
}

const ROUND: f32 = 12_582_912.0;

vector! {
    [f32; 4], 4,
    fn splat(value: f32) -> Self = [value; 4];
    fn load(from: *const f32) -> Self = from.cast::<Self>().read();
    fn store(self, to: *mut f32) = to.cast::<Self>().write(self);
    fn add(self, other: Self) -> Self = zip(self, other, |a, b| a + b);
    fn sub(self, other: Self) -> Self = zip(self, other, |a, b| a - b);
    fn mul(self, other: Self) -> Self = zip(self, other, |a, b| a * b);
    // Not fused: without hardware support that is a library call.
    fn mul_add(self, factor: Self, addend: Self) -> Self = self.mul(factor).add(addend);
    fn max(self, other: Self) -> Self = zip(self, other, |a, b| if a > b { a } else { b });
    fn min(self, other: Self) -> Self = zip(self, other, |a, b| if a < b { a } else { b });
    fn div(self, other: Self) -> Self = zip(self, other, |a, b| a / b);
    fn load_bytes(from: *const i8) -> Self = bytemuck::cast(from.cast::<[i8; 4]>().read().map(i32::from));
    // Adding 1.5·2²³ leaves the nearest integer in the low bits, with no library call.
    fn to_integer(self) -> Self = zip_bits(self.add([ROUND; 4]), [ROUND; 4], u32::wrapping_sub);
    fn to_float(self) -> Self = zip(self, self, |a, _| a.to_bits() as i32 as f32);
    fn add_integer(self, other: Self) -> Self = zip_bits(self, other, u32::wrapping_add);
    fn and(self, other: Self) -> Self = zip_bits(self, other, |a, b| a & b);
    fn xor(self, other: Self) -> Self = zip_bits(self, other, |a, b| a ^ b);
    fn shift_left(self, bits: i32) -> Self = zip_bits(self, self, |a, _| a << bits);
    fn shift_right(self, bits: i32) -> Self = zip_bits(self, self, |a, _| a >> bits);
}

product! {
    Portable: [f32; 4], Bytes, 4,
    |sum, strip, panel| sum.add_integer(zip_bits(strip, panel, |strip, panel| {
        let product = |shift: u32| i32::from((strip >> shift) as u8) * i32::from((panel >> shift) as i8);
        (product(0) + product(8) + product(16) + product(24)) as u32
    }))
}

pub(super) static KERNELS: Kernels =
    compile_kernels!("portable", [f32; 4], 2, &super::integer::PLAIN, &compile_narrow!(Portable, 2, 0.4));
