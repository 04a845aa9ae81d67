//! SageAttention2's kernel for sm_90: one warpgroup, fed by the copy engine.

use std::path::PathBuf;

use anyhow::Result;
use ptx_sim::{Argument, Buffer, Launch, TensorMap};

use super::problem::{Problem, SCALE, STEP, Type, upload};
use super::sage::{PACKAGE, in_steps, includes, transposed_values};
use super::{Call, HEAD_DIM, compiled, entry_of};

pub(super) const NAME: &str = "SageAttention2, sm_90";
pub(super) const ROWS: usize = 64;
const KEYS: usize = 128;

pub(super) fn ptx() -> Result<PathBuf> {
    let (wrapper, origin) = (include_str!("sage_hopper.cu"), format!("{PACKAGE:?}"));
    compiled(NAME, wrapper, "-arch=sm_90a", &origin, |scratch| includes(scratch, "qk_int_sv_f8_cuda_sm90.cu"))
}

/// Of a matrix of bytes, as one head of one batch item, in boxes of 128 columns.
fn map_of(matrix: &Buffer, [rows, columns]: [usize; 2], box_rows: usize) -> Result<Argument> {
    let [rows, columns, box_rows] = [rows, columns, box_rows].map(|size| size as u64);
    let map = TensorMap {
        address: matrix.address(),
        element_bytes: 1,
        sizes: vec![columns, rows, 1, 1],
        strides: vec![columns, rows * columns, rows * columns],
        sides: vec![128, box_rows, 1, 1],
        swizzle: 128,
    };
    Ok(map.encode()?[..].into())
}

pub(super) fn call(ptx: &str, problem: &Problem) -> Result<Call> {
    let (queries, keys) = (problem.queries(), problem.keys());
    let (q, k, v) = (in_steps(&problem.q), in_steps(&problem.k), transposed_values(problem));
    let (scales, value_scales) =
        (upload(&vec![STEP; queries.max(keys)], Type::F32), upload(&[1.0; HEAD_DIM], Type::F32));
    let out = Buffer::uninit(2 * problem.q.len());

    let mut arguments = vec![
        map_of(&q, [queries, HEAD_DIM], ROWS)?,
        map_of(&k, [keys, HEAD_DIM], KEYS)?,
        map_of(&v, [HEAD_DIM, keys], HEAD_DIM)?,
    ];
    arguments.extend(
        [scales.address(), scales.address(), value_scales.address(), out.address(), 0].map(Argument::from),
    );
    arguments.extend([0, 0, HEAD_DIM, queries, keys, 1].map(|number| Argument::from(number as u32)));
    arguments.push(SCALE.into());
    Ok(Call {
        entry: entry_of(ptx)?,
        launch: Launch::new([(queries / ROWS) as u32, 1, 1], 128).shared((ROWS + 2 * KEYS) * HEAD_DIM),
        arguments,
        out: (out, Type::F16),
        _inputs: vec![q, k, v, scales, value_scales],
    })
}
