//! Control flow: warps run in turn from barrier to barrier, and diverged lanes lowest address first.

use crate::fault::{Result, fault};
use crate::machine::{Action, Instruction, Machine, Register, Warp, each};

/// Lanes of a warp that are at the same instruction.
#[derive(Clone, Copy)]
struct Path {
    pc: usize,
    lanes: u32,
    /// Held at a collective instruction until more lanes arrive or exit.
    waiting: bool,
}

/// Runs one block of `threads` threads to its end. On a fault, `machine` names the warp and instruction.
pub(crate) fn run_block(
    code: &[Instruction],
    machine: &mut Machine,
    warps: &mut [Warp],
    threads: u32,
    mut budget: u64,
) -> Result {
    let lanes_of = |warp: usize| u32::MAX >> (32 - (threads - 32 * warp as u32).min(32));
    let (mut start, mut path, mut longest_path) = (0, Vec::new(), Vec::new());
    loop {
        let mut first_stop = None;
        for index in machine.shuffler.permutation(warps.len() as u64).map(|index| index as usize) {
            std::mem::swap(&mut machine.warp, &mut warps[index]);
            let stop = run_warp(code, machine, start, lanes_of(index), &mut budget, &mut path)?;
            let (first_warp, first) = *first_stop.get_or_insert((index, stop));
            if stop != first {
                machine.pc = stop.or(first).unwrap_or(0);
                return Err(fault!(
                    Divergence,
                    "warps {first_warp} and {index} do not both reach this barrier"
                ));
            }
            std::mem::swap(&mut machine.warp, &mut warps[index]);
            if path.len() > longest_path.len() {
                std::mem::swap(&mut path, &mut longest_path);
            }
            path.clear();
        }
        longest_path.drain(..).for_each(|pc| machine.critical[pc as usize] += 1);
        let Some((_, Some(barrier))) = first_stop else { return Ok(()) };
        if let Action::Barrier(Some(tally)) = &code[barrier].action {
            let votes =
                warps.iter().map(|warp| warp.test(tally.predicate, lanes_of(warp.index)).count_ones());
            let result = (tally.result)(votes.sum(), threads);
            warps.iter_mut().for_each(|warp| warp.rows[tally.destination] = [result.into(); 32]);
        }
        machine.shared.sync_block();
        machine.clock.sync_block();
        start = barrier + 1;
    }
}

/// Runs a warp until it ends, or until all of it reaches a block barrier, whose address is returned.
/// In a survey, `path` gets the instructions that it issues.
fn run_warp(
    code: &[Instruction],
    machine: &mut Machine,
    start: usize,
    all: u32,
    budget: &mut u64,
    path: &mut Vec<u32>,
) -> Result<Option<usize>> {
    let (mut pc, mut lanes, mut alive) = (start, all, all);
    let mut others: Vec<Path> = Vec::new();
    loop {
        if lanes == 0 || !others.is_empty() {
            match switch(&mut others, pc, lanes) {
                Some(next) => (pc, lanes) = next,
                None => {
                    let Some(stuck) = others.first() else { return Ok(None) };
                    machine.pc = stuck.pc;
                    return Err(fault!(
                        Divergence,
                        "only lanes {:#010x} reach this instruction",
                        stuck.lanes
                    ));
                }
            }
        }
        machine.pc = pc;
        *budget = budget.checked_sub(1).ok_or_else(|| fault!(Timeout, "the block does not finish"))?;
        let instruction = &code[pc];
        let active = instruction.guard.map_or(lanes, |guard| machine.warp.test(guard, lanes));
        let missing = match &instruction.action {
            _ if active == 0 => 0,
            Action::Collective(Some(mask), _) => members(&machine.warp, *mask, active)? & alive & !active,
            Action::Collective(None, _) => !active,
            Action::Barrier(_) => all & !active,
            _ => 0,
        };
        if missing != 0 {
            others.push(Path { pc, lanes: std::mem::take(&mut lanes), waiting: true });
            continue;
        }
        machine.counters[pc].instructions += 1;
        if machine.surveying {
            path.push(pc as u32);
        }
        match &instruction.action {
            _ if active == 0 => {}
            Action::Lanewise(effect) | Action::Collective(_, effect) => effect(machine, active)?,
            Action::Branch(target) if active == lanes => {
                pc = *target;
                continue;
            }
            Action::Branch(target) => {
                others.push(Path { pc: *target, lanes: active, waiting: false });
                lanes &= !active;
            }
            Action::Barrier(_) => return Ok(Some(pc)),
            Action::Exit => {
                (lanes, alive) = (lanes & !active, alive & !active);
                others.iter_mut().for_each(|path| path.waiting = false);
            }
        }
        pc += 1;
    }
}

/// Picks the runnable path with the lowest address, joined with every other path at that address.
fn switch(others: &mut Vec<Path>, pc: usize, lanes: u32) -> Option<(usize, u32)> {
    if lanes != 0 {
        if others.iter().all(|path| path.pc > pc) {
            return Some((pc, lanes));
        }
        others.push(Path { pc, lanes, waiting: false });
    }
    let pc = others.iter().filter(|path| !path.waiting).map(|path| path.pc).min()?;
    Some((pc, others.extract_if(.., |path| path.pc == pc).fold(0, |lanes, path| lanes | path.lanes)))
}

/// Every lane that an active lane names in its member mask.
fn members(warp: &Warp, mask: Register, active: u32) -> Result<u32> {
    each(active).try_fold(0, |named, lane| match warp.rows[mask][lane] as u32 {
        own if own >> lane & 1 == 0 => Err(fault!(Divergence, "lane {lane} is not in its mask {own:#010x}")),
        own => Ok(named | own),
    })
}
