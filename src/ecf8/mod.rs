//! Lossless compression of FP8, BF16 and F16 weights, after ECF8 and DFloat11.
//!
//! The exponents of trained weights carry under three bits of information, so they are Huffman-coded; signs
//! and mantissas are kept as they are. [`Compressed`] is one such tensor on the host, [`Weight`] is one on
//! a device, and a [`WeightStore`] decodes each of a model's weights just before it is used. The crate
//! `dit-kernels-weights` reads and writes files of them.
//!
//! ```
//! use dit_kernels::ecf8::{Compressed, Format};
//!
//! let weights = [0x38, 0xB9, 0x30, 0x42].repeat(1000);
//! let compressed = Compressed::encode(Format::F8E4M3, &weights)?;
//! assert!(compressed.as_bytes().len() < 3000);
//! assert_eq!(compressed.to_vec()?, weights);
//! # Ok::<(), dit_kernels::ecf8::Error>(())
//! ```

mod code;
mod codebook;
mod compressed;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
mod decode;
mod decoder;
mod encode;
mod error;
mod format;
mod histogram;
mod indexed;
mod join;
mod native;
mod pages;
mod permutation;
mod published;
mod runs;
#[cfg(target_arch = "x86_64")]
mod shuffles;
mod split;
mod store;
mod stream;
mod weight;

pub use compressed::Compressed;
pub use decoder::Decoder;
pub use encode::PARALLEL_ENCODING_BYTES;
pub use error::{Error, Result};
pub use format::Format;
pub use indexed::{decode_indexed, encode_indexed};
pub use published::{PublishedArrays, PublishedUnit};
pub use store::{Decoded, WeightStore};
pub use weight::Weight;
