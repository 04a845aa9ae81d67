//! Plans, kept for the next call with the same description, and the memory that calls work in.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use dit_kernels::{Allocator, Attention, DType, Device, Dynamic, Plan, Workspace};

use crate::error::{Error, Result};
use crate::stream::Lane;

/// A model has a handful of distinct layers; a server sees more, as resolutions and prompts vary.
const MOST_PLANS: usize = 128;
/// Streams come and go without notice, so the workspaces of those that were used longest ago are dropped.
const MOST_WORKSPACES: usize = 32;
const MOST_BYTES: usize = 4 << 30;

/// What a plan is made from.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub attention: &'a Attention,
    pub dtype: DType,
    /// Whether the call keeps no routing and brings no budget, so that [`Attention::simplified`] will do.
    pub may_simplify: bool,
}

struct Planned<D: Device> {
    attention: Attention,
    dtype: DType,
    may_simplify: bool,
    /// Whether a CUDA graph may hold the addresses of its tables, in which case it is never evicted.
    is_captured: bool,
    plan: Arc<Plan<Dynamic, D>>,
}

/// Calls that run one after another, and so can share a workspace.
#[derive(Clone, Copy, PartialEq)]
struct Owner {
    lane: Lane,
    /// The CUDA graph that they are part of, which may be replayed beside any other work.
    capture: Option<u64>,
}

struct Idle<D: Device> {
    owner: Owner,
    made_by: Weak<Plan<Dynamic, D>>,
    workspace: Workspace<D>,
}

/// What one call runs with.
pub(crate) struct Entry<D: Device> {
    pub plan: Arc<Plan<Dynamic, D>>,
    pub workspace: Workspace<D>,
    /// `None` if the workspace goes back to a framework's allocator.
    owner: Option<Owner>,
}

/// Both lists have the least recently used first. No lock is held while a call runs.
pub(crate) struct PlanCache<D: Device> {
    pub device: D,
    plans: Mutex<Vec<Planned<D>>>,
    idle: Mutex<Vec<Idle<D>>>,
    /// Tells captures apart where the driver does not number them, since each follows a warm-up.
    uncaptured_calls: AtomicU64,
}

impl<D: Device> PlanCache<D> {
    pub fn new(device: D) -> Self {
        Self { device, plans: Mutex::default(), idle: Mutex::default(), uncaptured_calls: AtomicU64::new(0) }
    }

    /// A plan and a workspace for one call. `capture` is as `Cuda::capture` gives it.
    pub fn take(&self, request: Request, lane: Lane, capture: Option<u64>) -> Result<Entry<D>> {
        let plan = self.plan(request, capture.is_some())?;
        if Allocator::current().is_some_and(|allocator| allocator.is_in_stream_order()) {
            return Ok(Entry { workspace: plan.transient_workspace(None)?, plan, owner: None });
        }
        let calls = self.uncaptured_calls.fetch_add(capture.is_none().into(), Ordering::Relaxed);
        let owner = Owner { lane, capture: capture.map(|number| if number == 0 { !calls } else { number }) };
        let workspace = if capture.is_some() {
            self.workspace_in_graph(&plan, owner)
        } else {
            self.workspace(&plan, owner)
        }?;
        Ok(Entry { plan, workspace, owner: Some(owner) })
    }

    fn plan(&self, request: Request, capturing: bool) -> Result<Arc<Plan<Dynamic, D>>> {
        let Request { attention, dtype, may_simplify } = request;
        let mut plans = lock(&self.plans);
        let is_it =
            |it: &Planned<D>| (it.dtype, it.may_simplify, &it.attention) == (dtype, may_simplify, attention);
        if let Some(index) = plans.iter().rposition(is_it) {
            plans[index].is_captured |= capturing;
            plans[index..].rotate_left(1);
            return Ok(plans[plans.len() - 1].plan.clone());
        }
        drop(plans);
        if capturing {
            return Err(Error::refusal(
                "this call is new, and planning it would break the capture of the CUDA graph: \
                 make the same call once before each capture, on any stream",
            ));
        }
        let simplified = may_simplify.then(|| attention.simplified(dtype, &self.device)).transpose()?;
        let plan = Arc::new(simplified.as_ref().unwrap_or(attention).plan_dynamic(dtype, &self.device)?);
        let mut plans = lock(&self.plans);
        plans.push(Planned {
            attention: attention.clone(),
            dtype,
            may_simplify,
            is_captured: false,
            plan: plan.clone(),
        });
        let excess = plans.iter().filter(|it| !it.is_captured).count().saturating_sub(MOST_PLANS);
        plans.extract_if(.., |it| !it.is_captured).take(excess).for_each(drop);
        Ok(plan)
    }

    /// The lane's workspace, which grows to the size of its largest call. Concurrent calls each get their own.
    fn workspace(&self, plan: &Arc<Plan<Dynamic, D>>, owner: Owner) -> Result<Workspace<D>> {
        let spare = match self.take_idle(|idle| idle.owner == owner) {
            Some(idle) if idle.made_by.as_ptr() == Arc::as_ptr(plan) => return Ok(idle.workspace),
            idle => idle.map(|idle| idle.workspace),
        };
        Ok(plan.transient_workspace(spare).or_else(|error| {
            let dit_kernels::Error::OutOfMemory { .. } = error else { return Err(error) };
            lock(&self.idle).retain(|idle| idle.owner.capture.is_some());
            plan.transient_workspace(None)
        })?)
    }

    /// A graph keeps every workspace that it has used. It takes over a warm-up's, whose stream then makes a new one.
    /// Whoever captures has waited for the warm-up by the time that the graph runs.
    fn workspace_in_graph(&self, plan: &Arc<Plan<Dynamic, D>>, owner: Owner) -> Result<Workspace<D>> {
        let bytes = plan.workspace_bytes()?;
        let fits = |idle: &Idle<D>| idle.workspace.size_in_bytes() >= bytes;
        let is_warm =
            |idle: &Idle<D>| idle.owner.capture.is_none() && idle.made_by.as_ptr() == Arc::as_ptr(plan);
        let spare = self
            .take_idle(|idle| idle.owner == owner && fits(idle))
            .or_else(|| self.take_idle(|idle| idle.owner == Owner { capture: None, ..owner } && fits(idle)))
            .or_else(|| self.take_idle(is_warm));
        // It is made again even for the same plan, so that the graph clears it at each replay.
        Ok(plan.transient_workspace(spare.map(|idle| idle.workspace))?)
    }

    fn take_idle(&self, is_wanted: impl Fn(&Idle<D>) -> bool) -> Option<Idle<D>> {
        let mut idle = lock(&self.idle);
        idle.iter().rposition(is_wanted).map(|index| idle.remove(index))
    }

    pub fn put_back(&self, Entry { plan, workspace, owner }: Entry<D>) {
        let Some(owner) = owner else { return };
        let (mut idle, mut bytes) = (lock(&self.idle), workspace.size_in_bytes());
        // Freeing GPU memory waits for the GPU, which a capture forbids.
        if owner.capture.is_none() {
            let evictable = || idle.iter().rev().filter(|idle| idle.owner.capture.is_none());
            let fits = |idle: &&Idle<D>| {
                bytes += idle.workspace.size_in_bytes();
                bytes <= MOST_BYTES
            };
            let excess = evictable().count() - evictable().take(MOST_WORKSPACES - 1).take_while(fits).count();
            idle.extract_if(.., |idle| idle.owner.capture.is_none()).take(excess).for_each(drop);
        }
        idle.push(Idle { owner, made_by: Arc::downgrade(&plan), workspace });
    }

    /// Reports a fault that a kernel has recorded.
    #[cfg(feature = "cuda")]
    pub fn check(&self) -> Result<()> {
        Ok(lock(&self.plans).iter().try_for_each(|it| it.plan.check())?)
    }

    pub fn clear(&self, keeps_captured: bool) {
        lock(&self.idle).retain(|idle| keeps_captured && idle.owner.capture.is_some());
        lock(&self.plans).retain(|it| keeps_captured && it.is_captured);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use dit_kernels::{Cpu, Shape};

    use super::*;

    fn call(cache: &PlanCache<Cpu>, tokens: usize, stream: usize, capture: Option<u64>) -> Result<()> {
        let attention = &Attention::new(Shape::new([1, 1, tokens, 8]));
        let request = Request { attention, dtype: DType::F32, may_simplify: true };
        cache.take(request, (stream, None), capture).map(|entry| cache.put_back(entry))
    }

    fn owners(cache: &PlanCache<Cpu>) -> Vec<(usize, Option<u64>)> {
        lock(&cache.idle).iter().map(|idle| (idle.owner.lane.0, idle.owner.capture)).collect()
    }

    #[test]
    fn a_stream_has_one_workspace_and_each_graph_its_own() {
        let cache = PlanCache::new(Cpu::new());
        assert!(call(&cache, 400, 8, Some(1)).unwrap_err().is_refusal());
        [4, 400, 900].into_iter().for_each(|tokens| call(&cache, tokens, 7, None).unwrap());
        assert_eq!(owners(&cache), [(7, None)]);
        for (tokens, graph) in [(900, 1), (400, 1), (400, 2), (4, 2)] {
            call(&cache, tokens, 8, Some(graph)).unwrap();
        }
        call(&cache, 400, 7, None).unwrap();
        assert_eq!(owners(&cache), [(8, Some(1)), (8, Some(2)), (7, None)]);
        cache.clear(true);
        assert_eq!(owners(&cache), [(8, Some(1)), (8, Some(2))]);
        cache.clear(false);
        assert!(owners(&cache).is_empty() && lock(&cache.plans).is_empty());
    }

    #[test]
    fn keeps_the_recent_plans_and_the_captured() {
        let cache = PlanCache::new(Cpu::new());
        call(&cache, 1, 0, None).and_then(|()| call(&cache, 1, 0, Some(1))).unwrap();
        for tokens in 3..200 {
            call(&cache, 2, 0, None).and_then(|()| call(&cache, tokens, tokens, None)).unwrap();
        }
        let mut kept: Vec<_> = lock(&cache.plans).iter().map(|it| it.plan.shape().queries).collect();
        kept.sort_unstable();
        assert_eq!(kept, [1, 2].into_iter().chain(201 - MOST_PLANS..200).collect::<Vec<_>>());
        assert_eq!(owners(&cache).len(), 1 + MOST_WORKSPACES);
    }
}
