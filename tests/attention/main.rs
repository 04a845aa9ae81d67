//! Attention through the public API. A test in `on_every_device!` runs on every CPU path and on `Cuda`.

#[macro_use]
mod harness;

mod auto;
mod bad_input;
mod block_causal;
mod captures;
mod cluster;
mod conventions;
#[cfg(feature = "cuda")]
mod cuda;
#[cfg(feature = "cuda")]
mod cuda_auto;
#[cfg(feature = "cuda")]
mod cuda_hopper;
#[cfg(feature = "cuda")]
mod cuda_loops;
#[cfg(feature = "cuda")]
mod cuda_refusals;
#[cfg(feature = "cuda")]
mod cuda_tree;
mod dfsattn;
mod hard;
mod int8;
mod key_bias;
mod key_mask;
#[cfg(feature = "cuda")]
mod lending;
mod long;
mod magnitudes;
mod npa;
mod packed;
mod pisa;
mod prism;
mod promise;
mod properties;
mod routing_edges;
mod rows;
mod tile;
mod tolerance;
mod workspaces;
