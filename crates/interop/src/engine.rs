//! A device chosen at run time, with its cache of plans.

use std::sync::{Arc, Mutex, PoisonError};

#[cfg(feature = "cuda")]
use dit_kernels::Cuda;
use dit_kernels::ecf8::{self, Compressed};
use dit_kernels::{Cpu, DType, Device};

use crate::attend::Call;
use crate::cache::{PlanCache, Request};
use crate::error::{Error, Result};
use crate::masking::Masking;
use crate::pool::Pool;
use crate::stream::{Lane, Stream};
use crate::tensor::{FLOATS, Place, Role, Tensor};
use crate::weight::{Resident, Weight, decode_indexed};

/// Runs calls on one device. Threads may share it.
///
/// It keeps the plans of the last 128 distinct calls. A call in the scope of an allocator
/// [in stream order](dit_kernels::Allocator::in_stream_order) borrows its workspace from that. Otherwise the calls on a
/// stream share one, and each CUDA graph has its own until [`Self::clear`].
pub struct Engine {
    place: Place,
    plans: Plans,
    pool: Option<Pool>,
}

enum Plans {
    Cpu(PlanCache<Cpu>),
    #[cfg(feature = "cuda")]
    Cuda(PlanCache<Cuda>),
}

/// Evaluates `$body` with `$cache` bound to the engine's plan cache, whichever device that is for.
macro_rules! with_cache {
    ($engine:expr, |$cache:ident| $body:expr) => {
        match &$engine.plans {
            Plans::Cpu($cache) => $body,
            #[cfg(feature = "cuda")]
            Plans::Cuda($cache) => $body,
        }
    };
}

impl Engine {
    /// An engine with a cache of its own. Its work on the host runs on `threads` of its own, or else in the
    /// caller's rayon pool.
    pub fn new(place: Place, threads: Option<usize>) -> Result<Self> {
        let plans = match place {
            Place::Cpu => Plans::Cpu(PlanCache::new(Cpu::new())),
            #[cfg(feature = "cuda")]
            Place::Cuda(ordinal) => {
                // SAFETY: the default stream belongs to every context and is never destroyed.
                Plans::Cuda(PlanCache::new(unsafe { Cuda::on_raw_stream(ordinal, std::ptr::null_mut()) }?))
            }
            #[cfg(not(feature = "cuda"))]
            Place::Cuda(_) => {
                let reason = format_args!("a tensor is on {place}, but the binding's `cuda` feature is off");
                return Err(Error::new(crate::error::ErrorKind::Unsupported, reason));
            }
        };
        Ok(Self { place, plans, pool: threads.map(Pool::new).transpose()? })
    }

    /// The process's engine for `place`. The CPU's is replaced when `threads` changes.
    pub fn shared(place: Place, threads: Option<usize>) -> Result<Arc<Self>> {
        let threads = threads.filter(|_| place == Place::Cpu);
        let mut shared = shared_engines();
        if let Some((_, engine)) =
            shared.engines.iter().find(|(t, engine)| (engine.place, *t) == (place, threads))
        {
            return Ok(engine.clone());
        }
        let engine = Arc::new(Self::new(place, threads)?);
        shared.engines.retain(|(_, engine)| engine.place != place);
        shared.engines.push((threads, engine.clone()));
        Ok(engine)
    }

    /// The engines that [`Self::shared`] has made.
    pub fn all_shared() -> Vec<Arc<Self>> {
        shared_engines().engines.iter().map(|(_, engine)| engine.clone()).collect()
    }

    /// Whose memory it works in.
    pub fn place(&self) -> Place {
        self.place
    }

    /// A description of the device, for reports.
    pub fn name(&self) -> String {
        with_cache!(self, |cache| cache.device.name())
    }

    /// Computes attention, or on a GPU queues that on `stream`.
    ///
    /// # Safety
    ///
    /// Every tensor describes memory that stays allocated, and that nothing else writes, until the work has finished.
    /// Nothing else reads the outputs meanwhile. `stream` is live.
    pub unsafe fn attend(&self, call: Call<'_>, stream: Stream) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { self.attend_with_key_mask(call, None, stream) }
    }

    /// As [`Self::attend`], without the keys at which `key_mask` is 0. It is u8 `[keys]` or `[batch or 1, keys]`.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn attend_with_key_mask(
        &self,
        call: Call<'_>,
        key_mask: Option<Tensor>,
        stream: Stream,
    ) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { self.attend_with(call, Masking { key_mask, ..Masking::default() }, stream) }
    }

    /// As [`Self::attend`], with padding, a bias or packed sequences.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn attend_with(&self, call: Call<'_>, masking: Masking, stream: Stream) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { self.attend_and_summarise(call, masking, None, stream) }
    }

    /// As [`Self::attend_with`], and fills `summary`, f32 `[batch, 2]`, as [`dit_kernels::Outputs::summary`] says.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn attend_and_summarise(
        &self,
        mut call: Call<'_>,
        masking: Masking,
        summary: Option<Tensor>,
        stream: Stream,
    ) -> Result<()> {
        masking.reshape(&mut call)?;
        let outputs = [&call.o].into_iter().chain(&call.lse).chain(&summary);
        self.check_tensors(call.inputs().chain(masking.tensors()), outputs)?;
        let may_simplify = call.routing.is_none() && call.budget.is_none();
        let request = Request { attention: call.attention, dtype: call.check()?, may_simplify };
        let lane = if self.place == Place::Cpu { Lane::default() } else { stream.lane() };
        let attend = || {
            let capture = self.capture()?;
            with_cache!(self, |cache| {
                let mut entry = cache.take(request, lane, capture)?;
                // SAFETY: the caller vouches for the memory, whose places and overlaps were checked above.
                let result = unsafe { call.run((&masking, summary), (&cache.device, lane), &mut entry) };
                cache.put_back(entry);
                result
            })
        };
        // SAFETY: the caller vouches for the stream, and the workspace is this stream's alone.
        unsafe { self.on_stream(stream, attend) }
    }

    /// Joins the partial result `other` into `into`. Each is an output, then its `[batch, heads, queries]` log-sum-exp.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn merge(&self, into: [Tensor; 2], other: [Tensor; 2], stream: Stream) -> Result<()> {
        self.check_tensors(other.iter(), into.iter())?;
        let dtype = into[0].expect_dtype(FLOATS)?.dtype();
        for [o, lse] in [&into, &other] {
            o.expect_dtype(&[dtype])?;
            lse.expect_dtype(&[DType::F32])?;
        }
        let merge = || {
            // SAFETY: the caller vouches for the memory, whose places and overlaps were checked above.
            with_cache!(self, |cache| unsafe {
                let (o, lse) = (into[0].view_mut(Role::Tokens)?, into[1].view_mut(Role::LogSumExp)?.typed()?);
                let other_lse = other[1].view(Role::LogSumExp)?.typed()?;
                Ok(dit_kernels::merge(&cache.device, o, lse, other[0].view(Role::Tokens)?, other_lse)?)
            })
        };
        // SAFETY: the caller vouches for the stream.
        unsafe { self.on_stream(stream, merge) }
    }

    /// Moves a compressed tensor to this engine's device, where any engine can decode it.
    pub fn upload(&self, tensor: Compressed) -> Result<Weight> {
        let resident = self.on_host(|| match &self.plans {
            Plans::Cpu(cache) => ecf8::Weight::new(&cache.device, tensor).map(Box::new).map(Resident::Cpu),
            #[cfg(feature = "cuda")]
            Plans::Cuda(cache) => ecf8::Weight::new(&cache.device, tensor).map(Box::new).map(Resident::Cuda),
        })?;
        Ok(Weight { place: self.place, resident })
    }

    /// Decodes `weight` into `out`, or on a GPU queues that on `stream`. `out` is contiguous, of bytes or of bf16.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn decode(&self, weight: &Weight, out: Tensor, stream: Stream) -> Result<()> {
        if weight.place() != self.place {
            return Err(Error::value(format_args!(
                "the weight is on {}, expected {}",
                weight.place(),
                self.place
            )));
        }
        out.expect_place(self.place)?;
        // SAFETY: the caller vouches for the memory and the stream, and the places were checked above.
        unsafe { self.on_stream(stream, || weight.decode_into(&out)) }
    }

    /// As [`Self::decode`], from the bytes of [`Compressed::to_indexed`] in the caller's memory.
    /// `decoded` is the tensor's type and its size in bytes.
    ///
    /// # Safety
    ///
    /// As for [`Self::attend`].
    pub unsafe fn decode_indexed(
        &self,
        decoded: (ecf8::Format, usize),
        indexed: Tensor,
        out: Tensor,
        stream: Stream,
    ) -> Result<()> {
        self.check_tensors([&indexed].into_iter(), [&out].into_iter())?;
        let decode = || {
            // SAFETY: the caller vouches for the memory, whose places and overlaps were checked above.
            with_cache!(self, |cache| unsafe { decode_indexed(&cache.device, decoded, &indexed, &out) })
        };
        // SAFETY: the caller vouches for the stream.
        unsafe { self.on_stream(stream, decode) }
    }

    /// Runs `work` where rayon's parallel calls use this engine's threads.
    pub fn on_host<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    /// Waits for the device, and reports a fault that only a GPU's kernels could see: a bad row index or limit.
    pub fn check(&self) -> Result<()> {
        #[cfg(feature = "cuda")]
        if let Plans::Cuda(cache) = &self.plans {
            crate::stream::wait_for_all_streams(&cache.device)?;
            cache.check()?;
        }
        Ok(())
    }

    /// Frees the cached plans and workspaces. A CUDA graph that captured a call must not be launched afterwards.
    pub fn clear(&self) {
        with_cache!(self, |cache| cache.clear(false))
    }

    /// As [`Self::clear`], but keeps what CUDA graphs have captured, so that they still work.
    pub fn release_idle(&self) {
        with_cache!(self, |cache| cache.clear(true))
    }

    /// Runs `work` on this engine's threads, or with its GPU calls sent to `stream`.
    ///
    /// # Safety
    /// As for `Cuda::with_raw_stream`.
    unsafe fn on_stream<R: Send>(&self, stream: Stream, work: impl FnOnce() -> R + Send) -> R {
        match (&self.plans, stream) {
            (Plans::Cpu(_), _) => self.on_host(work),
            #[cfg(feature = "cuda")]
            // SAFETY: the caller's duties are the same.
            (Plans::Cuda(cache), _) => unsafe { cache.device.with_raw_stream(stream.as_raw(), work) },
        }
    }

    fn check_tensors<'a>(
        &self,
        inputs: impl Iterator<Item = &'a Tensor> + Clone,
        outputs: impl Iterator<Item = &'a Tensor> + Clone,
    ) -> Result<()> {
        inputs.clone().chain(outputs.clone()).try_for_each(|tensor| tensor.expect_place(self.place))?;
        outputs.clone().enumerate().try_for_each(|(index, output)| {
            inputs.clone().chain(outputs.clone().take(index)).try_for_each(|other| output.expect_apart(other))
        })
    }

    /// That of the stream that this thread's calls go to.
    fn capture(&self) -> Result<Option<u64>> {
        match &self.plans {
            Plans::Cpu(_) => Ok(None),
            #[cfg(feature = "cuda")]
            Plans::Cuda(cache) => Ok(cache.device.capture()?),
        }
    }
}

struct SharedEngines {
    process: u32,
    /// Each with the number of threads that it was asked for.
    engines: Vec<(Option<usize>, Arc<Engine>)>,
}

fn shared_engines() -> std::sync::MutexGuard<'static, SharedEngines> {
    static SHARED: Mutex<SharedEngines> = Mutex::new(SharedEngines { process: 0, engines: Vec::new() });
    let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
    if shared.process != std::process::id() {
        // A forked child has the engines of its parent but not their threads, so it must neither use nor drop them.
        std::mem::forget(std::mem::take(&mut shared.engines));
        shared.process = std::process::id();
    }
    shared
}
