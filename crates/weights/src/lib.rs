//! Read and write safetensors files whose FP8, BF16 and F16 weights are compressed by `dit-kernels`.
//!
//! [`compress`] and [`decompress`] convert whole files and model folders. An engine opens a [`Checkpoint`], keeps
//! its compressed tensors on a device, and decodes each just before use:
//!
//! ```
//! use dit_kernels::Cpu;
//! use dit_kernels_weights::{Checkpoint, Dtype, OnCpu, compress};
//!
//! # let folder = tempfile::tempdir()?;
//! # let (plain, packed) = (folder.path().join("plain"), folder.path().join("packed"));
//! # let bytes = [0x38, 0xB9, 0x30, 0x42].repeat(1000);
//! # let tensor = safetensors::tensor::TensorView::new(Dtype::F8_E4M3, vec![40, 100], &bytes)?;
//! # safetensors::serialize_to_file([("mlp.weight", tensor)], None, &plain)?;
//! compress(&plain, &packed, &mut OnCpu)?;
//! let mut store = Checkpoint::open(&packed)?.load(&Cpu::new())?;
//!
//! // Per layer and step:
//! assert_eq!(store.decode("mlp.weight")?.as_bytes(), bytes);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod checkpoint;
mod coder;
mod container;
mod convert;
mod error;
mod file;
mod folder;
mod header;
mod index;
mod output;
mod published;
mod rounding;
mod scale;
mod text;
mod transcode;

pub use checkpoint::Checkpoint;
pub use coder::{Coder, OnCpu};
pub use convert::{compress, decompress};
pub use error::{Error, Result};
pub use header::TensorInfo;
pub use output::OutputFile;
pub use safetensors::Dtype;
pub use text::decode_text;
pub use transcode::Summary;
