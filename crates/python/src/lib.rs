//! `dit_kernels._native`. It takes DLPack capsules; the Python package around it knows the frameworks.

mod allocator;
mod attention;
mod commands;
mod convert;
mod dlpack;
mod error;
mod first_use;
mod kept;
mod layer;
mod weights;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::attention::{attend, check, clear_cache, merge, release_idle};
    #[pymodule_export]
    use crate::commands::run_command;
    #[pymodule_export]
    use crate::convert::{compress_file, decompress_file};
    #[pymodule_export]
    use crate::first_use::FirstUse;
    #[pymodule_export]
    use crate::kept::{Routing, RowPicker};
    #[pymodule_export]
    use crate::layer::Layer;
    #[pymodule_export]
    use crate::weights::{Checkpoint, Weight, decode_indexed, encode_indexed};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
