//! Our calls, made through the public API against the stand-in driver.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use dit_kernels::cudarc::driver::CudaSlice;
use dit_kernels::ecf8::{Compressed, Format, WeightStore};
use dit_kernels::{Attention, Buffer, Cuda, Grid, Inputs, Layout, Method, MethodOptions, Shape, bf16};
use ptx_sim::{Depth, Settings, Trace};

use crate::gpu::Gpu;
use crate::model::Work;

pub const HEAD_DIM: usize = 128;
/// Kernels whose names start so hold the attention loop. All that is launched before them counts as routing.
pub const ATTENTION: &str = "attend";
const WHOLE: Depth = Depth::Blocks { sampled_from: ATTENTION, budget: 100_000_000 };

/// The self-attention of a model, in bf16.
pub struct Layer {
    pub name: &'static str,
    pub heads: usize,
    text: usize,
    grid: Grid,
}

pub const LAYERS: [Layer; 2] = [
    Layer { name: "flux", heads: 24, text: 512, grid: Grid { frames: 1, height: 64, width: 64 } },
    Layer { name: "wan", heads: 12, text: 0, grid: Grid { frames: 21, height: 30, width: 52 } },
];

impl Layer {
    pub fn tokens(&self) -> usize {
        self.text + self.grid.frames * self.grid.height * self.grid.width
    }
}

/// A name, a preset, and how it is changed.
pub type Row = (&'static str, &'static str, fn(&mut MethodOptions));

pub const ROWS: &[Row] = &[
    ("dense", "dense", |_| {}),
    ("dense-int8", "dense", |options| options.precision = Some("int8".into())),
    ("pisa", "pisa", sparse),
    ("cluster", "cluster", sparse),
    ("auto", "auto", sparse),
];

fn sparse(options: &mut MethodOptions) {
    options.density = Some(0.125);
}

/// Traces calls, once for all the GPUs on which the host launches the same kernels.
pub struct Tracer {
    every_head: bool,
    known: Vec<(&'static str, Work)>,
}

impl Tracer {
    pub fn new(every_head: bool) -> Self {
        Self { every_head, known: Vec::new() }
    }

    /// The inner error is the library's refusal of the row.
    pub fn trace(&mut self, gpu: &Gpu, layer: &Layer, row: &Row) -> Result<dit_kernels::Result<Work>> {
        let outline = match on(gpu, Depth::Launches, |device| attend(device, layer, row, 0)) {
            Ok(outline) => outline,
            Err(error) => return error.downcast().map(Err),
        };
        let is_same = |a: &Trace, b: &Trace| {
            (&a.ptx, &a.profile.kernel, a.launch) == (&b.ptx, &b.profile.kernel, b.launch)
        };
        let fits = |work: &Work| {
            work.traces.len() == outline.len() && work.traces.iter().zip(&outline).all(|(a, b)| is_same(a, b))
        };
        if let Some((_, work)) = self.known.iter().find(|(name, work)| *name == row.0 && fits(work)) {
            return Ok(Ok(work.clone()));
        }
        let with_heads = |heads| on(gpu, WHOLE, |device| attend(device, layer, row, heads));
        let is_whole = |trace: &Trace| {
            !trace.blocks.is_empty() && trace.present >= trace.launch.blocks() / layer.heads as u64
        };
        let mut traces = with_heads(if self.every_head { layer.heads } else { 1 })?;
        if let Some(partial) = traces.iter().find(|trace| !is_whole(trace)) {
            eprintln!(
                "{} of {} needs more than one head, so all are simulated",
                partial.profile.kernel, row.0
            );
            traces = with_heads(layer.heads)?;
        }
        if let Some(partial) = traces.iter().find(|trace| !is_whole(trace)) {
            anyhow::bail!(
                "{} of {} reads memory that nothing in the call wrote",
                partial.profile.kernel,
                row.0
            );
        }
        let work = Work { traces: traces.into(), heads: layer.heads, copies: 1, data_copies: 1, turns: 1 };
        self.known.push((row.0, work.clone()));
        Ok(Ok(work))
    }
}

fn on(gpu: &Gpu, depth: Depth, call: impl FnOnce(&Cuda) -> Result<()>) -> Result<Vec<Trace>> {
    let settings = Settings {
        compute_capability: (gpu.architecture / 10, gpu.architecture % 10),
        multiprocessors: gpu.multiprocessors as u32,
        ..Settings::default()
    };
    let (outcome, traces) = ptx_sim::with_settings(settings, || {
        ptx_sim::survey(depth, || call(&Cuda::new(0)?.with_separate_buffers()))
    });
    outcome.map(|()| traces)
}

/// One call, on inputs of which only the first `written_heads` heads are written.
fn attend(device: &Cuda, layer: &Layer, &(_, preset, change): &Row, written_heads: usize) -> Result<()> {
    let mut options = MethodOptions::default();
    change(&mut options);
    let shape = [1, layer.heads, layer.tokens(), HEAD_DIM];
    let attention = Attention::new(Shape::new(shape)).grid(layer.grid).text(layer.text, 0);
    let plan = attention.method(Method::preset(preset, HEAD_DIM, &options)?).plan::<bf16, _>(device)?;

    let (layout, len) = (Layout::bhsd(shape), shape.iter().product());
    let upload = |seed| -> Result<CudaSlice<u16>> {
        // SAFETY: the stand-in driver's memory can be read unwritten, and any bits are a u16.
        let mut slice = unsafe { device.stream().alloc(len) }?;
        if written_heads > 0 {
            let head = features(layer.tokens(), seed);
            for start in (0..written_heads).map(|index| index * head.len()) {
                device.stream().memcpy_htod(&head, &mut slice.slice_mut(start..start + head.len()))?;
            }
        }
        Ok(slice)
    };
    let slices = [upload(1)?, upload(2)?, upload(3)?];
    // SAFETY: the length is each slice's own, and any bits are a bf16.
    let views =
        slices.each_ref().map(|slice| unsafe { slice.transmute::<bf16>(len) }.expect("the lengths agree"));
    let [q, k, v] = [device.lend(&views[0])?, device.lend(&views[1])?, device.lend(&views[2])?];
    let (inputs, mut out) =
        (Inputs::new(q.view(layout)?, k.view(layout)?, v.view(layout)?), Buffer::zeros(device, len)?);
    Ok(plan.run(inputs, out.view_mut(layout)?, &mut plan.workspace()?)?)
}

/// Bell-shaped, with unit variance.
fn normal(random: &mut fastrand::Rng) -> f32 {
    (0..3).map(|_| 2.0 * random.f32() - 1.0).sum()
}

/// One head in bf16: runs of tokens about centres that queries and keys share, so that attention is uneven.
fn features(tokens: usize, seed: u64) -> Vec<u16> {
    const CENTRES: usize = 48;
    const RUN: usize = 24;
    let (mut shared, mut own) = (fastrand::Rng::with_seed(0), fastrand::Rng::with_seed(seed));
    let centres: Vec<f32> = (0..CENTRES * HEAD_DIM).map(|_| normal(&mut shared)).collect();
    let chosen: Vec<usize> = (0..tokens.div_ceil(RUN)).map(|_| shared.usize(..CENTRES)).collect();
    let value = |at: usize| {
        0.7 * (centres[chosen[at / HEAD_DIM / RUN] * HEAD_DIM + at % HEAD_DIM] + normal(&mut own))
    };
    (0..tokens * HEAD_DIM).map(value).map(|value| bf16::from_f32(value).to_bits()).collect()
}

/// The formats whose decoding is estimated.
pub const FORMATS: [(&str, Format); 2] = [("fp8", Format::F8E4M3), ("bf16", Format::BF16)];

/// Decoding a 3,072 × 12,288 matrix of normal values, and the bytes that this must read and write.
pub fn decoding(gpu: &Gpu, format: Format) -> Result<(Work, usize)> {
    const TRACED: usize = 1 << 20;
    const COPIES: usize = 3072 * 12288 / TRACED;
    let mut random = fastrand::Rng::with_seed(1);
    // A sum of twelve has the tails of trained weights more nearly than one of three.
    let values = (0..TRACED).map(|_| (0..4).map(|_| normal(&mut random)).sum::<f32>() / 2.0);
    let bytes: Vec<u8> = match format {
        Format::BF16 => values.flat_map(|value| bf16::from_f32(0.02 * value).to_le_bytes()).collect(),
        // E4M3 that peaks near 448, as the high bits of an f16 whose bias is 8 higher.
        _ => (values
            .map(|value| dit_kernels::f16::from_f32((value * 90.0).clamp(-448.0, 448.0) / 256.0).to_bits()))
        .map(|bits| (bits >> 8 & 0x80 | bits >> 7 & 0x7f) as u8)
        .collect(),
    };
    let compressed = Compressed::encode(format, &bytes)?;
    let least = (compressed.as_bytes().len() + bytes.len()) * COPIES;
    let traces = on(gpu, WHOLE, |device| {
        let mut store = WeightStore::new(device)?;
        store.insert("matrix", compressed)?;
        store.decode("matrix").map(drop).context("decoding")
    })?;
    ensure!(
        traces.iter().all(|trace| trace.present == trace.launch.blocks()),
        "decoding reads unwritten memory"
    );
    Ok((Work { traces: Rc::from(traces), heads: 1, copies: COPIES, data_copies: COPIES, turns: 1 }, least))
}
