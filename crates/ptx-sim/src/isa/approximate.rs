//! Approximate f32 instructions, with errors of the size that the PTX ISA allows.
//!
//! As on hardware, the error depends only on the operands. Results that are zero, infinite or a power of two
//! stay exact.

use super::float::native;
use super::format::Mode;
use crate::decode::Decoder;
use crate::fault::Result;
use crate::machine::Action;

pub(super) fn decode(d: &mut Decoder, mode: Mode, is_full_range: bool) -> Result<Action> {
    match d.opcode {
        "ex2" => native(d, mode, |[a]| off_by_ulps(a.exp2(), a, 2)),
        "lg2" => native(d, mode, |[a]| match a > 0.5 && a < 2.0 {
            true => off_by(a.log2(), a, 2f32.powi(-22)),
            false => off_by_ulps(a.log2(), a, 2),
        }),
        "rcp" => native(d, mode, |[a]| reciprocal(a)),
        "div" if is_full_range => native(d, mode, |[a, b]| off_by_ulps(a / b, b, is_inexact(b).into())),
        // The reciprocal of more than 2^126 is subnormal, and is flushed.
        "div" => native(d, mode, |[a, b]| match b.abs() {
            size if size > 2f32.powi(126) => a * 0f32.copysign(b),
            size if size < f32::MIN_POSITIVE => a / b,
            _ => a * reciprocal(b),
        }),
        "sqrt" => native(d, mode, |[a]| off_by_ulps(a.sqrt(), a, 1)),
        "rsqrt" => native(d, mode, |[a]| off_by_ulps(f64::from(a).sqrt().recip() as f32, a, 1)),
        "sin" => native(d, mode, |[a]| off_by(a.sin(), a, 2f32.powi(-21))),
        "cos" => native(d, mode, |[a]| off_by(a.cos(), a, 2f32.powi(-21))),
        "tanh" => native(d, mode, |[a]| off_by_ulps(a.tanh(), a, 1 << 12).clamp(-1.0, 1.0)),
        _ => Err(d.unsupported()),
    }
}

#[inline(always)]
fn reciprocal(a: f32) -> f32 {
    off_by_ulps(a.recip(), a, 1)
}

#[inline(always)]
fn is_inexact(value: f32) -> bool {
    value.is_normal() && value.to_bits() & 0x7f_ffff != 0
}

/// A whole number from `-most` to `most` that depends on the operand's magnitude.
#[inline(always)]
fn deviation(operand: f32, most: u32) -> i32 {
    let hash = operand.abs().to_bits().wrapping_mul(0x9e37_79b1);
    let hash = (hash ^ hash >> 15).wrapping_mul(0x85eb_ca6b) >> 16;
    ((hash * (2 * most + 1)) >> 16) as i32 - most as i32
}

#[inline(always)]
fn off_by_ulps(result: f32, operand: f32, most: u32) -> f32 {
    let moved = f32::from_bits(result.to_bits().wrapping_add_signed(deviation(operand, most)));
    if is_inexact(result) && moved.is_finite() { moved } else { result }
}

#[inline(always)]
fn off_by(result: f32, operand: f32, most: f32) -> f32 {
    if is_inexact(result) { result + deviation(operand, 4) as f32 * most / 4.0 } else { result }
}
