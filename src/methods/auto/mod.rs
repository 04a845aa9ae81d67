//! The policy of `auto`, which both devices follow. The notation is that of [`super::cluster`].
//!
//! 1. The keys form a [`tree`], any node of which can stand in for its keys with one centroid.
//! 2. For each block of queries, the nodes get a [`rank`]: the error that their centroids are expected to add.
//! 3. Some queries are [sampled](samples). They are computed exactly, and as each rung of a ladder of thresholds on the
//!    ranks would leave them. That gives an [`estimate`] of the error at any threshold.
//! 4. The rule in [`decide`] takes the cheapest thresholds and precision that keep the promise.
//!
//! The CPU calls this code. The GPU's kernels follow the same steps, with a header that is generated from these
//! constants. [`Parameters`] lists what differs, and `reference/auto.rs` holds both devices to the policy in f64.

pub(crate) mod decide;
pub(crate) mod estimate;
#[cfg(test)]
mod header;
pub(crate) mod rank;
pub(crate) mod samples;
mod tree;

use bytemuck::{Pod, Zeroable};
pub(crate) use tree::{CHILDREN, LEVELS, Tree, span};

use super::method::Precision;
use crate::element::DType;

pub(crate) const DEFAULT_MAX_ERROR: f64 = 0.02;

/// What a device's hardware decides about the policy.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Parameters {
    /// The levels of the tree that have centroids.
    pub levels: usize,
    pub ladder: Ladder,
    /// The queries at either end that are exact under an error budget, since a class token or a register stands there.
    /// With none, the first and the last query are measured, and their blocks are made exact if they need it.
    pub exact_edge_rows: usize,
}

/// The thresholds at which a device measures the error. Between two rungs the error is interpolated.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Ladder {
    /// So many rungs. The first opens nothing, and the others are whole ranks, downwards from near a head's highest.
    Ranks(usize),
    /// The thresholds that leave these shares of the block pairs exact.
    Densities(&'static [f32]),
}

impl Ladder {
    pub const fn rungs(&self) -> usize {
        match self {
            Self::Ranks(rungs) => *rungs,
            Self::Densities(densities) => densities.len(),
        }
    }
}

/// The CPU's loop takes any list of rows and of queries, so every level pays, and so do single exact rows. It ranks
/// only below open nodes, so it has no count of all ranks from which to tell a density.
pub(crate) const CPU: Parameters = Parameters { levels: 4, ladder: Ladder::Ranks(20), exact_edge_rows: 8 };

/// A GPU's loops take whole tiles of 64 rows, which the centroids of higher levels would not fill. The rungs
/// lie closest where video models are expected to.
#[cfg_attr(not(feature = "cuda"), allow(dead_code))]
pub(crate) const GPU: Parameters = Parameters {
    levels: 2,
    ladder: Ladder::Densities(&[
        0.0078125, 0.015625, 0.03125, 0.0625, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.7, 1.0,
    ]),
    exact_edge_rows: 0,
};

/// The relative L1 error of rounding to the output's type.
pub(crate) fn rounding_error(dtype: DType) -> f64 {
    match dtype {
        DType::BF16 => 1.4e-3,
        DType::F16 => 1.8e-4,
        _ => 1e-6,
    }
}

/// What `auto` chose for one batch item.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Verdict {
    pub estimated_error: f32,
    /// 0 or 1.
    pub int8: u32,
    /// At 0, every block is exact and the cuts are not read. Otherwise it is 1, or [`Self::WITH_EXACT_EDGES`].
    pub sparse: u32,
    /// At 0, an order by content leaves the tokens as they are. A fresh routing that orders them has 1, and each
    /// checked reuse that has to extend it adds 1.
    pub ordered: u32,
}

impl Verdict {
    /// Sparse, but for the [`Parameters::exact_edge_rows`] of the CPU.
    pub const WITH_EXACT_EDGES: u32 = 2;

    pub fn precision(&self) -> Precision {
        if self.int8 == 0 { Precision::Full } else { Precision::Int8 }
    }

    /// The queries at either end that attend to all keys, whatever the mask says.
    pub fn exact_edge_rows(&self) -> usize {
        if self.sparse == Self::WITH_EXACT_EDGES { CPU.exact_edge_rows } else { 0 }
    }
}
