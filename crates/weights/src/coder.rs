//! Who does the coding when files are converted.

use dit_kernels::ecf8::{self, Compressed, Format};
use rayon::prelude::*;

use crate::container::NEWEST_VERSION;

/// The work of [`compress`](crate::compress) and [`decompress`](crate::decompress) apart from file access.
///
/// By default it is done on the current rayon pool. Override a method to use another device, to time it or to
/// show progress. Tensors come in batches, so that threads can share small ones; each gets a result of its own.
pub trait Coder {
    /// Compresses each tensor.
    fn encode(&mut self, tensors: &[(Format, &[u8])]) -> Vec<ecf8::Result<Compressed>> {
        let version = self.newest_version();
        tensors
            .par_iter()
            .map(|&(format, values)| Compressed::encode_up_to(format, values, version))
            .collect()
    }

    /// Decodes each tensor into the bytes beside it, which are as many as it needs.
    fn decode(&mut self, tensors: &mut [(&Compressed, &mut [u8])]) -> Vec<ecf8::Result<()>> {
        tensors.par_iter_mut().map(|(tensor, out)| tensor.decode(out)).collect()
    }

    /// Hears how many bytes of uncompressed tensors have been dealt with, and how many there are.
    fn progress(&mut self, _done: u64, _total: u64) {}

    /// Asked between tensors and before the output appears. `true` ends the conversion, which leaves no output.
    fn is_cancelled(&mut self) -> bool {
        false
    }

    /// The latest version of the format that the file may have. It gets an earlier one if that can describe it.
    fn newest_version(&self) -> u32 {
        NEWEST_VERSION
    }

    /// Whether float32 tensors, which do not shrink, are rounded to bfloat16 before they are compressed. Their low
    /// bits are then lost for good. The scales of FP8 weights are spared.
    fn rounds_float32(&self) -> bool {
        false
    }
}

/// The default [`Coder`].
#[derive(Debug, Clone, Copy, Default)]
pub struct OnCpu;

impl Coder for OnCpu {}
