//! One whole step of a FLUX-shaped model with each method of attention. Rewrites a table in the docs.
//!
//! An argument sets the number of heads, of which FLUX.1 has 24. The docs are then left alone.

#[path = "common/table.rs"]
mod table;

use std::time::Instant;

use anyhow::Result;
use candle_core::Device;
use dit_kernels::{Method, Prism, RowPolicy, Windows};
use dit_kernels_diffusion::{
    ContextDrop, Denoiser, Flux, Prompt, Query, Runner, Seed, SelfAttention, Transformer,
};

use crate::table::Table;

const HEADS: usize = 4;
/// 2048² pixels, and so 16384 tokens.
const LATENTS: [usize; 4] = [1, 16, 256, 256];

fn choices(model: &Flux) -> Result<Vec<(&'static str, SelfAttention)>> {
    let prism = Method::prism(Prism::new(model.geometry().rotary.bands()?));
    let npa = |by_patch| SelfAttention::Method(Method::npa(Windows::new(64, 64).with_patch_text(by_patch)));
    let mut quarter = RowPolicy::default();
    quarter.fraction = 0.25;
    Ok(vec![
        ("dense", SelfAttention::default()),
        ("DFSAttn, density 0.2", SelfAttention::Method(Method::dfsattn(0.2))),
        ("PISA, density 0.125", SelfAttention::Method(Method::pisa(0.125))),
        ("cluster, density 0.125", SelfAttention::Method(Method::cluster(0.125))),
        ("Prism, top-p 0.95", SelfAttention::Method(prism)),
        ("NPA, text by patch", npa(true)),
        ("NPA, shared text", npa(false)),
        ("context drop, 2×2", SelfAttention::ContextDrop(ContextDrop::new([2, 2], 1.0)?)),
        ("SRSU, a quarter of the rows", SelfAttention::Rows(Method::dense(), quarter)),
    ])
}

fn main() -> Result<()> {
    let heads = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
        .map_or(Ok(HEADS), |text| text.parse())?;
    let config = format!(r#"{{"num_layers": 1, "num_single_layers": 1, "num_attention_heads": {heads}}}"#);
    let model = Flux::random(&config, Seed(0), &Device::Cpu)?;
    let noise = |seed, shape: &[usize]| Seed(seed).start(shape, &Device::Cpu);
    let prompt = Prompt::new(noise(1, &[1, 512, 4096])?)?.with_pooled(noise(2, &[1, 768])?)?;
    let mut rows = Vec::new();
    // Backwards, so that dense attention meets a warm process.
    for (name, choice) in choices(&model)?.into_iter().rev() {
        eprintln!("timing {name}");
        let mut runner = Runner::new(&model, prompt.clone()).attention(|_| choice.clone());
        let mut step = |step: usize| {
            let x = noise(3 + step as u64, &LATENTS)?;
            let started = Instant::now();
            runner.predict(&x, &Query::new(&[0.9], &[0]).with_step(step))?;
            anyhow::Ok(started.elapsed().as_secs_f64())
        };
        // SRSU's first step computes every row.
        let seconds =
            if matches!(choice, SelfAttention::Rows(..)) { step(0).and_then(|_| step(1))? } else { step(0)? };
        rows.insert(0, (name, seconds));
    }
    let mut table = Table::new(&["Attention", "Seconds a step", "Speed-up"]);
    for (name, seconds) in &rows {
        table.line(&format!("| {name} | {seconds:.1} | {:.2}× |", rows[0].1 / seconds));
    }
    if heads == HEADS { table.publish("accelerations.md", "flux") } else { Ok(()) }
}
