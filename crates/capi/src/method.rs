//! The choice of an attention method.

use std::ffi::c_char;

use dit_kernels::ReferenceFrames;
use dit_kernels_interop::{Layer, Result};

use crate::pointers::{Growing, list, string, unless_zero};

/// A preset, and changes to it. An option that the method has no use for is an error.
#[repr(C)]
pub struct DitkMethod {
    /// `sizeof(DitkMethod)`.
    pub struct_size: usize,
    /// "dense", the default, "mask", "dfsattn", "pisa", "prism", "npa", "tile", "rows", "cluster" or "auto".
    pub name: *const c_char,
    /// The fraction of blocks kept: by default 0.2 for dfsattn, none for auto, and otherwise 0.125.
    pub density: f64,
    /// Prism's mass in both bands: by default 0.95.
    pub top_p: f64,
    /// The number of blocks kept, in place of a density.
    pub kept_blocks: usize,
    /// "given", "hilbert" or "cluster".
    pub order: *const c_char,
    /// "all", "mask", "mean", "covariance", "hierarchical", "error", "prism", "tile" or "npa".
    pub select: *const c_char,
    /// "none", "zeroth", "hybrid" or "tilted".
    pub tail: *const c_char,
    /// Tokens per block: 64 or 128.
    pub block: usize,
    /// Keys per centroid of the tail.
    pub tail_group: usize,
    /// Tokens per sub-block of hierarchical scores: by default 16.
    pub sub_block: usize,
    /// Prism's pairing of channels: "half", the default, or "interleaved".
    pub rope: *const c_char,
    /// The channels of up to three rotary axes: by default one axis.
    pub rope_axes: [usize; 3],
    /// NPA's window, rows by columns: by default 64 by 64.
    pub window: [usize; 2],
    /// A tile mask's reference frames. With NULL, `reference_frame_count` of them are spaced evenly: by default 1.
    pub reference_frames: *const usize,
    /// How many reference frames there are.
    pub reference_frame_count: usize,
    /// In place of `order`: place i holds token `permutation[i]`, both counted from the first that is not text.
    pub permutation: *const u32,
    /// The length of `permutation`.
    pub permutation_length: usize,
    /// The width of the products: "full" or "int8". By default "full", except that "auto" chooses.
    pub precision: *const c_char,
    /// For "auto", in place of a density: the largest relative L1 error against dense attention, by default 0.02.
    pub max_error: f64,
}

// SAFETY: it starts with its size, holds only numbers and pointers, and ends with one as wide as any.
unsafe impl Growing for DitkMethod {
    const FIRST_SIZE: usize = std::mem::offset_of!(Self, precision);
}

/// A layer with the method that `method` describes. Null is dense attention.
pub(crate) unsafe fn layer_with(method: *const DitkMethod) -> Result<Layer> {
    let mut layer = Layer { method: "dense".into(), ..Layer::default() };
    // SAFETY: the caller vouches for the struct, and for the strings and lists that it points to.
    unsafe {
        let Some(method) = DitkMethod::read("the method", method)? else { return Ok(layer) };
        layer.method = string("the method's name", method.name)?.unwrap_or(layer.method);
        layer.permutation = list("the permutation", method.permutation, method.permutation_length)?;
        let options = &mut layer.options;
        options.order = string("the order", method.order)?;
        options.select = string("the selection", method.select)?;
        options.tail = string("the tail", method.tail)?;
        options.precision = string("the precision", method.precision)?;
        options.rope = string("the rotary pairing", method.rope)?;
        options.reference_frames = match (method.reference_frames, method.reference_frame_count) {
            (frames, count) if frames.is_null() => unless_zero(count).map(ReferenceFrames::Count),
            (frames, count) => list("the reference frames", frames, count)?.map(ReferenceFrames::List),
        };
        options.density = unless_zero(method.density);
        options.max_error = unless_zero(method.max_error);
        options.top_p = unless_zero(method.top_p);
        options.kept_blocks = unless_zero(method.kept_blocks);
        options.block = unless_zero(method.block);
        options.tail_group = unless_zero(method.tail_group);
        options.sub_block = unless_zero(method.sub_block);
        options.rope_axes = unless_zero(method.rope_axes.into_iter().filter_map(unless_zero).collect());
        options.window = unless_zero(method.window);
    }
    Ok(layer)
}
