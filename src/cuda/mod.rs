//! The CUDA device: the shipped kernels, launched through the driver API.

mod alias;
mod attention;
mod backend;
mod device;
mod driver;
mod gain;
mod items;
mod kernel;
mod lent;
mod loan;
mod loops;
mod memory;
mod merge;
pub(crate) mod params;
mod queue;
mod routing;
mod summary;
mod tables;
mod tiling;

pub use device::Cuda;
pub(crate) use items::SegmentTables;
pub(crate) use kernel::Kernel;
pub use lent::{Lent, LentMut};
pub use loops::Loop;
