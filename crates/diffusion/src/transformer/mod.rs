//! Diffusion transformers as stages, and the denoiser that runs them.

pub(crate) mod attention;
pub(crate) mod context_drop;
pub(crate) mod layer_attention;
pub(crate) mod pass;
mod placement;
pub(crate) mod prompt;
pub(crate) mod rotary;
pub(crate) mod runner;
pub(crate) mod stages;
