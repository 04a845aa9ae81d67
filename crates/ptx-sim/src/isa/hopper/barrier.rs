//! Barriers for part of a block: named ones, and `mbarrier`s in shared memory.

use super::now;
use crate::decode::{Address, Decoder, lanewise};
use crate::fault::{Result, fault};
use crate::machine::{Action, AsyncCopy, Machine, Space, each};
use crate::phased::{Agent, Clock, MOST_MBARRIERS};

/// The order that a barrier passes from those who arrive to those who wait.
#[derive(Default)]
struct Phases {
    completed: u64,
    gathering: Clock,
    released: Clock,
}

impl Phases {
    fn complete(&mut self) {
        self.completed += 1;
        self.released = self.gathering.clone();
    }
}

fn release(machine: &mut Machine) -> Clock {
    machine.shared.phased.as_mut().map(|phased| phased.release(machine.warp.index)).unwrap_or_default()
}

fn acquire(machine: &mut Machine, clock: &Clock) {
    if let Some(phased) = &mut machine.shared.phased {
        phased.clock_of(machine.warp.index).join(clock);
    }
    // The detector for global memory knows only whole-block barriers, so it is given the benefit of the doubt.
    machine.clock.sync_block();
}

#[derive(Default)]
pub(super) struct Named {
    arrived: u32,
    expected: u32,
    phases: Phases,
}

/// `bar.sync` and `bar.arrive`, with a barrier's number and a count of threads.
pub(super) fn named(d: &mut Decoder) -> Result<Action> {
    let (_, _, waits) = (d.flag("cta"), d.flag("aligned"), d.require(&["sync", "arrive"])? == "sync");
    let [number, threads] = d.registers()?;
    let poll = move |machine: &mut Machine, _| {
        let (warp, [number, threads]) =
            (machine.warp.index, [number, threads].map(|row| machine.warp.rows[row][0] as u32));
        if number >= 16 || threads == 0 || threads % 32 != 0 {
            return Err(fault!(Divergence, "there is no barrier {number} for {threads} threads"));
        }
        let phase = match machine.hopper.awaited[warp].take() {
            Some(phase) => phase,
            None => arrive(machine, number as usize, threads)?,
        };
        let phases = &machine.hopper.named[number as usize].phases;
        if waits && phases.completed == phase {
            machine.hopper.awaited[warp] = Some(phase);
            return Ok(false);
        }
        if waits {
            let released = phases.released.clone();
            acquire(machine, &released);
        }
        Ok(true)
    };
    Ok(Action::Wait { whole_warp: true, poll: Box::new(poll) })
}

/// Returns the phase that the warp has arrived in.
fn arrive(machine: &mut Machine, number: usize, threads: u32) -> Result<u64> {
    let clock = release(machine);
    let barrier = &mut machine.hopper.named[number];
    if barrier.arrived > 0 && barrier.expected != threads {
        return Err(fault!(
            Divergence,
            "barrier {number} is for {} threads, not {threads}",
            barrier.expected
        ));
    }
    let phase = barrier.phases.completed;
    (barrier.arrived, barrier.expected) = ((barrier.arrived + 32) % threads, threads);
    barrier.phases.gathering.join(&clock);
    if barrier.arrived == 0 {
        barrier.phases.complete();
    }
    Ok(phase)
}

#[derive(Default)]
pub(super) struct Mbarrier {
    /// `None` once it is invalidated.
    address: Option<u32>,
    arrivals: i64,
    pending_arrivals: i64,
    pending_bytes: i64,
    phases: Phases,
}

/// The index of the `mbarrier` that a lane names.
pub(super) fn find(machine: &Machine, address: u64, lane: usize) -> Result<usize> {
    let index = machine.hopper.mbarriers.iter().position(|barrier| barrier.address == Some(address as u32));
    let start = address as u32 as usize;
    let index =
        index.ok_or_else(|| fault!(Uninitialised, "there is no mbarrier at shared address {start}"))?;
    if let Some(phased) = &machine.shared.phased {
        phased.check_visible(start..start + 8, machine.warp.thread(lane), None)?;
    }
    Ok(index)
}

/// Counts arrivals, and bytes that are expected or, if negative, have come.
pub(super) fn count(machine: &mut Machine, index: usize, arrivals: i64, bytes: i64) -> Result {
    let time = now(machine);
    let barrier = &mut machine.hopper.mbarriers[index];
    barrier.pending_arrivals -= arrivals;
    barrier.pending_bytes += bytes;
    if barrier.pending_arrivals < 0 {
        return Err(fault!(
            Divergence,
            "an mbarrier gets more than its {} arrivals in one phase",
            barrier.arrivals
        ));
    }
    if (barrier.pending_arrivals, barrier.pending_bytes) == (0, 0) {
        barrier.pending_arrivals = barrier.arrivals;
        barrier.phases.gathering.advance(Agent::CopiesOf { mbarrier: index }, time);
        barrier.phases.complete();
    }
    Ok(())
}

fn initialise(machine: &mut Machine, address: u64, lane: usize, arrivals: i64) -> Result {
    machine.store::<8>(Space::Shared, &[address; 32], 1 << lane, &[0; 32], false)?;
    let (all, address) = (&mut machine.hopper.mbarriers, Some(address as u32));
    let place = |wanted| all.iter().position(|barrier| barrier.address == wanted);
    let index = place(address).or(place(None)).unwrap_or(all.len());
    if index == MOST_MBARRIERS || !(1..1 << 20).contains(&arrivals) {
        return Err(fault!(Unsupported, "mbarrier {index} of a block, for {arrivals} arrivals"));
    }
    all.resize_with(all.len().max(index + 1), Mbarrier::default);
    all[index] = Mbarrier { address, arrivals, pending_arrivals: arrivals, ..Mbarrier::default() };
    Ok(())
}

/// An action that calls `effect(machine, lane, address, operand)` for each active lane.
fn for_lanes(
    address: Address,
    operand: usize,
    effect: impl Fn(&mut Machine, usize, u64, i64) -> Result + Send + Sync + 'static,
) -> Action {
    lanewise(move |machine, lanes| {
        let (addresses, operands) = (address.of(machine), machine.warp.rows[operand]);
        each(lanes)
            .try_for_each(|lane| effect(machine, lane, addresses[lane], (operands[lane] as u32).into()))
    })
}

pub(super) fn mbarrier(d: &mut Decoder) -> Result<Action> {
    d.modifiers.retain(|word| !["release", "acquire", "cta", "cluster", "b64"].contains(word));
    let (space, name) =
        (d.space(), d.require(&["init", "inval", "arrive", "expect_tx", "try_wait", "test_wait"])?);
    if name.ends_with("_wait") {
        return wait(d, space, name == "try_wait");
    }
    let expects = name == "expect_tx" || d.flag("expect_tx");
    let state = if name == "arrive" { Some(d.register()?) } else { None };
    let address = d.address(space)?;
    let operand = if d.remaining().is_empty() { d.scope.constant(1) } else { d.register()? };
    Ok(match name {
        "init" => for_lanes(address, operand, |machine, lane, address, arrivals| {
            initialise(machine, address, lane, arrivals)
        }),
        "inval" => for_lanes(address, operand, |machine, lane, address, _| {
            find(machine, address, lane).map(|index| machine.hopper.mbarriers[index].address = None)
        }),
        _ => for_lanes(address, operand, move |machine, lane, address, operand| {
            let index = find(machine, address, lane)?;
            let Some(state) = state else { return count(machine, index, 0, operand) };
            let clock = release(machine);
            let phases = &mut machine.hopper.mbarriers[index].phases;
            phases.gathering.join(&clock);
            machine.warp.rows[state][lane] = phases.completed;
            if expects { count(machine, index, 1, operand) } else { count(machine, index, operand, 0) }
        }),
    })
}

/// `try_wait` may suspend a thread, and here does so until it succeeds. `test_wait` may not.
fn wait(d: &mut Decoder, space: Space, suspends: bool) -> Result<Action> {
    // The state that `arrive` returns is the number of its phase, so both forms compare parities.
    let (_, done, address, phase) = (d.flag("parity"), d.register()?, d.address(space)?, d.register()?);
    if !d.remaining().is_empty() {
        let _time_limit = d.register()?;
    }
    let poll = move |machine: &mut Machine, lanes: u32| {
        let (addresses, mut results, mut seen) = (address.of(machine), [0; 32], Vec::new());
        for lane in each(lanes) {
            let index = find(machine, addresses[lane], lane)?;
            results[lane] =
                (machine.hopper.mbarriers[index].phases.completed ^ machine.warp.rows[phase][lane]) & 1;
            seen.extend((results[lane] == 1 && !seen.contains(&index)).then_some(index));
        }
        // A failed test gives the other warps a turn first, so that a loop around it ends.
        let warp = machine.warp.index;
        let has_yielded = machine.hopper.awaited[warp].take().is_some();
        if each(lanes).any(|lane| results[lane] == 0) && (suspends || !has_yielded) {
            machine.hopper.awaited[warp] = (!suspends).then_some(0);
            return Ok(false);
        }
        for index in seen {
            let released = machine.hopper.mbarriers[index].phases.released.clone();
            acquire(machine, &released);
        }
        machine.warp.set(done, lanes, &results);
        Ok(true)
    };
    Ok(Action::Wait { whole_warp: false, poll: Box::new(poll) })
}

/// `cp.async.mbarrier.arrive`: the lane's copies so far complete on an `mbarrier`.
pub(super) fn arrive_on_copies(d: &mut Decoder) -> Result<Action> {
    ["async", "mbarrier", "arrive", "b64"].iter().try_for_each(|word| d.require(&[word]).map(drop))?;
    let (arrives, space) = (d.flag("noinc"), d.space());
    Ok(for_lanes(d.address(space)?, d.scope.constant(arrives.into()), |machine, lane, address, arrivals| {
        let (mbarrier, thread) = (find(machine, address, lane)?, machine.warp.thread(lane));
        for AsyncCopy { destination, .. } in machine.warp.copies.extract_if(.., |copy| copy.lane == lane) {
            if let Some(phased) = &mut machine.shared.phased {
                phased.land(destination, thread, Some(Agent::CopiesOf { mbarrier }));
            }
        }
        count(machine, mbarrier, arrivals, 0)
    }))
}
