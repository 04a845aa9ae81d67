//! Plans and workspaces, kept for the next call with the same description.

use std::sync::{Mutex, MutexGuard, PoisonError};

use dit_kernels::{Attention, DType, Device, Dynamic, Plan, Workspace};

use crate::error::{Error, Result};
use crate::stream::Lane;

/// A model has a handful of distinct layers; a server sees more, as resolutions and prompts vary.
const MOST_ENTRIES: usize = 32;
const MOST_BYTES: usize = 2 << 30;

pub(crate) struct Entry<D: Device> {
    attention: Attention,
    dtype: DType,
    lane: Lane,
    /// Whether a CUDA graph may hold its addresses, in which case it is never evicted.
    pub captured: bool,
    pub plan: Plan<Dynamic, D>,
    pub workspace: Workspace<D>,
}

pub(crate) struct PlanCache<D: Device> {
    pub device: D,
    /// The entries that no call is using, least recently used first.
    idle: Mutex<Vec<Entry<D>>>,
}

impl<D: Device> PlanCache<D> {
    pub fn new(device: D) -> Self {
        Self { device, idle: Mutex::default() }
    }

    /// Takes an entry out for one call. Concurrent calls each get their own, and no lock is held while they run.
    ///
    /// A capture cannot allocate, so it takes over the entry that another stream warmed up, and that stream makes
    /// a new one. Whoever captures has waited for the warm-up by the time that the graph runs.
    pub fn take(&self, attention: &Attention, dtype: DType, lane: Lane, capturing: bool) -> Result<Entry<D>> {
        let mut idle = self.idle();
        let fits = |entry: &Entry<D>| entry.dtype == dtype && entry.attention == *attention;
        let own = idle.iter().rposition(|entry| entry.lane == lane && fits(entry));
        let warmed = || idle.iter().rposition(|entry| capturing && !entry.captured && fits(entry));
        if let Some(index) = own.or_else(warmed) {
            let entry = idle.remove(index);
            return Ok(Entry { lane, captured: entry.captured || capturing, ..entry });
        }
        if capturing {
            return Err(Error::refusal(
                "this call is new, and planning it would break the capture of the CUDA graph: \
                 make the same call once before each capture, on any stream",
            ));
        }
        drop(idle);
        let plan = attention.plan_dynamic(dtype, &self.device)?;
        let workspace = plan.workspace()?;
        Ok(Entry { attention: attention.clone(), dtype, lane, captured: false, plan, workspace })
    }

    pub fn put_back(&self, entry: Entry<D>) {
        let mut idle = self.idle();
        let mut bytes = entry.workspace.size_in_bytes();
        // Freeing GPU memory waits for the GPU, which a capture forbids.
        if !entry.captured {
            let evictable = || idle.iter().rev().filter(|entry| !entry.captured);
            let fits = |entry: &&Entry<D>| {
                bytes += entry.workspace.size_in_bytes();
                bytes <= MOST_BYTES
            };
            let excess = evictable().count() - evictable().take(MOST_ENTRIES - 1).take_while(fits).count();
            idle.extract_if(.., |entry| !entry.captured).take(excess).for_each(drop);
        }
        idle.push(entry);
    }

    pub fn idle(&self) -> MutexGuard<'_, Vec<Entry<D>>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use dit_kernels::{Cpu, Shape};

    use super::*;

    fn use_once(cache: &PlanCache<Cpu>, tokens: usize, captured: bool) {
        let attention = Attention::new(Shape::new([1, 1, tokens, 8]));
        let mut entry = cache.take(&attention, DType::F32, (0, None), false).unwrap();
        entry.captured |= captured;
        cache.put_back(entry);
    }

    #[test]
    fn a_capture_takes_over_a_warm_entry_and_never_another_graphs() {
        let (cache, attention) = (PlanCache::new(Cpu::new()), Attention::new(Shape::new([1, 1, 4, 8])));
        let call = |stream, capturing| {
            cache.take(&attention, DType::F32, (stream, None), capturing).map(|entry| cache.put_back(entry))
        };
        assert!(call(8, true).is_err());
        for (stream, capturing) in [(7, false), (8, true), (8, true)] {
            call(stream, capturing).unwrap();
        }
        assert!(call(9, true).is_err());
        call(7, false).unwrap();
        let entries: Vec<_> = cache.idle().iter().map(|entry| (entry.lane.0, entry.captured)).collect();
        assert_eq!(entries, [(8, true), (7, false)]);
    }

    #[test]
    fn keeps_the_recent_and_the_captured() {
        let cache = PlanCache::new(Cpu::new());
        use_once(&cache, 1, true);
        for tokens in 3..100 {
            use_once(&cache, 2, false);
            use_once(&cache, tokens, false);
        }
        let mut kept: Vec<_> = cache.idle().iter().map(|entry| entry.plan.shape().queries).collect();
        kept.sort_unstable();
        assert_eq!(kept, [1, 2].into_iter().chain(101 - MOST_ENTRIES..100).collect::<Vec<_>>());
    }
}
