//! Vector code: generic sources in [`kernels`] and [`narrow`], compiled for each instruction set and chosen at run time.

pub(crate) mod convert;
pub(crate) mod eight;
mod exponential;
mod integer;
pub(crate) mod kernels;
mod narrow;
#[cfg(target_arch = "aarch64")]
mod neon;
mod panel;
mod portable;
#[cfg(test)]
mod tests;
mod transpose;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::error::{Error, Result};
pub(crate) use integer::{FEATURES, Features};
pub(crate) use kernels::{Kernels, Lanes, MAX_LANES, Matrix};
pub(crate) use narrow::{NarrowKernels, Running, Strip};
pub(crate) use panel::{CHANNEL_PADDING, PANEL_ROWS, Panel, RowTerms};

/// An instruction set that the CPU kernels are compiled for. Each uses the dot products that the processor adds to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isa {
    /// Plain Rust, for any processor.
    Portable,
    /// x86-64 with AVX2 and FMA.
    Avx2,
    /// x86-64 with AVX-512 F and BW.
    Avx512,
    /// 64-bit Arm.
    Neon,
}

impl Isa {
    /// Those that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        [Self::Portable, Self::Avx2, Self::Avx512, Self::Neon]
            .into_iter()
            .filter(|isa| isa.kernels().is_ok())
            .collect()
    }

    /// Its kernels with each set of dot products that this processor has, slowest first.
    fn variants(self) -> impl DoubleEndedIterator<Item = &'static Kernels> {
        let variants = match self {
            Self::Portable => [Some(&portable::KERNELS), None, None],
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => x86::avx2(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => x86::avx512(),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => neon::kernels(),
            _ => [None; 3],
        };
        variants.into_iter().flatten()
    }

    pub(crate) fn kernels(self) -> Result<&'static Kernels> {
        let unsupported = || Error::Unsupported(format!("this processor cannot run the {self:?} kernels"));
        self.variants().next_back().ok_or_else(unsupported)
    }
}

impl Kernels {
    /// Kernels that waste less on 16 queries or fewer: these, unless their strips are wider than that.
    pub fn with_short_strips(&'static self) -> &'static Self {
        Isa::Avx2.variants().next_back().filter(|short| short.lanes < self.lanes).unwrap_or(self)
    }
}

/// The kernels of the fastest available instruction set.
pub(crate) fn fastest() -> &'static Kernels {
    [Isa::Neon, Isa::Avx2, Isa::Avx512]
        .into_iter()
        .flat_map(Isa::variants)
        .next_back()
        .unwrap_or(&portable::KERNELS)
}

/// Hints that `values` will be read soon.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T]) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        let range = values.as_ptr_range();
        let mut line = range.start.cast::<i8>().map_addr(|address| address & !63);
        while line < range.end.cast() {
            // SAFETY: every x86-64 processor has SSE, and a prefetch accesses nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line) };
            line = line.wrapping_add(64);
        }
    }
    let _ = values;
}
