//! A GPU as a [`Decoder`]: it holds the indexed form, and launches the kernel on that.

use std::borrow::Cow;

use super::compressed::Compressed;
use super::decoder::{Decoder, Residence};
use super::error::{Error, Result};
use super::format::Format;
use super::indexed::{ALIGNMENT, PADDING_BYTES, ROW_BYTES, STRIP_ROWS, Sections, decode_on_host};
use super::runs::INDEX_BITS;
use crate::cuda::params::ecf8::{
    ECF8_INDEX_BITS, ECF8_PADDING_BYTES, ECF8_ROW_BYTES, ECF8_STRIP_ROWS, ECF8_STRIPS_PER_BLOCK, Ecf8Params,
};
use crate::cuda::{Cuda, Kernel};
use crate::memory::{Buffer, zeroed_vec};

const _: () = assert!(
    ECF8_INDEX_BITS as usize == INDEX_BITS
        && ECF8_ROW_BYTES as usize == ROW_BYTES
        && ECF8_STRIP_ROWS as usize == STRIP_ROWS
        && ECF8_PADDING_BYTES as usize == PADDING_BYTES
);

/// A tensor on a GPU.
pub struct Uploaded {
    kernel: Kernel,
    format: Format,
    decoded_size: usize,
    indexed: Buffer<u8, Cuda>,
}

impl Decoder for Cuda {}

impl Residence for Cuda {
    type Tensor = Uploaded;

    fn upload(&self, tensor: Cow<Compressed>) -> Result<Uploaded> {
        let (format, decoded_size) = (tensor.format(), tensor.decoded_size());
        let indexed = Buffer::from_slice(self, &tensor.to_indexed()?)?;
        Ok(Uploaded { kernel: self.decoder(format)?, format, decoded_size, indexed })
    }

    fn download(tensor: &Uploaded) -> Result<Compressed> {
        let mut values = zeroed_vec(tensor.decoded_size)?;
        if !values.is_empty() {
            decode_on_host(tensor.format, &tensor.indexed.to_vec()?, &mut values)?;
        }
        Compressed::encode(tensor.format, &values)
    }

    fn resident_size(tensor: &Uploaded) -> usize {
        tensor.indexed.len()
    }

    unsafe fn decode(&self, tensor: &Uploaded, out: u64) -> Result<()> {
        let Uploaded { kernel, format, decoded_size, indexed } = tensor;
        // SAFETY: `upload` made the buffer for this format and size, and the caller vouches for `out`.
        unsafe {
            self.launch_decoder(kernel, *format, (indexed.address(), indexed.len()), (out, *decoded_size))
        }
    }

    unsafe fn decode_indexed(&self, format: Format, indexed: (u64, usize), out: (u64, usize)) -> Result<()> {
        if !indexed.0.is_multiple_of(ALIGNMENT as u64) {
            return Err(Error::Invalid(format!("the compressed tensor is not aligned to {ALIGNMENT} bytes")));
        }
        // SAFETY: the caller's duties are the same, and the alignment has just been checked.
        unsafe { self.launch_decoder(&self.decoder(format)?, format, indexed, out) }
    }
}

impl Cuda {
    fn decoder(&self, format: Format) -> Result<Kernel> {
        Ok(self.kernel(if format.size() == 1 { "ecf8_4" } else { "ecf8_8" }, "decode")?)
    }

    /// # Safety
    ///
    /// As for [`Residence::decode_indexed`]. `kernel` is that of `format`, and the address of the bytes is aligned.
    unsafe fn launch_decoder(
        &self,
        kernel: &Kernel,
        format: Format,
        (address, size): (u64, usize),
        (out, decoded_size): (u64, usize),
    ) -> Result<()> {
        let sections = Sections::new(format, decoded_size);
        let at = |offset: usize| address + offset as u64;
        let params = Ecf8Params {
            runs: at(sections.runs.start),
            moves: at(sections.moves.start),
            strip_starts: at(sections.strip_starts.start),
            row_bits: at(sections.row_bits.start),
            raw: at(sections.raw.start),
            stream: at(sections.stream_start),
            out,
            stream_bits: 8 * (size - sections.stream_start - PADDING_BYTES) as u64,
            out_bytes: decoded_size as u64,
        };
        let blocks = sections.strip_count.div_ceil(ECF8_STRIPS_PER_BLOCK as usize);
        // SAFETY: the sections lie within `size`, and the kernel keeps to them and to `out` whatever they hold.
        Ok(unsafe { self.launch(kernel, [blocks, 1, 1], &[&params]) }?)
    }
}
