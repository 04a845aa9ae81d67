//! The CPU back end.

mod aligned;
mod attention;
mod host;
mod routes;
mod routing;
mod row_format;
mod sample;
mod segments;
mod simd;
mod summary;
mod tilt;
mod workers;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::Arc;

use rayon::ThreadPool;
use rayon::prelude::*;

use crate::backend::{Backend, RawRouting, RowStep};
use crate::call::{Call, RawOutputs};
use crate::carving::Fill;
use crate::device::Device;
use crate::element::Scalar;
use crate::error::{Error, Result};
use crate::layout::{Layout, RawView};
use crate::memory::Memory;
use crate::methods::method::Selection;
use crate::spec::Spec;
use crate::summary::Summing;
use crate::view::{View, ViewMut};
use aligned::Aligned;
use attention::attend::{Attend, AttendScratch};
use attention::biases::BiasScratch;
use attention::merge;
use host::{Operands, Tensor};
pub(crate) use host::{slice_at, slice_at_mut};
use routes::{Routes, orders_of};
use routing::auto::Auto;
use routing::cluster::Clusterer;
use routing::rows;
use routing::select::{self, Selector};
use segments::Segments;
pub use simd::Isa;
use simd::Kernels;

/// The most threads that [`Cpu::with_threads`] starts.
const MAX_THREADS: usize = 1024;

/// Clearing fewer bytes is quicker than waking another thread.
const FILLED_AT_ONCE: usize = 512 << 10;

/// The host's processor.
///
/// Results do not depend on the number of threads. They do differ by rounding between instruction sets.
///
/// ```
/// use dit_kernels::{Cpu, Device};
///
/// let engine_pool = rayon::ThreadPoolBuilder::new().num_threads(2).build()?;
/// assert!(Cpu::in_pool(engine_pool.into()).name().starts_with("cpu"));
/// # Ok::<(), rayon::ThreadPoolBuildError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Cpu {
    kernels: &'static Kernels,
    pool: Option<Arc<ThreadPool>>,
}

impl Cpu {
    /// The fastest instruction set available, on the rayon pool that each call is made in: by default the global one.
    pub fn new() -> Self {
        Self { kernels: simd::fastest(), pool: None }
    }

    /// On the caller's pool.
    pub fn in_pool(pool: Arc<ThreadPool>) -> Self {
        Self { pool: Some(pool), ..Self::new() }
    }

    /// On a new pool of 1 to 1024 threads.
    pub fn with_threads(threads: usize) -> Result<Self> {
        if !(1..=MAX_THREADS).contains(&threads) {
            return Err(Error::invalid("the number of threads", threads, format_args!("1 to {MAX_THREADS}")));
        }
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        let pool = pool.map_err(|error| Error::Device(format!("cannot start {threads} threads: {error}")))?;
        Ok(Self::in_pool(Arc::new(pool)))
    }

    /// With the kernels of another of [`Isa::available`].
    pub fn with_isa(self, isa: Isa) -> Result<Self> {
        Ok(Self { kernels: isa.kernels()?, ..self })
    }

    fn check_kernels(&self, scratch: &Scratch) -> Result<()> {
        if scratch.kernels.name == self.kernels.name {
            return Ok(());
        }
        Err(Error::incompatible("the workspace was made for another instruction set"))
    }

    pub(crate) fn threads(&self) -> usize {
        self.pool.as_ref().map_or_else(rayon::current_num_threads, |pool| pool.current_num_threads())
    }

    /// On all threads, since a workspace that is borrowed is cleared for every call.
    fn fill<T: Copy + Send + Sync>(&self, bytes: &mut [T], value: T) {
        if bytes.len() <= FILLED_AT_ONCE {
            return bytes.fill(value);
        }
        self.install(|| bytes.par_chunks_mut(FILLED_AT_ONCE).for_each(|chunk| chunk.fill(value)));
    }

    /// Runs `work` where rayon's parallel calls use this device's pool.
    pub(crate) fn install<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}

impl Default for Cpu {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a, T: Scalar> View<'a, T, Cpu> {
    /// Views a slice, which must hold every element that `layout` reaches.
    pub fn new(data: &'a [T], layout: Layout) -> Result<Self> {
        let address = data.as_ptr().expose_provenance() as u64;
        RawView::within(address, data.len(), T::DTYPE, layout, None).map(Self::borrowing)
    }
}

impl<'a, T: Scalar> ViewMut<'a, T, Cpu> {
    /// Views a slice, which must hold every element that `layout` reaches, each once.
    pub fn new(data: &'a mut [T], layout: Layout) -> Result<Self> {
        let address = data.as_mut_ptr().expose_provenance() as u64;
        Self::borrowing(RawView::within(address, data.len(), T::DTYPE, layout, None)?)
    }
}

impl Device for Cpu {
    fn name(&self) -> String {
        let threads = self.threads();
        format!("cpu ({}, {threads} thread{})", self.kernels.name, if threads == 1 { "" } else { "s" })
    }

    fn synchronize(&self) -> Result<()> {
        Ok(())
    }
}

impl Memory for Cpu {
    type Bytes = Aligned<u8>;

    fn identity(&self) -> u64 {
        0
    }

    fn allocate(&self, len: usize, _: Fill) -> Result<Self::Bytes> {
        Aligned::zeros(&[len])
    }

    fn allocate_block(&self, len: usize, _: usize) -> Result<Self::Bytes> {
        Aligned::with_zeros(len, |bytes| self.fill(bytes, MaybeUninit::new(0)))
    }

    fn clear(&self, block: &mut Self::Bytes, range: Range<usize>) -> Result<()> {
        // SAFETY: the trait requires that the range lies within the block, which is borrowed mutably.
        self.fill(unsafe { slice_at_mut(block.address() + range.start as u64, range.len()) }, 0u8);
        Ok(())
    }

    fn address(bytes: &Self::Bytes) -> u64 {
        bytes.address()
    }

    fn write_bytes(&self, from: &[u8], to: &mut Self::Bytes) -> Result<()> {
        to.copy_from_slice(from);
        Ok(())
    }

    fn read_bytes(&self, from: &Self::Bytes, to: &mut [u8]) -> Result<()> {
        to.copy_from_slice(from);
        Ok(())
    }
}

pub struct Scratch {
    /// Those that the buffers were sized for.
    kernels: &'static Kernels,
    clusterer: Option<Clusterer>,
    selector: Option<Selector>,
    auto: Option<Auto>,
    attend: AttendScratch,
    biases: BiasScratch,
    /// For packed sequences: the problem of the latest segment. The buffers are for one of the longest.
    segment: Option<Spec>,
}

impl Backend for Cpu {
    type Prepared = ();
    type Scratch = Scratch;

    const ROUTES_SEGMENTS_APART: bool = true;

    fn prepare(&self, _: &Spec) -> Result<()> {
        Ok(())
    }

    fn most_workers(&self) -> usize {
        self.threads()
    }

    fn scratch(&self, spec: &Spec, (): &(), threads: usize) -> Result<Scratch> {
        if spec.is_packed() {
            let longest = spec.segment([spec.shape().queries, spec.shape().keys]);
            return self
                .scratch(&longest, &(), threads)
                .map(|scratch| Scratch { segment: Some(longest), ..scratch });
        }
        let scored = matches!(spec.method().selection, Selection::TopK(..) | Selection::Prism(_));
        Ok(Scratch {
            kernels: self.kernels,
            clusterer: spec.orders_by_content().then(|| Clusterer::new(spec, threads)).transpose()?,
            selector: scored.then(|| Selector::new(spec, threads)).transpose()?,
            auto: spec.method().auto_budget().map(|_| Auto::new(self.kernels, spec, threads)).transpose()?,
            attend: AttendScratch::new(self.kernels, spec, threads)?,
            biases: BiasScratch::new(spec)?,
            segment: None,
        })
    }

    unsafe fn route(
        &self,
        spec: &Spec,
        (): &(),
        call: &Call,
        routing: &RawRouting,
        keep_order: bool,
        scratch: &mut Scratch,
    ) -> Result<()> {
        self.check_kernels(scratch)?;
        // SAFETY: the trait's contract.
        if let Some(segments) = unsafe { Segments::of(self, spec, call, routing)? } {
            return segments.route(keep_order, scratch);
        }
        // SAFETY: the trait's contract. Nothing else writes what the call then points to.
        let call = &unsafe { scratch.biases.split(spec, call)? };
        if let Some(rows) = call.rows {
            // SAFETY: rows were accepted, so the method chooses rows and the routing has buffers for them.
            unsafe { rows::store_rows(spec.shape(), rows, routing)? };
        }
        scratch.attend.packed.forget();
        if let Scratch { auto: Some(auto), clusterer, attend, .. } = scratch {
            // SAFETY: the trait's contract.
            self.install(|| unsafe {
                auto.route((spec, call, routing), keep_order, clusterer.as_mut(), &mut attend.packed)
            });
            return Ok(());
        }
        if let Some(clusterer) = scratch.clusterer.as_mut().filter(|_| !keep_order) {
            // SAFETY: the trait's contract. There is a clusterer only for an order by content.
            let (operands, orders) = unsafe { (Operands::new(call), orders_of(spec, routing)) };
            self.install(|| clusterer.order(self.kernels, spec, &operands, |_| Some(true), orders));
        }
        if !spec.method().selects_blocks() {
            return Ok(());
        }
        let [batch, heads, query_blocks, _] = spec.mask_shape();
        // SAFETY: the trait's contract. The mask has this size when blocks are selected, and selection reads only
        // the orders through `routes`.
        let (mask, routes, operands, given) = unsafe {
            (
                slice_at_mut(routing.mask, batch * heads * query_blocks * spec.mask_words()),
                Routes::new(spec, routing),
                Operands::new(call),
                call.mask.map(|view| Tensor::new(view)),
            )
        };
        match &mut scratch.selector {
            Some(selector) => {
                self.install(|| selector.select(self.kernels, routes, &operands, call.budget, mask))
            }
            None => select::store_mask(spec, given, mask),
        }
        Ok(())
    }

    unsafe fn attend(
        &self,
        spec: &Spec,
        (): &(),
        call: &Call,
        routing: &RawRouting,
        outputs: &RawOutputs,
        scratch: &mut Scratch,
    ) -> Result<()> {
        self.check_kernels(scratch)?;
        // SAFETY: the trait's contract.
        if let Some(segments) = unsafe { Segments::of(self, spec, call, routing)? } {
            // SAFETY: the trait's contract.
            return unsafe { segments.attend(outputs, scratch) };
        }
        // SAFETY: as in `route`.
        let call = &unsafe { scratch.biases.split(spec, call)? };
        if !call.just_routed {
            scratch.attend.packed.forget();
        }
        // SAFETY: the trait's contract: the views are checked and borrowed, the outputs mutably.
        self.install(|| unsafe {
            Attend {
                kernels: self.kernels,
                routes: Routes::new(spec, routing),
                windows: routing.windows.as_ref(),
                operands: Operands::new(call),
                o: Tensor::new(outputs.o),
                lse: outputs.lse.map(|view| Tensor::new(view)),
            }
            .run(&mut scratch.attend);
        });
        Ok(())
    }

    unsafe fn summarise(&self, summing: &Summing) -> Result<()> {
        // SAFETY: the trait's contract.
        unsafe { summary::summarise(summing) };
        Ok(())
    }

    unsafe fn merge(&self, into: [RawView; 2], other: [RawView; 2]) -> Result<()> {
        // SAFETY: the trait's contract: the views are checked and borrowed, `into` mutably.
        self.install(|| unsafe {
            merge::merge(into.map(|view| Tensor::new(view)), other.map(|view| Tensor::new(view)))
        });
        Ok(())
    }

    unsafe fn pick_rows(&self, step: &RowStep) -> Result<()> {
        // SAFETY: the trait's contract.
        self.install(|| unsafe { rows::pick_rows(step) })
    }
}
