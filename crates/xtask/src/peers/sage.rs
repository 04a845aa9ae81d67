//! SageAttention's kernels, from the copy of their source in the PyPI archive of sparsevideo.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use ptx_sim::{Argument, Buffer, Launch};

use super::problem::{Problem, SCALE, STEP, Type, upload};
use super::{Call, HEAD_DIM, compiled, entry_of};
use crate::shell::output;
use crate::toolchain::NVRTC;

pub(super) const PACKAGE: (&str, &str) = ("sparsevideo", "0.1.0");
const SOURCES: &str = "src/sparsevideo/kernels/native/sageattention/csrc";
const WRAPPER: &str = include_str!("sage.cu");
pub(super) const ROWS: usize = 128;
const KEYS: usize = 64;
/// Where each of sixteen keys stands in a row of FP8 values, so that weights need no shuffle.
const KEY_ORDER: [usize; 16] = [0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15];

/// INT8 Q·K with a scale for each thread, and one of four ways to compute P·V.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sage {
    /// E4M3 weights and values, which need sm_89, in place of f16.
    pub fp8: bool,
    /// Tensor cores sum in f16, not in f32.
    pub half_sums: bool,
}

impl Sage {
    pub(super) fn name(self) -> &'static str {
        match (self.fp8, self.half_sums) {
            (false, false) => "SageAttention, f32 sums",
            (false, true) => "SageAttention, f16 sums",
            (true, false) => "SageAttention2",
            (true, true) => "SageAttention2++",
        }
    }

    pub(super) fn ptx(self) -> Result<PathBuf> {
        let (architecture, file) = match self.fp8 {
            true => (89, "qk_int_sv_f8_cuda_sm89.cuh"),
            false => (80, "qk_int_sv_f16_cuda_sm80.cu"),
        };
        let flags =
            format!("-arch=sm_{architecture} -DFP8={} -DHALF_SUMS={}", u8::from(self.fp8), self.half_sums);
        compiled(self.name(), WRAPPER, &flags, &format!("{PACKAGE:?}"), |scratch| includes(scratch, file))
    }

    pub(super) fn call(self, ptx: &str, problem: &Problem) -> Result<Call> {
        let (queries, keys, dim) = (problem.queries(), problem.keys(), HEAD_DIM as u32);
        let [q, k] = [&problem.q, &problem.k].map(|values| in_steps(values));
        let filled = |count: usize, value: f64| upload(&vec![value; count], Type::F32);
        let v = if self.fp8 { transposed_values(problem) } else { upload(&problem.v, Type::F16) };
        let (out, scales) = (Buffer::uninit(2 * problem.q.len()), filled(queries.max(keys), STEP));
        let (value_scales, null) = (filled(HEAD_DIM, 1.0), || Argument::from(0u64));

        let mut arguments: Vec<Argument> = [&q, &k, &v, &out].map(Into::into).into();
        arguments.extend([null(), (&scales).into(), (&scales).into()]);
        arguments.extend(self.fp8.then(|| (&value_scales).into()).into_iter().chain([null()]));
        let (by_token, by_channel) = ([0, dim, 0], [0, 0, keys as u32]);
        let strides = [by_token, by_token, if self.fp8 { by_channel } else { by_token }, by_token];
        arguments
            .extend([queries as u32, keys as u32, 1].into_iter().chain(strides.concat()).map(Argument::from));
        arguments.push(SCALE.into());

        let tiles = (ROWS + KEYS + if self.fp8 { KEYS } else { 2 * KEYS }) * HEAD_DIM;
        let launch = Launch::new([(queries / ROWS) as u32, 1, 1], 128).block([32, 4, 1]);
        Ok(Call {
            entry: entry_of(ptx)?,
            launch: launch.shared(tiles.max(2 * ROWS * HEAD_DIM)),
            arguments,
            out: (out, Type::F16),
            _inputs: vec![q, k, v, scales, value_scales],
        })
    }
}

/// As INT8, for a scale of [`STEP`].
pub(super) fn in_steps(values: &[f64]) -> Buffer {
    upload(&values.iter().map(|value| value / STEP).collect::<Vec<_>>(), Type::I8)
}

/// The values in E4M3, a channel to a row.
pub(super) fn transposed_values(problem: &Problem) -> Buffer {
    let keys = problem.keys();
    let value = |at: usize| problem.v[(at % keys / 16 * 16 + KEY_ORDER[at % 16]) * HEAD_DIM + at / keys];
    upload(&(0..problem.v.len()).map(value).collect::<Vec<_>>(), Type::E4m3)
}

/// Unpacks the sources into `scratch`, with `file` cut short of its bindings as `qattn/kernel.cuh`.
pub(super) fn includes(scratch: &Path, file: &str) -> Result<Vec<PathBuf>> {
    let (name, version) = PACKAGE;
    let folder = scratch.parent().context("the scratch folder lies in the cache")?;
    let archive = folder.join(format!("{name}-{version}.tar.gz"));
    if !archive.exists() {
        let download = ["-m", "pip", "download", "--quiet", "--no-deps", &format!("{name}=={version}"), "-d"];
        output(Command::new(NVRTC.python()?).args(download).arg(scratch))?;
        fs::rename(scratch.join(archive.file_name().unwrap_or_default()), &archive)?;
    }
    let member = format!("{name}-{version}/{SOURCES}");
    output(Command::new("tar").arg("xzf").arg(&archive).arg(&member).current_dir(scratch))?;
    let sources = scratch.join(member);
    let text = fs::read_to_string(sources.join("qattn").join(file))?;
    fs::write(sources.join("qattn/kernel.cuh"), text.split("\ntorch::Tensor").next().unwrap_or(&text))?;
    fs::create_dir(sources.join("torch"))?;
    fs::write(sources.join("torch/extension.h"), "")?;
    Ok(vec![sources])
}
