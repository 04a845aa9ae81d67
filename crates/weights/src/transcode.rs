//! Turning one file's tensors into another's, with only a batch of them in memory.

use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use crate::coder::Coder;
use crate::container::{ContainerWriter, Shard, Stored};
use crate::error::{Error, Result};
use crate::header::{TensorInfo, preamble};
use crate::output::OutputFile;
use crate::rounding::Rounding;

/// The most uncompressed bytes in a batch, unless it is a single tensor.
const BATCH_BYTES: usize = 16 << 20;

/// What a conversion did. The sizes are those of the safetensors files, with their headers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The number of tensors.
    pub tensors: usize,
    /// How many of them were encoded or decoded. The others are stored as they are.
    pub coded_tensors: usize,
    /// The uncompressed size of what went through the encoder or decoder.
    pub coded_bytes: u64,
    /// The size of the input.
    pub input_bytes: u64,
    /// The size of the output.
    pub output_bytes: u64,
    /// The size of the float32 tensors that compressing left as they are, and [`Coder::rounds_float32`] would not.
    pub float32_bytes: u64,
}

/// One conversion, which may span several files.
pub(crate) struct Transcoder<'a> {
    coder: &'a mut dyn Coder,
    done_bytes: u64,
    total_bytes: u64,
    /// Reused, because fresh pages cost more than decoding into them.
    decoded: Vec<u8>,
    rounding: Rounding,
    pub summary: Summary,
}

impl<'a> Transcoder<'a> {
    /// For converting `tensors`.
    pub fn new<'t>(coder: &'a mut dyn Coder, tensors: impl Iterator<Item = &'t TensorInfo> + Clone) -> Self {
        let has_fp8 = tensors.clone().any(|tensor| tensor.type_name().starts_with("F8_"));
        let rounding = Rounding { is_wanted: coder.rounds_float32(), has_fp8 };
        let total_bytes = tensors.map(|tensor| tensor.size() as u64).fold(0, u64::saturating_add);
        coder.progress(0, total_bytes);
        Self { coder, done_bytes: 0, total_bytes, decoded: Vec::new(), rounding, summary: Summary::default() }
    }

    pub fn compress(&mut self, shard: &Shard, out: &mut OutputFile) -> Result<()> {
        let out_path = out.path().to_owned();
        let unwritable = |cause| Error::io("write", &out_path)(cause);
        let rounded = self.rounding.apply(shard);
        let tensors = &rounded.tensors;
        let version = self.coder.newest_version();
        let format_of =
            |tensor: &TensorInfo| tensor.format().filter(|format| format.first_version() <= version);
        let mut writer =
            ContainerWriter::start(&mut *out, &rounded.header_text, tensors).map_err(unwritable)?;
        for batch in batches(tensors) {
            let read = tensors[batch.clone()].iter().map(|tensor| rounded.read(tensor));
            let plain = read.collect::<Result<Vec<_>>>()?;
            let batch = || tensors[batch.clone()].iter().zip(&plain);
            let jobs: Vec<_> =
                batch().filter_map(|(tensor, bytes)| Some((format_of(tensor)?, &bytes[..]))).collect();
            let mut results = self.coder.encode(&jobs).into_iter();
            self.summary.coded_bytes += jobs.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
            for (tensor, bytes) in batch() {
                let compressed = format_of(tensor).and_then(|_| results.next()).transpose();
                let compressed =
                    compressed.map_err(|cause| Error::tensor(shard.path(), &tensor.name, cause))?;
                let is_coded = writer.add(tensor, bytes, compressed.as_ref()).map_err(unwritable)?;
                if self.rounding.could_round(tensor) {
                    self.summary.float32_bytes += tensor.size() as u64;
                }
                self.count(rounded.source_of(tensor), is_coded)?;
            }
        }
        writer.finish().map_err(unwritable)?;
        self.summary.output_bytes += out.size()?;
        Ok(())
    }

    /// Writes an ordinary file with that header. `read` gives the data of each of its `tensors` by number.
    pub fn restore(
        &mut self,
        source: &Path,
        header_text: &str,
        tensors: &[TensorInfo],
        read: impl Fn(usize) -> Result<Stored>,
        out: &mut OutputFile,
    ) -> Result<()> {
        let out_path = out.path().to_owned();
        let unwritable = |cause| Error::io("write", &out_path)(cause);
        out.write_all(&preamble(header_text)).map_err(unwritable)?;
        let mut room = std::mem::take(&mut self.decoded);
        for batch in batches(tensors) {
            let stored = batch.clone().map(&read).collect::<Result<Vec<_>>>()?;
            let compressed = || stored.iter().filter_map(Stored::compressed);
            let size = compressed().map(|tensor| tensor.decoded_size()).sum();
            grow(&mut room, size).map_err(Error::io("decode", source))?;
            self.summary.coded_bytes += size as u64;

            let mut unclaimed = &mut room[..];
            let mut claim = |size| unclaimed.split_off_mut(..size).expect("the room is the sum of the sizes");
            let mut jobs: Vec<_> =
                compressed().map(|tensor| (tensor, claim(tensor.decoded_size()))).collect();
            let mut results = self.coder.decode(&mut jobs).into_iter().zip(jobs);
            for (tensor, stored) in tensors[batch].iter().zip(&stored) {
                let bytes = match stored {
                    Stored::Plain(bytes) => &bytes[..],
                    Stored::Compressed(_) => {
                        let (result, (_, bytes)) = results.next().expect("a coder answers for every tensor");
                        result.map_err(|cause| Error::tensor(source, &tensor.name, cause))?;
                        bytes
                    }
                };
                out.write_all(bytes).map_err(unwritable)?;
                self.count(tensor, stored.compressed().is_some())?;
            }
        }
        self.decoded = room;
        self.summary.output_bytes += out.size()?;
        Ok(())
    }

    fn count(&mut self, tensor: &TensorInfo, is_coded: bool) -> Result<()> {
        self.summary.tensors += 1;
        self.summary.coded_tensors += usize::from(is_coded);
        self.done_bytes += tensor.size() as u64;
        self.coder.progress(self.done_bytes, self.total_bytes);
        self.go_on()
    }

    /// Fails if the conversion has been cancelled.
    pub fn go_on(&mut self) -> Result<()> {
        if self.coder.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }
}

/// Makes `room` at least `size` bytes long, without keeping its contents.
fn grow(room: &mut Vec<u8>, size: usize) -> io::Result<()> {
    if room.len() < size {
        *room = Vec::new();
        room.try_reserve_exact(size)?;
        // Not zero, which would leave the pages to be mapped in while the decoder is timed.
        room.resize(size, 1);
    }
    Ok(())
}

/// The numbers of the tensors in each batch.
fn batches(tensors: &[TensorInfo]) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end;
        let mut bytes = tensors.get(start)?.size();
        end += 1;
        while let Some(more) =
            tensors.get(end).map(|next| bytes + next.size()).filter(|&more| more <= BATCH_BYTES)
        {
            bytes = more;
            end += 1;
        }
        Some(start..end)
    })
}
