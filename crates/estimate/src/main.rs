//! `cargo xtask estimate`: how long whole calls would take on four GPUs.
//! docs/internals/estimates.md has the method.

mod block;
mod cache;
mod gpu;
mod model;
mod ours;
mod peers;
mod pipes;
mod program;
mod replay;
mod report;
mod schedule;

use anyhow::{Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser as OneOf;

use crate::gpu::{GPUS, Gpu};
use crate::model::{Model, Work};
use crate::ours::{FORMATS, LAYERS, Layer, ROWS};
use crate::peers::{PUBLISHED, PUBLISHED_TOKENS, at_rate};
use crate::report::{Calibration, Call, Decoding, Report, seconds};

const PEERS: [&str; 3] = ["fa2", "fa3", "sage2++"];
/// These are in the printed tables, and in the JSON only if they are asked for.
const OTHER_PEERS: [&str; 2] = ["sage", "sage2"];

/// Estimate, with no GPU, the time of whole calls on four GPUs. Each list is all of its values by default.
#[derive(Parser)]
#[command(bin_name = "cargo xtask estimate")]
struct Args {
    #[arg(long, value_delimiter = ',', value_parser = OneOf::new(GPUS.map(|gpu| gpu.name)))]
    gpu: Vec<String>,
    #[arg(long, value_delimiter = ',', value_parser = OneOf::new(LAYERS.map(|layer| layer.name)))]
    shape: Vec<String>,
    /// `decode` is weight decoding, and `calibration` the peers' published timings.
    #[arg(long, value_delimiter = ',', value_parser = OneOf::new(methods()))]
    method: Vec<String>,
    /// Simulate every head, where one usually stands for all. It is slow, and checks that shortcut.
    #[arg(long)]
    every_head: bool,
    /// Also print the value of each fitted constant that matches its published timing.
    #[arg(long)]
    fit: bool,
    /// Print what one scheduler issues in the first so many cycles of each sm_90a block that is replayed.
    #[arg(long, value_name = "CYCLES", default_value_t = 0)]
    timeline: u32,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

fn methods() -> impl Iterator<Item = &'static str> {
    ROWS.iter().map(|row| row.0).chain(PEERS).chain(OTHER_PEERS).chain(["decode", "calibration"])
}

fn wanted(list: &[String], name: &str) -> bool {
    list.is_empty() || list.iter().any(|listed| listed == name)
}

struct Estimator {
    args: Args,
    model: Model,
    ours: ours::Tracer,
    peers: peers::Tracer,
    report: Report,
}

fn main() -> Result<()> {
    let args = Args::parse();
    // SAFETY: no other thread has started.
    unsafe { std::env::set_var("PTX_SIM_FORCE", "1") };
    ensure!(ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Simulated, "the stand-in driver did not load");
    let gpus: Vec<&Gpu> = GPUS.iter().filter(|gpu| wanted(&args.gpu, gpu.name)).collect();
    let layers: Vec<&Layer> = LAYERS.iter().filter(|layer| wanted(&args.shape, layer.name)).collect();
    let (ours, model, peers, report) =
        (ours::Tracer::new(args.every_head), Model::default(), peers::Tracer::default(), Report::default());
    let mut estimator = Estimator { args, model, ours, peers, report };
    estimator.model.printed_cycles = estimator.args.timeline.into();
    for gpu in gpus {
        estimator.calibrate(gpu)?;
        for layer in &layers {
            estimator.peer_calls(gpu, layer)?;
            estimator.our_calls(gpu, layer)?;
        }
        estimator.decoding(gpu)?;
    }
    match estimator.args.json {
        true => println!("{}", estimator.report.json()),
        false => estimator.report.print(),
    }
    Ok(())
}

impl Estimator {
    fn calibrate(&mut self, gpu: &Gpu) -> Result<()> {
        if !wanted(&self.args.method, "calibration") {
            return Ok(());
        }
        for row in PUBLISHED.iter().filter(|row| row.gpu == gpu.name) {
            let work = self.peers.trace(row.peer, row.heads, PUBLISHED_TOKENS)?;
            let published = at_rate(row.teraops, row.heads, PUBLISHED_TOKENS);
            if self.args.fit && row.is_fitted() {
                eprintln!("product_hold of the {}: {:.2}", gpu.name, self.fit(gpu, &work, published)?);
            }
            self.report.calibration.push(Calibration {
                gpu: gpu.name,
                kernel: row.peer.name(),
                is_fitted: row.is_fitted(),
                published,
                estimated: seconds(&self.model.estimate(gpu, &work)?),
            });
        }
        Ok(())
    }

    /// By bisection.
    fn fit(&mut self, gpu: &Gpu, work: &Work, published: f64) -> Result<f64> {
        let (mut low, mut high) = (0.0, 4.0);
        while high - low > 0.002 {
            let product_hold = (low + high) / 2.0;
            let is_slower = seconds(&self.model.estimate(&Gpu { product_hold, ..*gpu }, work)?) > published;
            *if is_slower { &mut high } else { &mut low } = product_hold;
        }
        Ok(low)
    }

    fn peer_calls(&mut self, gpu: &Gpu, layer: &Layer) -> Result<()> {
        let Args { method: methods, json, .. } = &self.args;
        let is_wanted = |method| {
            wanted(methods, method) && !(*json && methods.is_empty() && OTHER_PEERS.contains(&method))
        };
        let mut add = |method, launches| {
            self.report.calls.push(Call {
                gpu: gpu.name,
                shape: layer.name,
                method,
                launches,
                is_peer: true,
            });
        };
        for row in PUBLISHED.iter().filter(|row| row.gpu == gpu.name && is_wanted(row.method)) {
            add(
                row.method,
                self.model.estimate(gpu, &self.peers.trace(row.peer, layer.heads, layer.tokens())?)?,
            );
        }
        Ok(())
    }

    fn our_calls(&mut self, gpu: &Gpu, layer: &Layer) -> Result<()> {
        for row in ROWS.iter().filter(|row| wanted(&self.args.method, row.0)) {
            match self.ours.trace(gpu, layer, row)? {
                Ok(work) => {
                    let launches = self.model.estimate(gpu, &work)?;
                    self.report.calls.push(Call {
                        gpu: gpu.name,
                        shape: layer.name,
                        method: row.0,
                        launches,
                        is_peer: false,
                    });
                }
                Err(refusal) => eprintln!(
                    "left out: {} at the {} shape on the {}: {refusal}",
                    row.0, layer.name, gpu.name
                ),
            }
        }
        Ok(())
    }

    fn decoding(&mut self, gpu: &Gpu) -> Result<()> {
        for (name, format) in FORMATS.into_iter().filter(|_| wanted(&self.args.method, "decode")) {
            let (work, bytes) = ours::decoding(gpu, format)?;
            let (launches, least) = (self.model.estimate(gpu, &work)?, bytes as f64 / gpu.dram_rate);
            self.report.decoding.push(Decoding { gpu: gpu.name, format: name, launches, least });
        }
        Ok(())
    }
}
