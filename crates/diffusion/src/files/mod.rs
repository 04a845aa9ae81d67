//! Reading model folders in diffusers' format.

mod builder;
pub(crate) mod config;
pub(crate) mod folder;
pub(crate) mod matrix;
mod scale;
mod usage;
pub(crate) mod weights;
