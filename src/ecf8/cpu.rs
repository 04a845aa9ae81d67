//! The CPU as a [`Decoder`].

use std::borrow::Cow;

use super::compressed::Compressed;
use super::decoder::{Decoder, Residence};
use super::error::Result;
use super::format::Format;
use super::indexed::decode_on_host;
use crate::cpu::{Cpu, slice_at, slice_at_mut};

impl Decoder for Cpu {}

impl Residence for Cpu {
    type Tensor = Compressed;

    fn upload(&self, tensor: Cow<Compressed>) -> Result<Compressed> {
        Ok(tensor.into_owned())
    }

    fn download(tensor: &Compressed) -> Result<Compressed> {
        Ok(tensor.clone())
    }

    fn resident_size(tensor: &Compressed) -> usize {
        tensor.as_bytes().len()
    }

    unsafe fn decode(&self, tensor: &Compressed, out: u64) -> Result<()> {
        // SAFETY: the caller lends that many bytes at `out`, and decoding reads only those that it has written.
        let out = unsafe { slice_at_mut(out, tensor.decoded_size()) };
        if tensor.is_worth_sharing() { self.install(|| tensor.decode(out)) } else { tensor.decode(out) }
    }

    unsafe fn decode_indexed(&self, format: Format, indexed: (u64, usize), out: (u64, usize)) -> Result<()> {
        // SAFETY: the caller lends both, and decoding reads only those bytes of `out` that it has written.
        let (indexed, out) = unsafe { (slice_at(indexed.0, indexed.1), slice_at_mut(out.0, out.1)) };
        self.install(|| decode_on_host(format, indexed, out))
    }
}
