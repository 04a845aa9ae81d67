//! Tensor-core instructions.
//!
//! A register across a warp is a row-major matrix of eight rows: four lanes to a row, each holding as
//! many neighbouring elements as fit in 32 bits.

use super::product::Product;
use crate::decode::{Decoder, collective};
use crate::fault::Result;
use crate::machine::{Action, Row};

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

pub(super) fn stmatrix(d: &mut Decoder) -> Result<Action> {
    require_all(d, &["sync", "aligned", "m8n8", "b16"])?;
    let (transposes, space) = (d.flag("trans"), d.space());
    let (address, registers) = (d.address(space)?, d.vector()?);
    d.require(&[&format!("x{}", registers.len())])?;
    let row_owners = u32::MAX >> (32 - 8 * registers.len());
    Ok(collective(None, move |machine, _| {
        let mut rows = [0; 32];
        for (rows, &register) in rows.chunks_exact_mut(8).zip(&registers) {
            let matrix = if transposes {
                transposed(&machine.warp.rows[register])
            } else {
                machine.warp.rows[register]
            };
            for (row, lanes) in rows.iter_mut().zip(matrix.chunks_exact(4)) {
                *row = lanes.iter().rev().fold(0, |row, &bits| row << 32 | u128::from(bits as u32));
            }
        }
        machine.store::<16>(space, &address.of(machine), row_owners, &rows, false)
    }))
}

pub(super) fn mma(d: &mut Decoder) -> Result<Action> {
    require_all(d, &["sync", "aligned", "row", "col"])?;
    let depth: usize =
        d.take(|shape| shape.strip_prefix("m16n8k")?.parse().ok()).ok_or_else(|| d.unsupported())?;
    let (to, a, b, from, saturates) =
        (d.vector()?, d.vector()?, d.vector()?, d.vector()?, d.flag("satfinite"));
    let [sum, left, right, addend] = std::mem::take(&mut d.modifiers)[..] else {
        return Err(d.unsupported());
    };
    let steps = b.len();
    let fits = |product: &Product| {
        let registers = product.registers();
        sum == addend && steps <= 2 && [&to, &a, &from].map(Vec::len) == [registers, 2 * steps, registers]
    };
    let product = Product::new([sum, left, right], depth / steps.max(1), saturates).filter(fits);
    let product = product.ok_or_else(|| d.unsupported())?;
    Ok(collective(None, move |machine, _| {
        machine.reach_product()?;
        let (mut left, mut right) = ([[[0; 32]; 2]; 2], [[0; 32]; 2]);
        for (words, &register) in left.as_flattened_mut().iter_mut().zip(&a).chain(right.iter_mut().zip(&b)) {
            words.iter_mut().zip(&machine.warp.rows[register]).for_each(|(word, &bits)| *word = bits as u32);
        }
        product.run(&mut machine.warp, [&from, &to], &left[..steps], &right[..steps]);
        Ok(())
    }))
}
