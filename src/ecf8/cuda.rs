//! Laying a tensor out for csrc/weights/ecf8.cu, and launching that.
//!
//! A file marks a codeword every 4096 bytes, but a GPU needs one for every thread. They are found here, by
//! following the whole stream, which also proves that the kernel will stay within its buffers.

use std::borrow::Cow;

use rayon::prelude::*;

use super::code::Code;
use super::compressed::{Compressed, TILE_BITS};
use super::decoder::{Decoder, Residence};
use super::error::Result;
use super::format::Format;
use super::runs::{Run, RunTable};
use super::stream::{Mark, Reader};
use crate::cuda::params::ecf8::{
    ECF8_COUNT_SHIFT, ECF8_INDEX_BITS, ECF8_LENGTH_SHIFT, ECF8_LOOKAHEAD_BYTES, ECF8_SPAN_ELEMENTS,
    ECF8_SPAN_WINDOWS, ECF8_SPANS_PER_BLOCK, ECF8_WINDOW_BYTES, Ecf8Codeword, Ecf8Params, Ecf8Span,
};
use crate::cuda::{Cuda, Kernel};
use crate::memory::Buffer;

const WINDOW_BITS: usize = 8 * ECF8_WINDOW_BYTES as usize;
const CACHE_LINE_BYTES: usize = 128;

// SAFETY: it is two integers of one size, so it has no padding.
unsafe impl bytemuck::NoUninit for Ecf8Codeword {}
// SAFETY: as above.
unsafe impl bytemuck::NoUninit for Ecf8Span {}

/// A tensor on a GPU.
pub struct Uploaded {
    kernel: Kernel,
    /// Complete but for `out`.
    params: Ecf8Params,
    memory: Buffer<u8, Cuda>,
}

impl Decoder for Cuda {}

impl Residence for Cuda {
    type Tensor = Uploaded;

    fn upload(&self, tensor: Cow<Compressed>) -> Result<Uploaded> {
        let module = match tensor.format() {
            Format::F8E4M3 => "ecf8_4",
            Format::BF16 => "ecf8_8",
        };
        let kernel = self.kernel(module, "decode")?;
        let code = tensor.code();
        let windows = find_windows(&tensor)?;
        let span_starts = group_into_spans(&windows);
        let words: Vec<_> = code
            .words()
            .iter()
            .map(|word| Ecf8Codeword { bits: word.bits, exponent: word.exponent.into() })
            .collect();
        let gaps: Vec<_> = windows.iter().map(|window| window.gap).collect();
        let (image, offsets) = concatenate([
            bytemuck::cast_slice(&pack_runs(code, tensor.format())),
            &code.lengths(),
            bytemuck::cast_slice(&words),
            bytemuck::cast_slice(&span_starts),
            &gaps,
            tensor.raw(),
            tensor.stream(),
            // The rest of the last window, and what is read beyond it.
            &[0; (ECF8_WINDOW_BYTES + ECF8_LOOKAHEAD_BYTES) as usize],
        ]);
        let memory = Buffer::from_slice(self, &image)?;
        let [runs, lengths, codewords, spans, gaps, raw, stream, _] = offsets.map(|at| memory.address() + at);
        let (span_count, codeword_count) = (span_starts.len() as u64 - 1, words.len() as u32);
        let params = Ecf8Params {
            runs,
            lengths,
            codewords,
            spans,
            gaps,
            raw,
            stream,
            out: 0,
            span_count,
            codeword_count,
        };
        Ok(Uploaded { kernel, params, memory })
    }

    fn resident_size(tensor: &Uploaded) -> usize {
        tensor.memory.len()
    }

    unsafe fn decode(&self, tensor: &Uploaded, out: u64) -> Result<()> {
        let blocks = tensor.params.span_count.div_ceil(ECF8_SPANS_PER_BLOCK.into()) as usize;
        // SAFETY: `upload` derived the spans and gaps from the stream, so that they add up to the tensor's
        // elements and keep to the kernel's limits. The caller vouches for `out`.
        Ok(unsafe { self.launch(&tensor.kernel, [blocks, 1, 1], &[&Ecf8Params { out, ..tensor.params }]) }?)
    }
}

/// The codewords that start in one thread's part of the stream.
#[derive(Debug, Clone, Copy, Default)]
struct Window {
    /// The bits before the first.
    gap: u8,
    count: u16,
}

/// The windows up to the last that has a codeword. Fails unless the stream agrees with the tensor's index.
fn find_windows(tensor: &Compressed) -> Result<Vec<Window>> {
    let mut table = RunTable::empty();
    let reader = Reader::new(tensor.stream(), tensor.code(), &mut table);
    let marks = tensor.marks();
    let mut windows = vec![Window::default(); (marks.len() - 1) * (TILE_BITS / WINDOW_BITS)];
    windows.par_chunks_mut(TILE_BITS / WINDOW_BITS).enumerate().try_for_each(|(tile, windows)| {
        let (mut at, end) = (marks[tile], marks[tile + 1]);
        for (window, first_bit) in windows.iter_mut().zip((tile * TILE_BITS..).step_by(WINDOW_BITS)) {
            let next = reader.skip(at, Mark { bit: first_bit + WINDOW_BITS, ..end })?;
            *window = Window { gap: (at.bit % WINDOW_BITS) as u8, count: (next.element - at.element) as u16 };
            at = next;
        }
        at.expect(end, tile)
    })?;
    windows.truncate(windows.iter().rposition(|window| window.count > 0).map_or(0, |last| last + 1));
    Ok(windows)
}

/// The first window and element of each span, then the totals.
fn group_into_spans(windows: &[Window]) -> Vec<Ecf8Span> {
    let mut starts: Vec<Ecf8Span> = Vec::new();
    let mut element = 0;
    for (index, window) in (0..).zip(windows) {
        let end = element + u64::from(window.count);
        let fits = |span: &Ecf8Span| {
            index - span.window < ECF8_SPAN_WINDOWS.into() && end - span.element <= ECF8_SPAN_ELEMENTS.into()
        };
        if !starts.last().is_some_and(fits) {
            starts.push(Ecf8Span { window: index, element });
        }
        element = end;
    }
    starts.push(Ecf8Span { window: windows.len() as u64, element });
    starts
}

/// The run table in the form that csrc/common/params/ecf8.h describes.
fn pack_runs(code: &Code, format: Format) -> Vec<u32> {
    let width = format.half_bits();
    let pack = |(index, run): (u32, &Run)| {
        if run.count == 0 {
            return code.floor(index << (32 - ECF8_INDEX_BITS)) as u32;
        }
        let exponents =
            run.exponents.iter().rev().fold(0, |packed, &exponent| packed << width | u32::from(exponent));
        exponents | u32::from(run.count) << ECF8_COUNT_SHIFT | u32::from(run.bits) << ECF8_LENGTH_SHIFT
    };
    let mut table = RunTable::empty();
    (0..)
        .zip(table.fill(code, ECF8_INDEX_BITS as usize, ECF8_COUNT_SHIFT as usize / width))
        .map(pack)
        .collect()
}

/// The arrays end to end, each padded with zeros to whole cache lines, and where they start.
fn concatenate<const N: usize>(arrays: [&[u8]; N]) -> (Vec<u8>, [u64; N]) {
    let mut image = Vec::with_capacity(arrays.iter().map(|array| array.len() + CACHE_LINE_BYTES).sum());
    let offsets = arrays.map(|array| {
        let offset = image.len() as u64;
        image.extend_from_slice(array);
        image.resize(image.len().next_multiple_of(CACHE_LINE_BYTES), 0);
        offset
    });
    (image, offsets)
}
