//! The race detector for shared memory in sm_90a kernels, whose warps do not move in step.
//!
//! Every access is made by an agent at some time. The agents are the warps, and what works for them in the
//! background: each warp's `wgmma`s, its bulk stores, and the copies that complete on each `mbarrier`. A warp
//! holds a vector clock: for every agent, the time before which its accesses are ordered before the warp's own.
//! Barriers pass these clocks on, and waiting for background work adds its agent.

use crate::fault::{Result, fault};
use std::ops::Range;
use std::rc::Rc;

const WARPS: usize = 32;
pub(crate) const MOST_MBARRIERS: usize = 64;
const AGENTS: usize = 3 * WARPS + MOST_MBARRIERS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Agent {
    Warp(usize),
    Products(usize),
    BulkStores(usize),
    CopiesOf { mbarrier: usize },
}

impl Agent {
    fn index(self) -> usize {
        match self {
            Self::Warp(warp) => warp,
            Self::Products(warp) => WARPS + warp,
            Self::BulkStores(warp) => 2 * WARPS + warp,
            Self::CopiesOf { mbarrier } => 3 * WARPS + mbarrier,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Clock([u32; AGENTS]);

impl Default for Clock {
    fn default() -> Self {
        Self([0; AGENTS])
    }
}

impl Clock {
    pub(crate) fn join(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, &other)| *own = other.max(*own));
    }

    pub(crate) fn advance(&mut self, agent: Agent, time: u32) {
        self.0[agent.index()] = time.max(self.0[agent.index()]);
    }
}

/// Stands for several lanes, or for background work.
const NO_LANE: u8 = 32;

#[derive(Clone, Copy, PartialEq)]
struct Epoch {
    agent: u8,
    lane: u8,
    time: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Written {
    Outside,
    Never,
    InFlight,
    /// By an ordinary store, which background work sees only after a proxy fence.
    Stored(Epoch),
    Copied(Epoch),
}

/// Each agent's latest read of a byte since it was written. Neighbouring bytes usually share one list.
type Reads = Rc<[Epoch]>;

pub(crate) struct Phased {
    writes: Vec<Written>,
    reads: Vec<Reads>,
    no_reads: Reads,
    /// A list of reads, a further read, and the list that they made.
    last_merge: Option<(Reads, Epoch, Reads)>,
    clocks: Vec<Clock>,
    proxy_fenced: Clock,
    now: u32,
}

impl Phased {
    pub(crate) fn new(variables: &[Range<usize>]) -> Self {
        let (mut writes, no_reads) = (Vec::new(), Reads::from([]));
        for variable in variables {
            writes.resize(variable.start, Written::Outside);
            writes.resize(variable.end, Written::Never);
        }
        let (reads, clocks) = (vec![no_reads.clone(); writes.len()], vec![Clock::default(); WARPS]);
        Self { writes, reads, no_reads, last_merge: None, clocks, proxy_fenced: Clock::default(), now: 1 }
    }

    /// Returns a time after every access so far.
    pub(crate) fn tick(&mut self) -> u32 {
        self.now += 1;
        self.now
    }

    /// All that a warp has done, and all that is ordered before that.
    pub(crate) fn release(&mut self, warp: usize) -> Clock {
        let mut clock = self.clocks[warp].clone();
        clock.advance(Agent::Warp(warp), self.tick());
        clock
    }

    pub(crate) fn clock_of(&mut self, warp: usize) -> &mut Clock {
        &mut self.clocks[warp]
    }

    pub(crate) fn sync_warp(&mut self, warp: usize) {
        self.clocks[warp] = self.release(warp);
    }

    pub(crate) fn sync_block(&mut self) {
        let mut all = Clock::default();
        (0..WARPS).for_each(|warp| all.join(&self.release(warp)));
        self.clocks.fill(all);
    }

    pub(crate) fn proxy_fence(&mut self, warp: usize) {
        let clock = self.release(warp);
        self.proxy_fenced.join(&clock);
    }

    fn epoch(&self, thread: u32, background: Option<Agent>) -> Epoch {
        let (agent, lane) =
            background.map_or((thread as usize / 32, thread as u8 % 32), |agent| (agent.index(), NO_LANE));
        Epoch { agent: agent as u8, lane, time: self.now }
    }

    fn require_order(&self, earlier: Epoch, thread: u32, address: usize, verb: &str) -> Result {
        let (agent, warp) = (usize::from(earlier.agent), thread as usize / 32);
        if earlier.time < self.clocks[warp].0[agent]
            || (agent, u32::from(earlier.lane)) == (warp, thread % 32)
        {
            return Ok(());
        }
        let (place, other) = (format!("shared address {address} was {verb} by"), agent % WARPS);
        Err(match agent / WARPS {
            0 => fault!(Race, "{place} warp {other}, and no barrier orders the two"),
            1 => fault!(NotAwaited, "{place} a wgmma of warp {other} that is not known to have ended"),
            2 => fault!(NotAwaited, "{place} a bulk store of warp {other} that is not known to have ended"),
            _ => fault!(NotAwaited, "{place} a copy whose mbarrier was not awaited"),
        })
    }

    /// Fails unless `thread` may see what `span` holds, or start `background` work that does.
    pub(crate) fn check_visible(&self, span: Range<usize>, thread: u32, background: Option<Agent>) -> Result {
        let mut address = span.start;
        for alike in self.writes[span].chunk_by(Written::eq) {
            match alike[0] {
                Written::Outside => {
                    return Err(fault!(OutOfBounds, "shared address {address} lies between variables"));
                }
                Written::Never => {
                    return Err(fault!(Uninitialised, "shared address {address} was never written"));
                }
                Written::InFlight => {
                    return Err(fault!(
                        NotAwaited,
                        "a cp.async to shared address {address} is still in flight"
                    ));
                }
                Written::Stored(epoch)
                    if background.is_some()
                        && epoch.time >= self.proxy_fenced.0[usize::from(epoch.agent)] =>
                {
                    return Err(fault!(
                        Race,
                        "shared address {address} was stored with no fence.proxy.async since"
                    ));
                }
                Written::Stored(epoch) | Written::Copied(epoch) => {
                    self.require_order(epoch, thread, address, "written")?
                }
            }
            address += alike.len();
        }
        Ok(())
    }

    pub(crate) fn read(&mut self, span: Range<usize>, thread: u32, background: Option<Agent>) -> Result {
        self.check_visible(span.clone(), thread, background)?;
        let (epoch, warp_barrier) =
            (self.epoch(thread, background), self.clocks[thread as usize / 32].0[thread as usize / 32]);
        for reads in &mut self.reads[span] {
            let known = self
                .last_merge
                .take()
                .filter(|(before, added, _)| Rc::ptr_eq(before, reads) && *added == epoch);
            let merge = known.unwrap_or_else(|| {
                let has_company = |old: &Epoch| {
                    old.agent == epoch.agent && old.lane != epoch.lane && old.time >= warp_barrier
                };
                let lane = if reads.iter().any(has_company) { NO_LANE } else { epoch.lane };
                let others = reads.iter().copied().filter(|old| old.agent != epoch.agent);
                (reads.clone(), epoch, others.chain([Epoch { lane, ..epoch }]).collect())
            });
            *reads = merge.2.clone();
            self.last_merge = Some(merge);
        }
        Ok(())
    }

    /// A store by `thread`, or a copy by `background` work that it starts. If it `repeats` what is there, it
    /// cannot race with another write.
    pub(crate) fn write(
        &mut self,
        span: Range<usize>,
        thread: u32,
        background: Option<Agent>,
        repeats: bool,
    ) -> Result {
        let epoch = self.epoch(thread, background);
        for address in span {
            match self.writes[address] {
                Written::Never => {}
                Written::Stored(_) | Written::Copied(_) | Written::InFlight if repeats => {}
                _ => self.check_visible(address..address + 1, thread, None)?,
            }
            let reads = std::mem::replace(&mut self.reads[address], self.no_reads.clone());
            reads.iter().try_for_each(|&read| self.require_order(read, thread, address, "read"))?;
            self.writes[address] =
                if background.is_some() { Written::Copied(epoch) } else { Written::Stored(epoch) };
        }
        Ok(())
    }

    pub(crate) fn mark_in_flight(&mut self, span: Range<usize>) {
        self.writes[span].fill(Written::InFlight);
    }

    /// Ends a `cp.async`, for its thread or for whoever awaits `background`.
    pub(crate) fn land(&mut self, span: Range<usize>, thread: u32, background: Option<Agent>) {
        let epoch = self.epoch(thread, background);
        self.writes[span].fill(Written::Copied(epoch));
    }
}
