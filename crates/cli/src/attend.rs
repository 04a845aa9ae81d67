//! `ditk attend`: one method on one file.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dit_kernels::reference::{Problem, Tensor};
use dit_kernels::{
    Attention, Buffer, DType, Device, Element, Inputs, Layout, Method, Order, Outputs, Precision, Selection,
    Shape, Snapshot, View,
};
use dit_kernels_weights::OutputFile;
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::json;

use crate::capture::{Capture, Loaded};
use crate::chart::draw_mask;
use crate::device::{RunArgs, TypedJob};
use crate::layer::{Layer, LayerArgs};
use crate::method::MethodArgs;
use crate::report::say;

const METHODS_AND_EXAMPLES: &str = "\
Methods:
  auto     The fastest attention within --max-error. It needs no grid and no tuning.
  dense    Exact attention.
  cluster  Groups similar tokens into blocks, and is exact where the tail would err most.
  pisa     Is exact for the blocks whose means score highest, and has a tail for the rest.
  dfsattn  Orders tokens along a Hilbert curve through the grid, and drops low-scoring blocks.
  prism    Scores blocks in two rotary frequency bands, and keeps --top-p of the mass.
  npa      Each patch of an image attends to a window around it.
  tile     Each frame of a video attends to itself and to the reference frames.
  mask     Computes the blocks that the tensor `block_mask` keeps.
  rows     Recomputes the queries that the tensor `rows` lists, into the tensor `cache`.

A tail approximates the keys that are not computed exactly. It replaces each group of them by a
centroid, which is their mean key and mean value.

Examples:
  ditk attend data/cat.safetensors --max-error 0.01 --check
  ditk attend data/cat.safetensors --method cluster --density 0.25 -o out.safetensors";

#[derive(clap::Args)]
#[command(after_help = METHODS_AND_EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    layer: LayerArgs,
    /// Write `o`, `lse` and any `block_mask` chosen by score to this safetensors file
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Draw the first head's block mask into this PNG file
    #[arg(long, value_name = "PNG")]
    picture: Option<PathBuf>,
    /// Report the relative L1 error against dense attention in f64, which is slow for long inputs
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    method: MethodArgs,
    #[command(flatten)]
    run: RunArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let capture = Capture::open(&args.layer.input)?;
    ensure!(
        args.output.is_none() || args.output != args.picture,
        "the output and the picture are the same file"
    );
    // Made now, so that a bad path is refused before the work.
    let create = |path: &Path| OutputFile::create(path, &[&args.layer.input]);
    let (output, picture) = (args.output.as_deref().map(create), args.picture.as_deref().map(create));
    args.run.dispatch(
        capture.dtype()?,
        Job { args, capture, output: output.transpose()?, picture: picture.transpose()? },
    )
}

struct Job<'a> {
    args: &'a Args,
    capture: Capture,
    output: Option<OutputFile>,
    picture: Option<OutputFile>,
}

/// What some methods read besides q, k and v.
struct Extras<T, D: Device> {
    mask: Option<Loaded<u8, D>>,
    narrow_rows: Option<Loaded<i32, D>>,
    wide_rows: Option<Loaded<i64, D>>,
    patch_text: Option<[Loaded<T, D>; 2]>,
}

impl<T: Element, D: Device> Extras<T, D> {
    fn load(capture: &Capture, layer: &Layer<T, D>, method: &Method, device: &D) -> Result<Self> {
        let mut extras = Self { mask: None, narrow_rows: None, wide_rows: None, patch_text: None };
        if method.selection == Selection::Mask {
            let mask = capture.entry(&["block_mask"])?;
            if mask.dtype() != Some(DType::U8) {
                return Err(mask.wrong_type("bool or u8"));
            }
            extras.mask = Some(mask.upload(device, Layout::bhsd(mask.padded_shape()?))?);
        }
        if method.chosen_rows {
            let rows = capture.entry(&["rows"])?;
            let layout = Layout::bhsd(rows.padded_shape()?);
            match rows.dtype() {
                Some(DType::I32) => extras.narrow_rows = Some(rows.upload(device, layout)?),
                Some(DType::I64) => extras.wide_rows = Some(rows.upload(device, layout)?),
                _ => return Err(rows.wrong_type("i32 or i64")),
            }
        }
        if matches!(method.selection, Selection::Windows(windows) if windows.patch_text) {
            let load = |name| {
                capture.entry(&[name]).and_then(|entry| entry.upload(device, layer.axes.layout(&entry)?))
            };
            extras.patch_text = Some([load("patch_text_q")?, load("patch_text_k")?]);
        }
        Ok(extras)
    }

    fn add_to<'a>(&'a self, mut inputs: Inputs<'a, T, D>) -> Result<Inputs<'a, T, D>> {
        if let Some(mask) = &self.mask {
            inputs = inputs.mask(mask.view()?);
        }
        if let Some(rows) = &self.narrow_rows {
            inputs = inputs.rows(rows.view()?);
        }
        if let Some(rows) = &self.wide_rows {
            inputs = inputs.rows(rows.view()?);
        }
        if let Some([q, k]) = &self.patch_text {
            inputs = inputs.patch_text(q.view()?, k.view()?);
        }
        Ok(inputs)
    }
}

impl Job<'_> {
    /// The method of the flags. A caller's mask that fits blocks of 128, and not of 64, needs no `--block`.
    fn method(&self, shape: Shape) -> Result<Method> {
        let method = self.args.method.resolve(shape.head_dim)?;
        if method.selection != Selection::Mask || self.args.method.block.is_some() {
            return Ok(method);
        }
        let [_, _, rows, columns] = self.capture.entry(&["block_mask"])?.padded_shape()?;
        let fits =
            |block: &usize| [rows, columns] == [shape.queries, shape.keys].map(|len| len.div_ceil(*block));
        Ok(method.with_block([64, 128].into_iter().find(fits).unwrap_or(64)))
    }

    /// The output before the run: the cache, if only some rows are recomputed.
    fn first_output<T: Element, D: Device>(
        &self,
        layer: &Layer<T, D>,
        method: &Method,
        device: &D,
    ) -> Result<Loaded<T, D>> {
        let q = &layer.qkv[0];
        if !method.chosen_rows {
            return Ok(Loaded { buffer: Buffer::zeros(device, q.buffer.len())?, layout: q.layout });
        }
        let (cache, [stored_q, ..]) = (self.capture.entry(&["cache"])?, self.capture.qkv()?);
        let same_shape = layer.axes.layout(&cache)? == q.layout;
        ensure!(
            same_shape,
            "cache has shape {:?}, expected the shape of q, {:?}",
            cache.shape,
            stored_q.shape
        );
        cache.upload(device, q.layout)
    }
}

impl TypedJob for Job<'_> {
    fn run<T: Element, D: Device>(self, device: &D) -> Result<()> {
        let args = self.args;
        let layer: Layer<T, D> = args.layer.load(&self.capture, device)?;
        let (shape, method) = (layer.shape, self.method(layer.shape)?);
        let with_grid = method.order == Order::Hilbert
            || matches!(method.selection, Selection::Frames(_) | Selection::Windows(_));
        let attention = args.layer.attention(&self.capture, shape, with_grid)?.method(method.clone());
        let plan = attention.plan(device)?;
        let extras = Extras::load(&self.capture, &layer, &method, device)?;
        let mut o = self.first_output(&layer, &method, device)?;
        let [stored_q, ..] = self.capture.qkv()?;
        let stored = (stored_q.stored_type, stored_q.shape.to_vec());
        drop(self.capture);

        let [q, k, v] = &layer.qkv;
        let mut inputs = extras.add_to(Inputs::new(q.view()?, k.view()?, v.view()?))?;
        if let Some(jitter) = args.method.jitter {
            inputs = inputs.jitter(jitter);
        }
        // A row that is not recomputed keeps this.
        let mut lse = Buffer::from_slice(device, &vec![f32::NEG_INFINITY; o.buffer.len() / shape.head_dim])?;
        let mut workspace = plan.workspace()?;
        let ms = args.run.median_ms(device, || {
            let outputs = Outputs::with_lse(
                o.buffer.view_mut(o.layout)?,
                lse.view_mut(Layout::bhsd(shape.lse_shape()))?,
            );
            Ok(plan.run(inputs, outputs, &mut workspace)?)
        })?;
        workspace.check()?;
        let routing = workspace.routing().snapshot().or_else(|_| {
            // A workspace under a bound has no room for it.
            let mut routing = plan.routing()?;
            plan.route(inputs, &mut routing, &mut workspace)?;
            routing.snapshot()
        })?;
        let scratch_bytes = workspace.size_in_bytes();
        drop(workspace);

        let rel_l1 = args.check.then(|| error_against_dense(&attention, &layer, &o)).transpose()?;
        if let Some(file) = self.output {
            save(file, stored, &o.buffer.to_vec()?, &lse.to_vec()?, shape, &method, &routing)?;
        }
        if let Some(file) = self.picture {
            draw_mask(&routing, &method)?.save(file)?;
        }

        let (name, density) = (args.method.preset(), routing.density());
        // Batch items choose apart, so the report gives the worst of them.
        let precision = match method.precision {
            Precision::Auto if routing.precisions().contains(&Precision::Int8) => Precision::Int8,
            Precision::Auto => Precision::Full,
            planned => planned,
        };
        let is_auto = matches!(method.selection, Selection::Auto(_));
        let estimate =
            is_auto.then(|| routing.estimated_errors().into_iter().max_by(f64::total_cmp).unwrap_or(0.0));
        if !args.run.json {
            let estimate = estimate.map(|error| format!(", estimated error {error:.3e}")).unwrap_or_default();
            let error = rel_l1
                .map(|error| format!(", relative L1 error {error:.3e} against dense"))
                .unwrap_or_default();
            let products = if precision == Precision::Int8 { " in int8" } else { "" };
            let (shape, dtype, device) = (shape.query_shape(), T::DTYPE, device.name());
            return say(format!(
                "{name} on {shape:?} {dtype}{products}, {device}: {ms:.2} ms, density {density:.3}{estimate}{error}"
            ));
        }
        let mut report = json!({
            "device": device.name(), "method": name, "dtype": T::DTYPE.to_string(), "shape": shape.query_shape(),
            "precision": precision.to_string(), "block": method.block, "ms": ms, "density": density, "scratch_bytes": scratch_bytes,
        });
        if let Some(estimate) = estimate {
            report["estimated_error"] = estimate.into();
        }
        if let Some(rel_l1) = rel_l1 {
            report["rel_l1"] = rel_l1.into();
        }
        say(report)
    }
}

fn error_against_dense<T: Element, D: Device>(
    attention: &Attention,
    layer: &Layer<T, D>,
    o: &Loaded<T, D>,
) -> Result<f64> {
    let widen = |tensor: &Loaded<T, D>| {
        anyhow::Ok(Tensor::from_view(View::new(&tensor.buffer.to_vec()?, tensor.layout)?))
    };
    let [q, k, v] = &layer.qkv;
    let problem = Problem::new(attention, widen(q)?, widen(k)?, widen(v)?)?;
    let o = widen(o)?;
    let faults = o.values().iter().filter(|value| !value.is_finite()).count();
    ensure!(
        faults == 0,
        "the check failed: {faults} of the output's {} values are not finite",
        o.values().len()
    );
    let error = problem.dense().relative_l1(&o);
    ensure!(error.is_finite(), "the check failed: dense attention on this input is not finite, or is all 0");
    Ok(error)
}

fn save<T: Element>(
    mut file: OutputFile,
    (stored_type, stored_shape): (Dtype, Vec<usize>),
    o: &[T],
    lse: &[f32],
    shape: Shape,
    method: &Method,
    routing: &Snapshot,
) -> Result<()> {
    let per_head = |tokens: usize| vec![shape.batch, shape.heads, tokens];
    let mut tensors = vec![
        ("o", TensorView::new(stored_type, stored_shape, bytemuck::cast_slice(o))?),
        ("lse", TensorView::new(Dtype::F32, per_head(shape.queries), bytemuck::cast_slice(lse))?),
    ];
    let scored = !matches!(
        method.selection,
        Selection::All | Selection::Mask | Selection::Frames(_) | Selection::Windows(_)
    );
    let mask = scored.then(|| routing.block_mask()).transpose()?;
    if let Some(mask) = &mask {
        tensors.push(("block_mask", TensorView::new(Dtype::BOOL, routing.mask_shape().to_vec(), mask)?));
    }
    // A mask over an order by content means nothing without that order. Padding is −1.
    let order = |tokens: usize, of_head: fn(&Snapshot, usize, usize) -> Vec<usize>| -> Vec<i32> {
        let heads = (0..shape.batch * shape.heads)
            .map(|index| of_head(routing, index / shape.heads, index % shape.heads));
        let padded = |order: Vec<usize>| {
            (0..tokens).map(move |slot| order.get(slot).map_or(-1, |&token| token as i32))
        };
        heads.flat_map(padded).collect()
    };
    let by_content = scored && !matches!(method.order, Order::Given | Order::Hilbert);
    let orders = by_content
        .then(|| [order(shape.queries, Snapshot::query_order), order(shape.keys, Snapshot::key_order)]);
    if let Some([queries, keys]) = &orders {
        tensors.push((
            "query_order",
            TensorView::new(Dtype::I32, per_head(shape.queries), bytemuck::cast_slice(queries))?,
        ));
        tensors.push((
            "key_order",
            TensorView::new(Dtype::I32, per_head(shape.keys), bytemuck::cast_slice(keys))?,
        ));
    }
    file.write_all(&safetensors::serialize(tensors, None)?).context("cannot write the output")?;
    Ok(file.commit()?)
}
