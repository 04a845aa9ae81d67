//! Solvers, FlowCast, TraCache and the attention methods on a published model. Rewrites two tables in the docs.
//!
//! `DIT_NDP` names the weights, which do not ship. Arguments choose the tables, `solvers` and `attention`.

#[path = "../common/mod.rs"]
mod common;
mod model;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use candle_core::{DType, Device, Tensor};
use dit_kernels::{MaskSchedule, Method, Precision, Prism, RowPolicy, Windows};
use dit_kernels_diffusion::{
    ContextDrop, Denoiser, Prompt, Query, Seed, SelfAttention, Solver, TraCache, Transformer,
};

use crate::common::{Arena, Table, Task, Trial};
use crate::model::{CHANNELS, Ndp, SIDE};

const SAMPLES: usize = 3;
const STEPS: usize = 20;
const WEIGHTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/ndp/celeba32.safetensors");
/// What a PyTorch implementation estimates for the first four reds of the state sin 0, sin 1, … at training step 250.
const KNOWN_ESTIMATE: [f32; 4] = [0.2527, 1.3458, 1.2123, 0.1112];

fn check_against_pytorch(arena: &Arena<'_>, model: &Ndp) -> Result<()> {
    let x = Tensor::arange(0f32, (CHANNELS * SIDE * SIDE) as f32, &Device::Cpu)?.sin()?;
    let x = x.reshape((1, CHANNELS, SIDE, SIDE))?;
    let estimate = arena.runner().predict(&x, &Query::new(&[model.level(250)], &[0]))?;
    let found = &estimate.flatten_all()?.to_vec1::<f32>()?[..KNOWN_ESTIMATE.len()];
    let agrees = found.iter().zip(KNOWN_ESTIMATE).all(|(found, known)| (found - known).abs() < 1e-3);
    ensure!(
        agrees,
        "the model estimates {found:?}, expected {KNOWN_ESTIMATE:?}: are these the weights of celeba32?"
    );
    Ok(())
}

fn solvers(arena: &Arena<'_>) -> Result<Table> {
    let mut trials = Vec::new();
    for (name, solver, steps) in [
        ("Euler", Solver::Euler, 10),
        ("midpoint", Solver::Midpoint, 5),
        ("DPM-Solver++ 2M", Solver::DpmSolver2M, 10),
        ("FlowCast, threshold 0.01", Solver::FlowCast { threshold: 0.01, window: Some(2) }, 10),
    ] {
        trials.push((format!("{name}, {steps} steps"), arena.plain(solver, steps)?));
    }
    for degree in 0..=2 {
        let trial =
            arena.run(&arena.sampler(Solver::Euler, 30)?, arena.runner().policy(TraCache::new(3, degree)))?;
        trials.push((format!("TraCache 3, degree {degree}, 30 steps"), trial));
    }
    arena.table(&trials)
}

fn attention_choices(model: &Ndp) -> Result<Vec<(&'static str, SelfAttention)>> {
    let methods = [
        ("dense, int8", Method::dense().with_precision(Precision::Int8)),
        ("auto, error 0.02", Method::auto(0.02)),
        ("auto, density 1/8", Method::auto_at_density(0.125)),
        ("cluster, density 1/4", Method::cluster(0.25)),
        ("cluster, density 1/8", Method::cluster(0.125)),
        ("PISA, density 1/4", Method::pisa(0.25)),
        ("DFSAttn, density 1/4", Method::dfsattn(0.25)),
        ("Prism, top-p 0.95", Method::prism(Prism::new(model.geometry().rotary.bands()?))),
        ("NPA, window 16×16", Method::npa(Windows::new(16, 16))),
    ];
    let others = [
        (
            "DFSAttn's mask schedule",
            SelfAttention::Scheduled(Method::dfsattn(0.2), MaskSchedule::dfsattn(STEPS)),
        ),
        ("SRSU, half of the rows", SelfAttention::Rows(Method::dense(), RowPolicy::default())),
        ("context drop, 2×2", SelfAttention::ContextDrop(ContextDrop::new([2, 2], 0.5)?)),
    ];
    Ok(methods
        .map(|(name, method)| (name, SelfAttention::Method(method)))
        .into_iter()
        .chain(others)
        .collect())
}

/// Sparse passes are cheaper ones, so the rival is dense attention on as many steps as fit in the same time.
fn attention(arena: &Arena<'_>, model: &Ndp) -> Result<Table> {
    let sampler = arena.sampler(Solver::DpmSolver2M, STEPS)?;
    let dense = arena.plain(Solver::DpmSolver2M, STEPS)?;
    let psnr = |trial: &Trial| {
        let squares =
            (model.pictures(&trial.sample)? - model.pictures(&dense.sample)?)?.flatten_from(1)?.sqr()?;
        let logs = (squares.mean(1)? / 4.0)?.log()?.mean(0)?.to_scalar::<f32>()?;
        anyhow::Ok(-10.0 * logs / std::f32::consts::LN_10)
    };
    let mut table =
        Table::new(&["Attention", "Speed-up", "PSNR, dB", "Dense steps in that time", "Their PSNR"]);
    for (name, choice) in attention_choices(model)? {
        let trial = arena.run(&sampler, arena.runner().attention(|_| choice.clone()))?;
        let speed_up = dense.seconds / trial.seconds;
        let steps = (STEPS as f64 / speed_up).round() as usize;
        let rival = if steps < STEPS {
            format!("{steps} | {:.1}", psnr(&arena.plain(Solver::DpmSolver2M, steps)?)?)
        } else {
            "all | exact".into()
        };
        let quality = format!("{:.1}", psnr(&trial)?).replace("inf", "exact");
        table.line(&format!("| {name} | {speed_up:.2}× | {quality} | {rival} |"));
    }
    Ok(table)
}

fn main() -> Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    ensure!(
        chosen.iter().all(|name| name == "solvers" || name == "attention"),
        "the tables are solvers and attention"
    );
    let wanted = |name: &str| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name);
    let path = std::env::var_os("DIT_NDP").map_or(WEIGHTS.into(), PathBuf::from);
    let model = Ndp::open(&path).with_context(|| format!("cannot read {}; set DIT_NDP", path.display()))?;
    let no_prompt = Prompt::new(Tensor::zeros((1, 1, 1), DType::F32, &Device::Cpu)?)?;
    let first_level = model.first_level();
    let arena = Arena::new(Task {
        model: &model,
        prompts: [no_prompt.clone(), no_prompt],
        guidance: 1.0,
        first_level,
        noise: (Seed(1).start(&[SAMPLES, CHANNELS, SIDE, SIDE], &Device::Cpu)?
            * Ndp::state_scale(first_level))?,
    });
    check_against_pytorch(&arena, &model)?;
    if wanted("solvers") {
        solvers(&arena)?.publish("accelerations.md", "ndp-solvers")?;
    }
    if wanted("attention") {
        attention(&arena, &model)?.publish("accelerations.md", "ndp-attention")?;
    }
    Ok(())
}
