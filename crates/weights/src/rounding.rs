//! Rounding float32 tensors, which do not shrink, to bfloat16 on their way into a compressed file.

use std::cmp::Reverse;
use std::collections::HashMap;

use dit_kernels::bf16;
use rayon::prelude::*;
use safetensors::Dtype;

use crate::container::Shard;
use crate::error::Result;
use crate::header::{Header, TensorInfo};

/// Which tensors a conversion rounds.
#[derive(Clone, Copy)]
pub(crate) struct Rounding {
    pub is_wanted: bool,
    /// The scales of FP8 weights keep their type, since every element would share the error of one.
    pub has_fp8: bool,
}

/// A shard as its compressed file will record it.
pub(crate) struct Rounded<'a> {
    shard: &'a Shard,
    pub header_text: String,
    /// In the order of their data.
    pub tensors: Vec<TensorInfo>,
    /// The number of each in the shard.
    numbers: HashMap<&'a str, usize>,
}

impl Rounding {
    pub fn could_round(self, tensor: &TensorInfo) -> bool {
        tensor.dtype == Dtype::F32 && !(self.has_fp8 && tensor.is_named_like_a_scale())
    }

    pub fn apply(self, shard: &Shard) -> Rounded<'_> {
        let mut header = shard.header().clone();
        let mut header_text = shard.header_text().to_owned();
        if self.is_wanted && header.tensors.iter().any(|tensor| self.could_round(tensor)) {
            let wide = header.tensors.iter_mut().filter(|tensor| self.could_round(tensor));
            wide.for_each(|tensor| tensor.dtype = Dtype::BF16);
            // Wide types first keeps every tensor aligned.
            header.tensors.sort_by_key(|tensor| Reverse(tensor.dtype.bitsize()));
            header_text = header.to_text();
            // A reader orders empty tensors by name.
            header = Header::parse(&header_text).expect("it was valid with larger tensors");
        }
        let numbers =
            shard.header().tensors.iter().zip(0..).map(|(tensor, at)| (&*tensor.name, at)).collect();
        Rounded { shard, header_text, tensors: header.tensors, numbers }
    }
}

impl Rounded<'_> {
    /// The tensor as the shard has it.
    pub fn source_of(&self, tensor: &TensorInfo) -> &TensorInfo {
        &self.shard.header().tensors[self.numbers[&*tensor.name]]
    }

    /// The bytes of one of [`Self::tensors`].
    pub fn read(&self, tensor: &TensorInfo) -> Result<Vec<u8>> {
        let bytes =
            self.shard.read(self.numbers[&*tensor.name])?.into_plain(self.shard.path(), &tensor.name)?;
        if self.source_of(tensor).dtype == tensor.dtype {
            return Ok(bytes);
        }
        let round = |&single| bf16::from_f32(f32::from_le_bytes(single)).to_le_bytes();
        Ok(bytes.as_chunks().0.par_iter().map(round).collect::<Vec<_>>().into_flattened())
    }
}
