//! Tensor-core instructions.
//!
//! A register across a warp is a row-major matrix of eight rows: four lanes to a row, each holding as
//! many neighbouring elements as fit in 32 bits.

use super::format::{Format, Rounding, e4m3_to_single, half_to_single, single};
use super::product::{Sums, add_exactly, add_truncating, unpack};
use crate::decode::{Decoder, collective};
use crate::fault::{Result, fault};
use crate::machine::{Action, Register, Row, Warp, vectorised};

/// Transposes an 8×8 matrix of 16-bit elements.
fn transposed(matrix: &Row) -> Row {
    std::array::from_fn(|lane| {
        let (row, column) = (lane / 4, lane % 4 * 2);
        let element = |column: usize| matrix[column * 4 + row / 2] >> (row % 2 * 16) & 0xffff;
        element(column) | element(column + 1) << 16
    })
}

fn require_all(d: &mut Decoder, names: &[&str]) -> Result {
    names.iter().try_for_each(|name| d.require(&[name]).map(drop))
}

pub(super) fn ldmatrix(d: &mut Decoder) -> Result<Action> {
    require_all(d, &["sync", "aligned", "m8n8", "b16"])?;
    let (transposes, space) = (d.flag("trans"), d.space());
    let (registers, address) = (d.vector()?, d.address(space)?);
    d.require(&[&format!("x{}", registers.len())])?;
    let row_owners = u32::MAX >> (32 - 8 * registers.len());
    Ok(collective(None, move |machine, _| {
        let mut rows = [0; 32];
        machine.load::<16>(space, &address.of(machine), row_owners, &mut rows)?;
        for (rows, &register) in rows.chunks_exact(8).zip(&registers) {
            let mut matrix = [0; 32];
            for (lanes, &row) in matrix.chunks_exact_mut(4).zip(rows) {
                lanes.copy_from_slice(&[0, 32, 64, 96].map(|shift| u64::from((row >> shift) as u32)));
            }
            machine.warp.rows[register] = if transposes { transposed(&matrix) } else { matrix };
        }
        Ok(())
    }))
}

pub(super) fn movmatrix(d: &mut Decoder) -> Result<Action> {
    require_all(d, &["sync", "aligned", "m8n8", "trans", "b16"])?;
    let [destination, source] = d.registers()?;
    Ok(collective(None, move |machine, _| {
        machine.warp.rows[destination] = transposed(&machine.warp.rows[source]);
        Ok(())
    }))
}

/// The registers of `D = A·B + C`.
struct Fragments {
    d: Vec<Register>,
    a: Vec<Register>,
    b: Vec<Register>,
    c: Vec<Register>,
}

/// The type of C and D.
#[derive(Clone, Copy, PartialEq)]
enum Sum {
    F32,
    F16,
    S32 { saturates: bool },
}

pub(super) fn mma(d: &mut Decoder) -> Result<Action> {
    require_all(d, &["sync", "aligned", "row", "col"])?;
    let depth: usize =
        d.take(|shape| shape.strip_prefix("m16n8k")?.parse().ok()).ok_or_else(|| d.unsupported())?;
    let fragments = Fragments { d: d.vector()?, a: d.vector()?, b: d.vector()?, c: d.vector()? };
    let saturates = d.flag("satfinite");
    let [to, a, b, from] = std::mem::take(&mut d.modifiers)[..] else { return Err(d.unsupported()) };
    let (sum, registers) = match to {
        "f32" => (Sum::F32, 4),
        "f16" => (Sum::F16, 2),
        _ => (Sum::S32 { saturates }, 4),
    };
    let steps = fragments.b.len();
    if to != from
        || [&fragments.d, &fragments.a, &fragments.c].map(Vec::len) != [registers, 2 * steps, registers]
    {
        return Err(d.unsupported());
    }
    // The fraction bits kept are those of the worst GPU: Ampere for 16 bits, and Ada for 8.
    Ok(match (to, a, b, depth / steps.max(1)) {
        ("f32" | "f16", "f16", "f16", 8) => multiply::<2, 24>(fragments, sum, |bits, _| half_to_single(bits)),
        ("f32", "bf16", "bf16", 8) => multiply::<2, 24>(fragments, sum, |bits, _| f32::from_bits(bits << 16)),
        ("f32", "tf32", "tf32", 4) => {
            multiply::<1, 24>(fragments, sum, |bits, _| f32::from_bits(bits & !0x1fff))
        }
        ("f32" | "f16", "e4m3", "e4m3", 16) => {
            multiply::<4, 13>(fragments, sum, |bits, _| e4m3_to_single(bits))
        }
        ("s32", "s8" | "u8", "s8" | "u8", 16) => {
            let signed = [a == "s8", b == "s8"];
            let byte = move |bits: u32, side: usize| {
                if signed[side] { (bits as i8).into() } else { (bits as u8).into() }
            };
            multiply::<4, EXACT>(fragments, sum, byte)
        }
        _ => return Err(d.unsupported()),
    })
}

/// In place of a number of fraction bits: sums of 32 products of bytes are exact in f32.
const EXACT: u32 = 0;

/// An `mma` with `E` elements to a register. `element` reads the low bits of A (side 0) or B (side 1).
fn multiply<const E: usize, const FRACTION_BITS: u32>(
    fragments: Fragments,
    sum: Sum,
    element: impl Fn(u32, usize) -> f32 + Send + Sync + 'static,
) -> Action {
    collective(None, move |machine, _| {
        if machine.stops_at_product {
            return Err(fault!(Timeout, "the block has reached its products"));
        }
        vectorised(
            #[inline(always)]
            || {
                let warp = &mut machine.warp;
                let mut sums = read_sums(warp, &fragments.c, sum);
                for (step, &b) in fragments.b.iter().enumerate() {
                    // B is stored by columns: gather each quarter of the depth across them.
                    let mut gathered = [0; 32];
                    for (lane, &bits) in warp.rows[b].iter().enumerate() {
                        gathered[lane % 4 * 8 + lane / 4] = bits as u32;
                    }
                    let b = unpack::<E>(&gathered, |bits| element(bits, 1));
                    for (half, sums) in sums.iter_mut().enumerate() {
                        let mut packed = [0; 32];
                        for (packed, &bits) in packed.iter_mut().zip(&warp.rows[fragments.a[2 * step + half]])
                        {
                            *packed = bits as u32;
                        }
                        let a = unpack::<E>(&packed, |bits| element(bits, 0));
                        match FRACTION_BITS {
                            EXACT => add_exactly(sums, &a, &b),
                            _ => add_truncating(sums, &a, &b, FRACTION_BITS),
                        }
                    }
                }
                write_sums(warp, &fragments, sum, &sums);
            },
        );
        Ok(())
    })
}

/// The upper and the lower eight rows of C. Integers start from zero, and C is added to them afterwards.
#[inline(always)]
fn read_sums(warp: &Warp, c: &[Register], sum: Sum) -> [Sums; 2] {
    let mut sums = [[[0.0; 8]; 8]; 2];
    for (half, sums) in sums.iter_mut().enumerate() {
        let pairs = sums.as_flattened_mut().as_chunks_mut::<2>().0.iter_mut();
        match sum {
            Sum::F32 => {
                for (pair, (&even, &odd)) in
                    pairs.zip(warp.rows[c[2 * half]].iter().zip(&warp.rows[c[2 * half + 1]]))
                {
                    *pair = [single(even), single(odd)];
                }
            }
            Sum::F16 => {
                for (pair, &bits) in pairs.zip(&warp.rows[c[half]]) {
                    *pair = [half_to_single(bits as u32), half_to_single(bits as u32 >> 16)];
                }
            }
            Sum::S32 { .. } => {}
        }
    }
    sums
}

#[inline(always)]
fn write_sums(warp: &mut Warp, fragments: &Fragments, sum: Sum, sums: &[Sums; 2]) {
    let mut results = [[0; 32]; 4];
    for (index, (result, &c)) in results.iter_mut().zip(&fragments.c).enumerate() {
        let (values, c) =
            (sums[if sum == Sum::F16 { index } else { index / 2 }].as_flattened(), &warp.rows[c]);
        for lane in 0..32 {
            let (value, half) = (values[2 * lane + index % 2], |at: usize| values[2 * lane + at].into());
            result[lane] = match sum {
                Sum::F32 => value.to_bits().into(),
                Sum::F16 => {
                    Format::F16.encode(half(0), Rounding::Nearest)
                        | Format::F16.encode(half(1), Rounding::Nearest) << 16
                }
                Sum::S32 { saturates: true } => (c[lane] as i32).saturating_add(value as i32) as u64,
                Sum::S32 { saturates: false } => (c[lane] as i32).wrapping_add(value as i32) as u64,
            };
        }
    }
    for (&register, result) in fragments.d.iter().zip(&results) {
        warp.rows[register] = *result;
    }
}
