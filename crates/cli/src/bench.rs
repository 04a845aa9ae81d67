//! `ditk bench`: the methods on made-up inputs of real models' shapes.

use anyhow::{Context, Result};
use clap::ValueEnum;
use dit_kernels::{
    Attention, Buffer, Candidate, DType, Device, Element, Grid, Inputs, Layout, Search, Shape,
};
use serde_json::{Value, json};

use crate::device::{RunArgs, TypedJob};
use crate::layer::grid;
use crate::report::{TRIAL_HEADING, milliseconds, say, search_with_progress, trial_json, trial_line};

#[derive(Clone, Copy, ValueEnum)]
enum Model {
    /// FLUX.1 at 1024×1024
    Flux,
    /// CogVideoX-5B at 480×720, 49 frames
    Cogvideox,
    /// Wan2.1-1.3B at 480×832, 81 frames
    Wan,
    /// HunyuanVideo at 720×1280, 129 frames
    Hunyuan,
}

#[derive(Clone, Copy, ValueEnum)]
enum Type {
    F32,
    F16,
    Bf16,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  ditk bench --model flux --grid 1,32,32")]
pub struct Args {
    /// Whose self-attention to imitate
    #[arg(long, value_enum, value_delimiter = ',', default_value = "flux,cogvideox,wan")]
    model: Vec<Model>,
    /// Another grid in place of the models'
    #[arg(long, value_name = "F,H,W", value_parser = grid)]
    grid: Option<Grid>,
    /// Heads to run [default: the model's on a GPU, and 1 on the CPU, where time is proportional to them]
    #[arg(long, value_name = "N")]
    heads: Option<usize>,
    /// The element type
    #[arg(long, value_enum, default_value = "bf16")]
    dtype: Type,
    #[command(flatten)]
    run: RunArgs,
}

struct Geometry {
    name: &'static str,
    heads: usize,
    head_dim: usize,
    grid: Grid,
    text: [usize; 2],
}

impl Model {
    fn geometry(self) -> Geometry {
        let (name, heads, head_dim, [frames, height, width], text) = match self {
            Self::Flux => ("FLUX.1", 24, 128, [1, 64, 64], [512, 0]),
            Self::Cogvideox => ("CogVideoX-5B", 48, 64, [13, 30, 45], [226, 0]),
            Self::Wan => ("Wan2.1-1.3B", 12, 128, [21, 30, 52], [0, 0]),
            Self::Hunyuan => ("HunyuanVideo", 24, 128, [33, 45, 80], [0, 256]),
        };
        Geometry { name, heads, head_dim, grid: Grid::new(frames, height, width), text }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let dtype = match args.dtype {
        Type::F32 => DType::F32,
        Type::F16 => DType::F16,
        Type::Bf16 => DType::BF16,
    };
    args.run.dispatch(dtype, args)
}

/// Uniform noise of unit variance. Only Prism's time depends on the values, so Prism is left to `ditk compare`.
pub fn noise<T: Element, D: Device>(device: &D, len: usize, mut state: u64) -> Result<Buffer<T, D>> {
    let mut values = Vec::new();
    values.try_reserve_exact(len).with_context(|| format!("cannot allocate an input of {len} elements"))?;
    values.resize_with(len, || {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        T::from_f32(((state >> 40) as f32 / (1 << 23) as f32 - 1.0) * 3f32.sqrt())
    });
    Ok(Buffer::from_slice(device, &values)?)
}

impl TypedJob for &Args {
    fn run<T: Element, D: Device>(self, device: &D) -> Result<()> {
        let (mut results, mut total_ms) = (Vec::<Value>::new(), 0.0);
        for Geometry { name, heads, head_dim, grid, text } in self.model.iter().map(|model| model.geometry())
        {
            let grid = self.grid.unwrap_or(grid);
            let heads = self.heads.unwrap_or(if device.name().starts_with("cpu") { 1 } else { heads });
            let tokens = grid.frames.saturating_mul(grid.height).saturating_mul(grid.width);
            let shape = [1, heads, tokens.saturating_add(text[0] + text[1]), head_dim];
            let attention = Attention::new(Shape::new(shape)).grid(grid).text(text[0], text[1]);
            // Refuses a bad size before anything is allocated for it.
            attention.plan::<T, D>(device)?;

            let mut search = Search::new(&attention);
            search.repeat = self.run.repeat.unwrap_or(1) as usize;
            let mut seen = vec![("prism", None)];
            search.candidates.retain_mut(|Candidate { preset, options }| {
                // Given an error, `auto` would rightly turn dense on noise.
                options.density = options.max_error.take().map(|_| 0.125).or(options.density);
                let kind = (*preset, options.precision.clone());
                let new = options.density.is_none_or(|density| density == 0.125) && !seen.contains(&kind);
                seen.extend(new.then_some(kind));
                new
            });
            let (layout, len) = (Layout::bhsd(shape), shape.iter().product());
            let [q, k, v] = [noise::<T, D>(device, len, 1)?, noise(device, len, 2)?, noise(device, len, 3)?];
            let trials = search_with_progress(
                &search,
                device,
                Inputs::new(q.view(layout)?, k.view(layout)?, v.view(layout)?),
            )?;

            let gflops = 4e-6 * len as f64 * shape[2] as f64 / milliseconds(&trials[0]);
            total_ms += trials.iter().map(milliseconds).sum::<f64>();
            let entries: Vec<Value> = trials.iter().map(|trial| trial_json(trial, &trials[0])).collect();
            results
                .push(json!({ "model": name, "shape": shape, "dense_gflops": gflops, "results": entries }));
            if !self.run.json {
                say(format!(
                    "{name} {shape:?} {}, {}: dense at {gflops:.0} GFLOP/s",
                    T::DTYPE,
                    device.name()
                ))?;
                let lines: Vec<String> = trials.iter().map(|trial| trial_line(trial, &trials[0])).collect();
                say(format!("{TRIAL_HEADING}\n{}\n", lines.join("\n")))?;
            }
        }
        if self.run.json {
            say(
                json!({ "device": device.name(), "dtype": T::DTYPE.to_string(), "ms": total_ms, "models": results }),
            )?;
        }
        Ok(())
    }
}
