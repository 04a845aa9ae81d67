//! From a capture and its flags to the description of an attention layer.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use dit_kernels::{Attention, Device, Element, Grid, Layout, Shape};

use crate::capture::{Axes, Capture, Loaded};

/// Whole numbers as people write them: `1,64,64`, `1x64x64`, `(1, 64, 64)`.
pub fn numbers(text: &str) -> Result<Vec<usize>, String> {
    let inner = text.trim().trim_start_matches(['(', '[']).trim_end_matches([')', ']']);
    let parts = inner.split([',', 'x', '×', ' ']).filter(|part| !part.is_empty());
    parts.map(|part| part.parse().map_err(|_| format!("`{part}` is not a whole number that fits"))).collect()
}

pub fn exactly<const N: usize>(text: &str) -> Result<[usize; N], String> {
    numbers(text)?.try_into().map_err(|found: Vec<_>| format!("found {} numbers, expected {N}", found.len()))
}

pub fn grid(text: &str) -> Result<Grid, String> {
    exactly(text).map(|[frames, height, width]| Grid::new(frames, height, width))
}

#[derive(clap::Args)]
pub struct LayerArgs {
    /// A safetensors file with `q`, `k` and `v`, and perhaps `grid` and `scale` in its metadata
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// The order of the file's axes; the batch axis may be absent [default: bhsd]
    #[arg(long, value_enum)]
    layout: Option<Axes>,
    /// Frames, height and width of the tokens that are not text [default: the file's]
    #[arg(long, value_name = "F,H,W", value_parser = grid)]
    grid: Option<Grid>,
    /// The factor on the logits [default: the file's, or 1/√channels]
    #[arg(long, value_name = "F", allow_negative_numbers = true)]
    scale: Option<f32>,
    /// Text tokens before the grid
    #[arg(long, value_name = "N", default_value_t = 0)]
    text_before: usize,
    /// Text tokens after the grid
    #[arg(long, value_name = "N", default_value_t = 0)]
    text_after: usize,
    /// The keys of each batch item that are not padding
    #[arg(long, value_name = "N,…", value_delimiter = ',')]
    key_lengths: Option<Vec<usize>>,
    /// The most scratch memory that a call may take, by taking heads in groups [default: about 1.3 GB]
    #[arg(long, value_name = "BYTES")]
    max_workspace: Option<usize>,
}

/// A capture's layer, with q, k and v on a device.
pub struct Layer<T, D: Device> {
    pub shape: Shape,
    pub axes: Axes,
    pub qkv: [Loaded<T, D>; 3],
}

impl LayerArgs {
    pub fn load<T: Element, D: Device>(&self, capture: &Capture, device: &D) -> Result<Layer<T, D>> {
        let ([q, k, v], axes) = (capture.qkv()?, self.axes(capture)?);
        let [q_layout, k_layout, v_layout] = [axes.layout(&q)?, axes.layout(&k)?, axes.layout(&v)?];
        let ([batch, _, _, dim], [k_batch, kv_heads, keys, k_dim]) = (q_layout.shape(), k_layout.shape());
        ensure!(
            (batch, dim) == (k_batch, k_dim),
            "{} has shape {:?}, expected the batch size and channels of {}, whose shape is {:?}",
            k.name,
            k.shape,
            q.name,
            q.shape
        );
        ensure!(
            k_layout == v_layout,
            "{} has shape {:?}, expected the shape of {}, {:?}",
            v.name,
            v.shape,
            k.name,
            k.shape
        );
        let shape = Shape::new(q_layout.shape()).with_keys(keys).with_kv_heads(kv_heads);
        let qkv = [q.upload(device, q_layout)?, k.upload(device, k_layout)?, v.upload(device, v_layout)?];
        Ok(Layer { shape, axes, qkv })
    }

    /// Without the flag, bhsd, unless the file's own grid fits only the other order.
    fn axes(&self, capture: &Capture) -> Result<Axes> {
        if let Some(axes) = self.layout {
            return Ok(axes);
        }
        let [q, ..] = capture.qkv()?;
        let [_, heads, tokens, _] = Axes::Bhsd.layout(&q).as_ref().map_or([0; 4], Layout::shape);
        let in_grid = capture.metadata("grid").and_then(|text| exactly::<3>(text).ok());
        let stated = in_grid.and_then(|sides| {
            let body = sides.into_iter().try_fold(1, usize::checked_mul)?;
            body.checked_add(self.text_before)?.checked_add(self.text_after)
        });
        if heads > tokens && stated == Some(heads) {
            eprintln!("note: reading the file as --layout bshd, which its grid fits");
            return Ok(Axes::Bshd);
        }
        if heads > tokens.max(64) && tokens > 0 {
            eprintln!(
                "note: reading {heads} heads of {tokens} tokens; if that is the wrong way round, pass --layout bshd"
            );
        }
        Ok(Axes::Bhsd)
    }

    /// Dense attention for the capture. The file's grid is read only `with_grid`, so that it cannot be in the way.
    pub fn attention(&self, capture: &Capture, shape: Shape, with_grid: bool) -> Result<Attention> {
        let mut attention = Attention::new(shape).text(self.text_before, self.text_after);
        let stored_grid = capture.metadata("grid").filter(|_| with_grid).map(|text| {
            grid(text).map_err(|problem| anyhow!("the file's grid is {text:?}, expected F,H,W: {problem}"))
        });
        if let Some(grid) = self.grid.map(Ok).or(stored_grid) {
            attention = attention.grid(grid?);
        }
        let stored_scale = capture.metadata("scale").map(|text| {
            text.parse().with_context(|| format!("the file's scale is {text:?}, expected a number"))
        });
        if let Some(scale) = self.scale.map(Ok).or(stored_scale) {
            attention = attention.scale(scale?);
        }
        if let Some(bytes) = self.max_workspace {
            attention = attention.max_workspace(bytes);
        }
        Ok(match &self.key_lengths {
            Some(lengths) => attention.key_lengths(lengths),
            None => attention,
        })
    }
}
