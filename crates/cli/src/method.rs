//! The flags that choose a method.

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use dit_kernels::{Method, MethodOptions, ReferenceFrames};

use crate::layer::exactly;

#[derive(clap::Args)]
#[command(next_help_heading = "Method")]
pub struct MethodArgs {
    /// One of the methods below. `--max-error` or `--density` with no method means auto [default: dense]
    #[arg(long, value_parser = PossibleValuesParser::new(Method::PRESETS))]
    method: Option<String>,
    /// Override the preset's order: given, hilbert or cluster (by content)
    #[arg(long)]
    order: Option<String>,
    /// Override its selection: all, mask, mean, covariance, hierarchical, error (where the tilted tail would
    /// err most), prism, tile or npa
    #[arg(long)]
    select: Option<String>,
    /// Override its tail: none, zeroth, hybrid or tilted (hybrid, expanded about the mean query)
    #[arg(long)]
    tail: Option<String>,
    /// The width of the products [default: full, but auto chooses]
    #[arg(long, value_name = "full|int8")]
    precision: Option<String>,
    /// auto: the largest relative L1 error against dense attention [default: 0.02]
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    max_error: Option<f64>,
    /// The fraction of key blocks kept; auto has none unless given [default: 0.2 for dfsattn, otherwise 0.125]
    #[arg(long, value_name = "F", allow_negative_numbers = true)]
    density: Option<f64>,
    /// The number of key blocks kept, in place of a density
    #[arg(long, value_name = "N")]
    kept_blocks: Option<usize>,
    /// Tokens per block [default: 128 for dfsattn and prism, what fits for mask, otherwise 64]
    #[arg(long, value_name = "64|128")]
    pub block: Option<usize>,
    /// Tokens per sub-block of hierarchical scores [default: 16]
    #[arg(long, value_name = "N")]
    sub_block: Option<usize>,
    /// Keys per centroid of the tail [default: 16 for cluster, otherwise a block]
    #[arg(long, value_name = "N")]
    tail_group: Option<usize>,
    /// prism: the mass kept in each band [default: 0.95]
    #[arg(long, value_name = "F", allow_negative_numbers = true)]
    top_p: Option<f64>,
    /// prism: how channels are paired [default: half]
    #[arg(long, value_name = "half|interleaved")]
    rope: Option<String>,
    /// prism: the channels of each rotary axis [default: one axis]
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    rope_axes: Option<Vec<usize>>,
    /// npa: the window [default: 64,64]
    #[arg(long, value_name = "H,W", value_parser = exactly::<2>)]
    window: Option<[usize; 2]>,
    /// npa: shift the patches [default: no jitter]
    #[arg(long, value_name = "Y,X", value_parser = exactly::<2>)]
    pub jitter: Option<[usize; 2]>,
    /// npa: text per patch, from the tensors `patch_text_q` and `patch_text_k`
    #[arg(long)]
    patch_text: bool,
    /// tile: the reference frames [default: 0]
    #[arg(long, value_name = "N,…", value_delimiter = ',')]
    reference_frames: Option<Vec<usize>>,
    /// tile: this many evenly spaced reference frames
    #[arg(long, value_name = "N", conflicts_with = "reference_frames")]
    reference_count: Option<usize>,
}

impl MethodArgs {
    pub fn preset(&self) -> &str {
        // Dense attention has a use for a density if that is 1, or if `--select` makes it sparse.
        let is_sparse = self.max_error.is_some() || self.density.is_some_and(|density| density != 1.0);
        self.method.as_deref().unwrap_or(if is_sparse && self.select.is_none() { "auto" } else { "dense" })
    }

    pub fn resolve(&self, head_dim: usize) -> Result<Method> {
        let mut options = MethodOptions::default();
        options.order = self.order.clone();
        options.select = self.select.clone();
        options.tail = self.tail.clone();
        options.precision = self.precision.clone();
        options.max_error = self.max_error;
        options.density = self.density;
        options.kept_blocks = self.kept_blocks;
        options.block = self.block;
        options.sub_block = self.sub_block;
        options.tail_group = self.tail_group;
        options.top_p = self.top_p;
        options.rope = self.rope.clone();
        options.rope_axes = self.rope_axes.clone();
        options.window = self.window;
        options.patch_text = Some(self.patch_text);
        let listed = self.reference_frames.clone().map(ReferenceFrames::List);
        options.reference_frames = listed.or(self.reference_count.map(ReferenceFrames::Count));
        Ok(Method::preset(self.preset(), head_dim, &options)?)
    }
}
