//! The CUDA device: the shipped kernels, launched through the driver API.

mod attention;
mod backend;
mod device;
mod driver;
mod kernel;
mod lent;
mod loan;
mod memory;
mod merge;
pub(crate) mod params;
mod queue;
mod routing;
mod tables;
mod tiling;

pub use device::Cuda;
pub(crate) use kernel::Kernel;
pub use lent::{Lent, LentMut};
