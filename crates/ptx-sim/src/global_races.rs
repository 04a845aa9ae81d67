//! The race detector for global memory, within one launch.
//!
//! It works as the one for shared memory does, with a clock that also advances from block to block. Another
//! block's access is ordered only through an atomic: that block ran a fence and then touched a word
//! atomically, and this one has since read that word atomically.

use crate::fault::{Result, fault};
use std::collections::HashMap;
use std::ops::Range;

const LANE: u64 = 0x1f;
const WARP: u64 = 0x3e0;
const MANY_LANES: u64 = 1 << 10;
const MANY_WARPS: u64 = 1 << 11;
const MANY_BLOCKS: u64 = 1 << 12;
/// Every access that the stamp stands for was atomic or volatile.
const STRONG: u64 = 1 << 13;
const TICK: u64 = 1 << 14;
const PAGE: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
struct Stamps {
    write: u64,
    read: u64,
}

/// One pair of stamps for every `grain` bytes: the narrowest access so far.
struct Page {
    grain: usize,
    stamps: Vec<Stamps>,
}

/// The accesses to one allocation.
#[derive(Default)]
pub(crate) struct History(Vec<Option<Box<Page>>>);

impl History {
    #[inline]
    fn stamps(&mut self, offset: usize, size: usize) -> &mut [Stamps] {
        if self.0.len() <= offset / PAGE {
            self.0.resize_with(offset / PAGE + 1, || None);
        }
        let fresh = || Box::new(Page { grain: size, stamps: vec![Stamps::default(); PAGE / size] });
        let page = self.0[offset / PAGE].get_or_insert_with(fresh);
        if size < page.grain {
            let copies = page.grain / size;
            page.stamps =
                page.stamps.iter().flat_map(|&stamps| std::iter::repeat_n(stamps, copies)).collect();
            page.grain = size;
        }
        let shift = page.grain.trailing_zeros();
        &mut page.stamps[(offset % PAGE) >> shift..][..size >> shift]
    }
}

/// What an access did.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    /// A store of the value that was there already.
    Rewrite,
    Update,
}

/// Which earlier accesses are ordered before those of the running block.
#[derive(Default)]
pub(crate) struct Clock {
    now: u64,
    block_start: u64,
    block_barrier: u64,
    warp_barriers: [u64; 32],
    fence: u64,
    /// By address, the times that blocks have released there, in order.
    released: HashMap<u64, Vec<Range<u64>>>,
    acquired: Vec<u64>,
}

impl Clock {
    pub(crate) fn start_block(&mut self) {
        self.sync_block();
        (self.block_start, self.fence) = (self.now, self.now);
        self.acquired.clear();
    }

    pub(crate) fn sync_block(&mut self) {
        self.now += TICK;
        (self.block_barrier, self.warp_barriers) = (self.now, [self.now; 32]);
    }

    pub(crate) fn sync_warp(&mut self, warp: usize) {
        self.now += TICK;
        self.warp_barriers[warp] = self.now;
    }

    pub(crate) fn fence(&mut self) {
        self.now += TICK;
        self.fence = self.now;
    }

    #[inline]
    fn is_ordered(&self, stamp: u64, thread: u64) -> bool {
        if stamp < self.block_start || stamp & MANY_BLOCKS != 0 {
            return stamp == 0 || !self.acquired.is_empty() && self.was_acquired(stamp);
        }
        let same_warp = (stamp ^ thread) & (WARP | MANY_WARPS) == 0;
        let same_lane = (stamp ^ thread) & (LANE | MANY_LANES) == 0;
        stamp < self.block_barrier
            || same_warp && (same_lane || stamp < self.warp_barriers[thread as usize >> 5])
    }

    /// A stamp for many blocks keeps only the latest time, so it is given the benefit of the doubt.
    fn was_acquired(&self, stamp: u64) -> bool {
        let covers = |times: &Vec<Range<u64>>| {
            times
                .get(times.partition_point(|time| time.end <= stamp))
                .is_some_and(|time| time.contains(&stamp))
        };
        stamp >= self.block_start
            || self.acquired.iter().filter_map(|word| self.released.get(word)).any(covers)
    }

    /// A stamp that stands for both an earlier access and the present one.
    #[inline]
    fn joined(&self, stamp: u64, thread: u64, strong: u64) -> u64 {
        let scope = if self.is_ordered(stamp, thread) {
            strong
        } else if stamp < self.block_start || stamp & MANY_BLOCKS != 0 {
            MANY_BLOCKS | strong & stamp
        } else if (stamp ^ thread) & (WARP | MANY_WARPS) != 0 {
            MANY_WARPS | strong & stamp
        } else {
            MANY_LANES | strong & stamp
        };
        self.now | thread | scope
    }

    /// Notes an access to `size` bytes at `offset` of an allocation, and fails if it races with an earlier one.
    #[inline]
    pub(crate) fn access(
        &self,
        history: &mut History,
        (offset, size): (usize, usize),
        thread: u32,
        access: Access,
        is_strong: bool,
    ) -> Result {
        let (thread, strong) = (u64::from(thread), if is_strong { STRONG } else { 0 });
        let races = |stamp: u64| !self.is_ordered(stamp, thread) && stamp & strong == 0;
        for stamps in history.stamps(offset, size) {
            if access != Access::Rewrite && races(stamps.write) {
                return self.explain(stamps.write, offset, "written");
            }
            if access == Access::Read {
                stamps.read = self.joined(stamps.read, thread, strong);
            } else if races(stamps.read) {
                return self.explain(stamps.read, offset, "read");
            } else if access == Access::Rewrite {
                // Of threads that store one value, each may read it back.
                stamps.write = self.now | thread | strong;
            } else {
                stamps.write = self.joined(stamps.write, thread, strong);
            }
        }
        Ok(())
    }

    /// Passes order through an atomic or volatile access to the word at `address`.
    pub(crate) fn exchange(&mut self, address: u64, access: Access) {
        if access != Access::Read && self.fence > self.block_start {
            let times = self.released.entry(address).or_default();
            times.pop_if(|last| last.start == self.block_start);
            times.push(self.block_start..self.fence);
        }
        let reads = matches!(access, Access::Read | Access::Update);
        if reads && self.released.contains_key(&address) && !self.acquired.contains(&address) {
            self.acquired.push(address);
        }
    }

    #[cold]
    fn explain(&self, stamp: u64, offset: usize, earlier: &str) -> Result {
        let culprit = match stamp < self.block_start || stamp & MANY_BLOCKS != 0 {
            true => "another block of this launch".into(),
            false => format!("thread {} or others since the last barrier", stamp & (WARP | LANE)),
        };
        Err(fault!(Race, "offset {offset} of an allocation was {earlier} by {culprit}"))
    }
}
