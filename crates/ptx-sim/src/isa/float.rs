//! Floating-point arithmetic.

use super::format::{Float, Format, Mode, Rounding, single};
use crate::decode::{Decoder, apply, lanewise};
use crate::fault::Result;
use crate::machine::{Action, vectorised};

pub(super) fn decode(d: &mut Decoder, float: Float) -> Result<Action> {
    let mode = Mode::take(d);
    if let (Some(kind), Format::F32) = (d.one_of(&["approx", "full"]), float.format) {
        return super::approximate::decode(d, mode, kind == "full");
    }
    if float.format == Format::F32 && mode.rounding == Rounding::Nearest && mode.clamp.is_none() {
        match d.opcode {
            "add" => return native(d, mode, |[a, b]| a + b),
            "sub" => return native(d, mode, |[a, b]| a - b),
            "mul" => return native(d, mode, |[a, b]| a * b),
            "fma" | "mad" => return native(d, mode, |[a, b, c]| a.mul_add(b, c)),
            "max" if !d.modifiers.contains(&"NaN") => {
                return native(d, mode, |[a, b]| {
                    if a > b || b.is_nan() || a == b && b.is_sign_negative() { a } else { b }
                });
            }
            _ => {}
        }
    }
    let double = float.format == Format::F64;
    if double && mode.rounding != Rounding::Nearest {
        return Err(d.unsupported());
    }
    let sum: fn(f64, f64) -> f64 = if double { |a, b| a + b } else { sum_to_odd };
    match d.opcode {
        "add" => widened(d, float, mode, move |[a, b]| sum(a, b)),
        "sub" => widened(d, float, mode, move |[a, b]| sum(a, -b)),
        "mul" => widened(d, float, mode, |[a, b]| a * b),
        "fma" | "mad" if double => widened(d, float, mode, |[a, b, c]| a.mul_add(b, c)),
        "fma" | "mad" => widened(d, float, mode, |[a, b, c]| sum_to_odd(a * b, c)),
        "div" => widened(d, float, mode, |[a, b]| a / b),
        "copysign" => widened(d, float, mode, |[a, b]| b.copysign(a)),
        "min" | "max" => {
            let (keeps_nan, larger) = (d.flag("NaN"), d.opcode == "max");
            widened(d, float, mode, move |[a, b]| match (a.is_nan(), b.is_nan()) {
                (false, false) if a.total_cmp(&b).is_gt() == larger => a,
                (false, true) if !keeps_nan => a,
                (true, _) if keeps_nan => a,
                _ => b,
            })
        }
        "testp" => {
            let test: fn(f64) -> bool = match d.require(&["finite", "infinite", "number", "notanumber"])? {
                "finite" => f64::is_finite,
                "infinite" => f64::is_infinite,
                "number" => |a| !a.is_nan(),
                _ => f64::is_nan,
            };
            d.map(move |[a]| test(float.format.decode(a)).into())
        }
        name => {
            let function: fn(f64) -> f64 = match name {
                "neg" => |a| -a,
                "abs" => f64::abs,
                "rcp" => f64::recip,
                "sqrt" => f64::sqrt,
                "rsqrt" => |a| a.sqrt().recip(),
                "ex2" => f64::exp2,
                "tanh" => f64::tanh,
                _ => return Err(d.unsupported()),
            };
            widened(d, float, mode, move |[a]| function(a))
        }
    }
}

/// `a + b` with the last bit set if it is inexact, so that rounding it again to fewer bits is correct.
fn sum_to_odd(a: f64, b: f64) -> f64 {
    let sum = a + b;
    let b_part = sum - a;
    let error = (a - (sum - b_part)) + (b - b_part);
    if !sum.is_finite() || error == 0.0 || sum.to_bits() & 1 == 1 {
        sum
    } else if error > 0.0 {
        sum.next_up()
    } else {
        sum.next_down()
    }
}

/// The fast path: f32 arithmetic that the host does exactly as the GPU does.
pub(super) fn native<const N: usize>(
    d: &mut Decoder,
    mode: Mode,
    function: impl Fn([f32; N]) -> f32 + Send + Sync + 'static,
) -> Result<Action> {
    let (destination, sources) = (d.register()?, d.registers::<N>()?);
    let smallest = if mode.flush { f32::MIN_POSITIVE } else { 0.0 };
    let flush = move |value: f32| if value.abs() < smallest { 0f32.copysign(value) } else { value };
    Ok(lanewise(move |machine, lanes| {
        vectorised(
            #[inline(always)]
            || {
                apply(machine, lanes, destination, sources, |bits| {
                    let result = flush(function(std::array::from_fn(|i| flush(single(bits[i])))));
                    // The GPU has one NaN, and it is positive.
                    if result.is_nan() { 0x7fff_ffff } else { result.to_bits().into() }
                });
            },
        );
        Ok(())
    }))
}

/// Computes in f64, then rounds to the instruction's format.
fn widened<const N: usize>(
    d: &mut Decoder,
    float: Float,
    mode: Mode,
    function: impl Fn([f64; N]) -> f64 + Send + Sync + 'static,
) -> Result<Action> {
    let format = float.format;
    d.map(move |bits| {
        float.each(bits, |bits| mode.write(format, function(bits.map(|a| mode.read(format, a)))))
    })
}
