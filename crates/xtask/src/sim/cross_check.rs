//! `cargo xtask sim-check`: runs tensor-core code from other compilers and authors in the simulator.
//!
//! Our kernels and our simulator could share a misreading of the PTX manual. Triton and the peers
//! are known to work on real GPUs, so agreeing with them rules that out.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use ptx_sim::FaultKind::{Divergence, NotAwaited, Race, Uninitialised};
use ptx_sim::{Argument, Buffer, Kernel, Launch, Profile};

use crate::peers::flash::{CUTLASS, cutlass_headers};
use crate::peers::problem::{Problem, SCALE, Type, download, upload, values};
use crate::peers::{Flash, FlashHopper, Peer, Sage, compiled};
use crate::shell::{output, workspace};
use crate::toolchain::{TRITON, cache};

/// Weights and outputs are rounded to bf16, which has eight significant bits.
const ATTENTION_TOLERANCE: f64 = 1.0 / 128.0;
/// E4M3 weights have four.
const FP8_TOLERANCE: f64 = 1.0 / 16.0;

/// Kernels of triton_samples.py: the type of their inputs, also as Triton names it, that of their sums, and their target.
const SAMPLES: &[(&str, Type, &str, &str, u32)] = &[
    ("matmul", Type::F16, "fp16", "fp32", 80),
    ("matmul", Type::F16, "fp16", "fp16", 80),
    ("matmul", Type::Bf16, "bf16", "fp32", 80),
    ("matmul", Type::F32, "fp32", "fp32", 80),
    ("matmul", Type::I8, "i8", "int32", 80),
    ("matmul", Type::E4m3, "fp8e4nv", "fp32", 89),
    ("matmul", Type::E4m3, "fp8e4nv", "fp16", 89),
    ("attention", Type::F16, "fp16", "fp32", 80),
    ("attention", Type::Bf16, "bf16", "fp32", 80),
    ("matmul", Type::Bf16, "bf16", "fp32", 90),
    ("matmul", Type::F16, "fp16", "fp16", 90),
    ("matmul", Type::I8, "i8", "int32", 90),
    ("matmul", Type::E4m3, "fp8e4nv", "fp32", 90),
    ("attention", Type::Bf16, "bf16", "fp32", 90),
];

/// Kernels of layouts.cu: the type, the axis that is contiguous, and the swizzle.
const LAYOUTS: &str = "bf16_K_INTER bf16_K_SW32 bf16_K_SW64 bf16_K_SW128 bf16_MN_INTER bf16_MN_SW32 bf16_MN_SW64 \
                       bf16_MN_SW128 s8_K_INTER u8_K_INTER";

/// Every kind of wait. A kernel must fail without any one kind that it has.
const WAITS: [&str; 8] = [
    "bar.sync",
    "bar.arrive",
    "cp.async.wait_",
    "cp.async.bulk.wait_group",
    "wgmma.wait_group",
    "wgmma.fence",
    PROXY_FENCE,
    MBARRIER_WAIT,
];
const PROXY_FENCE: &str = "fence.proxy.async";
const MBARRIER_WAIT: &str = "mbarrier.try_wait";

#[derive(clap::Args)]
pub struct Args {
    /// Only the kernels whose names contain this.
    #[arg(default_value = "")]
    only: String,
}

pub fn run(Args { only }: &Args) -> Result<()> {
    println!("{:<44} {:>9} {:>9} {:>12}  broken copies caught", "kernel", "error", "limit", "instructions");
    for &(kernel, element, spelled, sums, target) in SAMPLES {
        let name = format!("Triton {kernel}, {spelled} to {sums}, sm_{target}");
        if !name.contains(only) {
            continue;
        }
        let ptx = &compile_sample([kernel, spelled, sums, &target.to_string()])?;
        // The inputs are whole numbers so small that every sum is exact.
        let bits = if element == Type::E4m3 || sums == "fp16" { 3 } else { 6 };
        match kernel {
            "matmul" => check_products(&name, ptx, 0.0, |ptx| triton_matmul(ptx, element, bits))?,
            _ => check_products(&name, ptx, ATTENTION_TOLERANCE, |ptx| triton_attention(ptx, element))?,
        }
    }
    for kernel in LAYOUTS.split(' ') {
        let name = format!("CuTe product, {kernel}");
        if name.contains(only) {
            check_products(&name, &compile_layouts()?, 0.0, |ptx| cute_product(ptx, kernel))?;
        }
    }
    for kernel in ["pieces", "bulk"] {
        let name = format!("libcu++ memcpy_async, {kernel}");
        if name.contains(only) {
            let (source, flags) = (include_str!("copies.cu"), "-arch=sm_90a -DNDEBUG");
            let path = compiled("libcu++'s copies", source, flags, "", |_| Ok(Vec::new()))?;
            check(&name, &fs::read_to_string(path)?, 0.0, |ptx| reversal(ptx, kernel))?;
        }
    }
    let sages = [false, true].map(|fp8| [false, true].map(|half_sums| Peer::Sage(Sage { fp8, half_sums })));
    let problem = Problem::new(384, 384);
    let hoppers =
        [Peer::SageHopper, Peer::FlashHopper(FlashHopper::SQUARE), Peer::FlashHopper(FlashHopper::WIDE)];
    for peer in Flash::ALL.map(Peer::Flash).into_iter().chain(sages.concat()).chain(hoppers) {
        if !peer.name().contains(only) {
            continue;
        }
        let expected = problem.attention(matches!(peer, Peer::Flash(Flash { causal: true, .. })));
        let is_fp8 = matches!(peer, Peer::Sage(Sage { fp8: true, .. }) | Peer::SageHopper);
        let tolerance = if is_fp8 { FP8_TOLERANCE } else { ATTENTION_TOLERANCE };
        check_products(&peer.name(), &fs::read_to_string(peer.ptx()?)?, tolerance, |ptx| {
            peer.run(ptx, &problem).map(|(found, profile)| (error(&found, &expected), profile))
        })?;
    }
    Ok(())
}

fn compile_sample(arguments: [&str; 4]) -> Result<String> {
    let mut python = Command::new(TRITON.python()?);
    python.arg(workspace().join("crates/xtask/src/sim/triton_samples.py")).args(arguments);
    output(
        python.env("TRITON_CACHE_DIR", cache()?.join("triton-samples")).env("TRITON_DISABLE_LINE_INFO", "1"),
    )
}

fn compile_layouts() -> Result<String> {
    let (source, origin) = (include_str!("layouts.cu"), format!("{:?}", CUTLASS.packages));
    let path = compiled("CuTe's layouts", source, "-arch=sm_90a -DNDEBUG", &origin, |_| {
        Ok(vec![cutlass_headers()?])
    });
    Ok(fs::read_to_string(path?)?)
}

/// The largest error as a fraction of the largest expected value, and the launch's counters.
type Outcome = Result<(f64, Profile)>;

/// As [`check`], for a kernel that is there for its use of tensor cores.
fn check_products(name: &str, ptx: &str, tolerance: f64, run: impl Fn(&str) -> Outcome) -> Result<()> {
    let profile = check(name, ptx, tolerance, run)?;
    let products = profile.matching("mma").instructions + profile.matching("wgmma").instructions;
    ensure!(products > 0, "{name} does not use tensor cores");
    Ok(())
}

/// The kernel must be right, and must be caught once its barriers or its waits are commented out.
fn check(name: &str, ptx: &str, tolerance: f64, run: impl Fn(&str) -> Outcome) -> Result<Profile> {
    let (error, profile) = run(ptx).with_context(|| name.to_owned())?;
    ensure!(error <= tolerance, "{name} is off by {error:.2e}; the limit is {tolerance:.2e}");
    let mut caught = Vec::new();
    // The simulator asks for no proxy fence after `cp.async`, since FlashAttention-3 has none when it gathers.
    let is_needed = |wait: &str| wait != PROXY_FENCE || !ptx.contains("cp.async.cg");
    for removed in WAITS.into_iter().filter(|wait| ptx.contains(wait) && is_needed(wait)) {
        let broken = run(&without(ptx, removed)).err();
        match broken.and_then(|error| Some(error.downcast::<ptx_sim::Fault>().ok()?.kind)) {
            Some(kind @ (Race | NotAwaited | Uninitialised | Divergence)) => {
                caught.push(format!("{removed}: {kind:?}"))
            }
            other => bail!("{name} without {removed} gave {other:?}; expected a synchronisation fault"),
        }
    }
    let (instructions, caught) = (profile.total().instructions, caught.join(", "));
    println!("{name:<44} {error:>9.1e} {tolerance:>9.1e} {instructions:>12}  {caught}");
    Ok(profile)
}

/// A wait for an `mbarrier` is made to succeed at once. The others are commented out.
fn without(ptx: &str, wait: &str) -> String {
    if wait != MBARRIER_WAIT {
        return ptx.replace(wait, "//");
    }
    let mut pieces = ptx.split(wait);
    let succeeding = |piece: &str| {
        let (instruction, rest) = piece.split_once(';').unwrap_or((piece, ""));
        format!("setp.eq.u32 {} 0, 0;{rest}", instruction.split_whitespace().nth(1).unwrap_or_default())
    };
    pieces.next().map(String::from).into_iter().chain(pieces.map(succeeding)).collect()
}

fn error(found: &[f64], expected: &[f64]) -> f64 {
    let errors = found.iter().zip(expected).map(|(found, expected)| (found - expected).abs());
    // `total_cmp` ranks NaN highest, where `max` would drop it.
    let worst = errors.max_by(f64::total_cmp).unwrap_or(f64::NAN);
    worst / expected.iter().fold(0.0, |largest, value| value.abs().max(largest))
}

fn launch_triton(ptx: &str, name: &str, grid: [u32; 3], arguments: &[Argument]) -> Result<Profile> {
    let shared =
        ptx.rsplit_once("_shared_bytes = ").context("the module does not state its shared memory")?.1;
    let launch = Launch::new(grid, 128).shared(shared.trim().trim_end_matches(';').parse()?);
    let unused_scratch = [0u64.into(), 0u64.into()];
    Ok(Kernel::new(ptx, name)?.launch(launch, &[arguments, &unused_scratch].concat())?)
}

fn triton_matmul(ptx: &str, element: Type, bits: u32) -> Outcome {
    const SIZE: usize = 192;
    let [a, b] = [1, 2].map(|seed| values(SIZE * SIZE, seed, bits, 1.0));
    let buffers = [upload(&a, element), upload(&b, element), Buffer::uninit(4 * SIZE * SIZE)];
    let arguments: Vec<Argument> = buffers.iter().map(Into::into).chain([(SIZE as u32).into()]).collect();
    let profile = launch_triton(ptx, "matmul", [SIZE as u32 / 64, SIZE as u32 / 64, 1], &arguments)?;
    let entry = |at: usize| (0..SIZE).map(|k| a[at / SIZE * SIZE + k] * b[k * SIZE + at % SIZE]).sum();
    let expected: Vec<f64> = (0..SIZE * SIZE).map(entry).collect();
    Ok((error(&download(&buffers[2], Type::F32), &expected), profile))
}

fn cute_product(ptx: &str, kernel: &str) -> Outcome {
    let [mut a, b] = [1, 2].map(|seed| values(64 * 128, seed, 8, 1.0));
    if kernel.starts_with("u8") {
        a.iter_mut().for_each(|value| *value += 128.0);
    }
    let buffers = [upload(&a, Type::F32), upload(&b, Type::F32), Buffer::uninit(4 * 64 * 64)];
    let arguments = buffers.each_ref().map(Argument::from);
    let profile = Kernel::new(ptx, kernel)?.launch(Launch::new([1, 1, 1], 128), &arguments)?;
    let entry = |at: usize| (0..128).map(|k| a[at / 64 * 128 + k] * b[at % 64 * 128 + k]).sum();
    let expected: Vec<f64> = (0..64 * 64).map(entry).collect();
    Ok((error(&download(&buffers[2], Type::F32), &expected), profile))
}

fn reversal(ptx: &str, kernel: &str) -> Outcome {
    let mut numbers = values(1024, 1, 16, 1.0);
    let buffers = [upload(&numbers, Type::F32), Buffer::uninit(4 * numbers.len())];
    let arguments = buffers.each_ref().map(Argument::from);
    let profile = Kernel::new(ptx, kernel)?.launch(Launch::new([1, 1, 1], 128), &arguments)?;
    numbers.reverse();
    Ok((error(&download(&buffers[1], Type::F32), &numbers), profile))
}

fn triton_attention(ptx: &str, element: Type) -> Outcome {
    const TOKENS: u32 = 300;
    let problem = Problem::new(TOKENS as usize, TOKENS as usize);
    let [q, k, v] = [&problem.q, &problem.k, &problem.v].map(|values| upload(values, element));
    let out = Buffer::uninit(4 * problem.q.len());
    let arguments = [(&q).into(), (&k).into(), (&v).into(), (&out).into(), TOKENS.into(), SCALE.into()];
    let profile = launch_triton(ptx, "attention", [TOKENS.div_ceil(64), 1, 1], &arguments)?;
    Ok((error(&download(&out, Type::F32), &problem.attention(false)), profile))
}
