//! Integer arithmetic, logic and bit manipulation.

use crate::decode::{Decoder, Integer, lanewise};
use crate::fault::{Result, fault};
use crate::machine::Action;

pub(super) fn decode(d: &mut Decoder) -> Result<Action> {
    let opcode = d.opcode;
    let unknown = || fault!(Unsupported, "instruction `{opcode}`");
    let t = d.integer().map_err(|_| unknown())?;
    let width = u64::from(t.bits);
    match opcode {
        "addc" | "subc" | "madc" => with_carry(d, t),
        "add" | "sub" | "mad" if d.modifiers.contains(&"cc") => with_carry(d, t),
        "add" if d.flag("sat") => d.map(move |[a, b]| t.saturate(t.value(a) + t.value(b))),
        "sub" if d.flag("sat") => d.map(move |[a, b]| t.saturate(t.value(a) - t.value(b))),
        "add" => d.map(|[a, b]| a.wrapping_add(b)),
        "sub" => d.map(|[a, b]| a.wrapping_sub(b)),
        "neg" => d.map(|[a]| a.wrapping_neg()),
        "abs" => d.map(move |[a]| t.value(a).unsigned_abs() as u64),
        "mul" if d.flag("hi") => d.map(move |[a, b]| high_product(t, a, b)),
        "mad" if d.flag("hi") => d.map(move |[a, b, c]| high_product(t, a, b).wrapping_add(c)),
        "mul" if d.one_of(&["lo", "wide"]).is_some() => d.map(move |[a, b]| product(t, a, b)),
        "mad" if d.one_of(&["lo", "wide"]).is_some() => {
            d.map(move |[a, b, c]| product(t, a, b).wrapping_add(c))
        }
        "mul24" if d.flag("lo") => d.map(move |[a, b]| product(Integer::new(24, t.sign != 0), a, b)),
        "div" => d.map(move |[a, b]| divide(t, a, b).0),
        "rem" => d.map(move |[a, b]| divide(t, a, b).1),
        "sad" => d.map(move |[a, b, c]| (t.value(a).abs_diff(t.value(b)) as u64).wrapping_add(c)),
        "min" => d.map(move |[a, b]| if t.rank(a) < t.rank(b) { a } else { b }),
        "max" => d.map(move |[a, b]| if t.rank(a) > t.rank(b) { a } else { b }),
        "dp4a" => {
            let u = d.integer()?;
            d.map(move |[a, b, c]| dot(Integer::new(8, t.sign != 0), a, u, b).wrapping_add(c))
        }
        "dp2a" => {
            let (u, shift) = (d.integer()?, if d.require(&["lo", "hi"])? == "hi" { 16 } else { 0 });
            d.map(move |[a, b, c]| dot(Integer::new(16, t.sign != 0), a, u, b >> shift).wrapping_add(c))
        }
        "and" => d.map(|[a, b]| a & b),
        "or" => d.map(|[a, b]| a | b),
        "xor" => d.map(|[a, b]| a ^ b),
        "not" => d.map(|[a]| !a),
        "cnot" => d.map(move |[a]| (a & t.mask == 0).into()),
        "lop3" => d.map(|[a, b, c, table]| {
            let pick = |value: u64, wanted: u64| if wanted != 0 { value } else { !value };
            let terms = (0..8).filter(|row| table >> row & 1 != 0);
            terms.fold(0, |all, row| all | pick(a, row & 4) & pick(b, row & 2) & pick(c, row & 1))
        }),
        "shl" => d.map(|[a, by]| a.unbounded_shl(by as u32)),
        "shr" if t.sign != 0 => d.map(move |[a, by]| (t.extend(a) as i64 >> (by as u32).min(63)) as u64),
        "shr" => d.map(move |[a, by]| (a & t.mask).unbounded_shr(by as u32)),
        "shf" => {
            let (left, clamps) = (d.require(&["l", "r"])? == "l", d.require(&["clamp", "wrap"])? == "clamp");
            d.map(move |[low, high, by]| {
                let by = if clamps { (by as u32).min(32) } else { by as u32 & 31 };
                join(low, high) >> if left { 32 - by } else { by }
            })
        }
        "popc" => d.map(move |[a]| (a & t.mask).count_ones().into()),
        "clz" => d.map(move |[a]| u64::from((a & t.mask).leading_zeros()) + width - 64),
        "brev" => d.map(move |[a]| a.reverse_bits() >> (64 - width)),
        "bfind" => {
            let as_shift = d.flag("shiftamt");
            d.map(move |[a]| match (if a & t.sign != 0 { !a } else { a } & t.mask).checked_ilog2() {
                Some(bit) if as_shift => width - 1 - u64::from(bit),
                Some(bit) => bit.into(),
                None => u64::MAX,
            })
        }
        "bfe" => d.map(move |[a, start, len]| match len & 0xff {
            0 => 0,
            len => {
                let shifted = (t.value(a) >> (start & 0xff).min(64)) as u64;
                Integer::new(len.min(64) as u32, t.sign != 0).extend(shifted)
            }
        }),
        "bfi" => d.map(|[field, base, start, len]| {
            let start = start as u32 & 0xff;
            let mask = (!u64::MAX.unbounded_shl(len as u32 & 0xff)).unbounded_shl(start);
            base & !mask | field.unbounded_shl(start) & mask
        }),
        "prmt" => d.map(|[a, b, selectors]| {
            (0..4).fold(0, |result, index| {
                let selector = selectors >> (4 * index);
                let byte = (join(a, b) >> (8 * (selector & 7))) as i8;
                result | u64::from((if selector & 8 != 0 { byte >> 7 } else { byte }) as u8) << (8 * index)
            })
        }),
        _ => Err(unknown()),
    }
}

/// Extended precision: `.cc` writes the carry flag, and an opcode that ends in `c` reads it.
/// Hardware subtracts by adding the complement, so its flag is the inverse of a borrow.
fn with_carry(d: &mut Decoder, t: Integer) -> Result<Action> {
    const CARRY: &str = "carry flag";
    d.scope.declared.insert(CARRY);
    let (carry, writes) = (d.scope.operand(CARRY)?, d.flag("cc"));
    let (subtracts, multiplies) = (d.opcode.starts_with("sub"), d.opcode.starts_with("mad"));
    let carry_in = if d.opcode.ends_with('c') { carry } else { d.scope.constant(subtracts.into()) };
    let multiply = if multiplies && d.require(&["lo", "hi"])? == "hi" { high_product } else { product };
    let [destination, a] = d.registers()?;
    let (factor, b) = (if multiplies { d.register()? } else { d.scope.constant(1) }, d.register()?);
    Ok(lanewise(move |machine, lanes| {
        let rows = &machine.warp.rows;
        let sums: [i128; 32] = std::array::from_fn(|lane| {
            let left = i128::from(multiply(t, rows[a][lane], rows[factor][lane]) & t.mask);
            let right = if subtracts { !rows[b][lane] } else { rows[b][lane] };
            left + i128::from(right & t.mask) + i128::from(rows[carry_in][lane] & 1)
        });
        machine.warp.set(destination, lanes, &sums.map(|sum| sum as u64));
        if writes {
            machine.warp.set(carry, lanes, &sums.map(|sum| (sum >> t.bits) as u64));
        }
        Ok(())
    }))
}

#[inline(always)]
fn join(low: u64, high: u64) -> u64 {
    high << 32 | low & 0xffff_ffff
}

#[inline(always)]
fn product(t: Integer, a: u64, b: u64) -> u64 {
    t.extend(a).wrapping_mul(t.extend(b))
}

fn high_product(t: Integer, a: u64, b: u64) -> u64 {
    (t.value(a).wrapping_mul(t.value(b)) >> t.bits) as u64
}

/// The quotient and the remainder. PTX leaves division by zero unspecified; here it gives all ones.
fn divide(t: Integer, a: u64, b: u64) -> (u64, u64) {
    match (t.extend(a), t.extend(b)) {
        (_, 0) => (u64::MAX, u64::MAX),
        (a, b) if t.sign == 0 => (a / b, a % b),
        (a, b) => ((a as i64).wrapping_div(b as i64) as u64, (a as i64).wrapping_rem(b as i64) as u64),
    }
}

/// The `element`s packed in `a` times as many bytes of `b`, which are signed if `b_type` is.
#[inline(always)]
fn dot(element: Integer, a: u64, b_type: Integer, b: u64) -> u64 {
    let byte = Integer::new(8, b_type.sign != 0);
    let term = |i| element.extend(a >> (i * element.bits)).wrapping_mul(byte.extend(b >> (i * 8)));
    (0..32 / element.bits).map(term).fold(0, u64::wrapping_add)
}
