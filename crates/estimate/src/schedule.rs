//! Blocks sharing a multiprocessor, and a grid's waves across the GPU.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::block::Load;
use crate::pipes::SCHEDULERS;

/// The cycles of a block of `warps` warps while `resident` such blocks share a multiprocessor.
///
/// The warps of a scheduler queue for a unit, and spend the rest of their chain elsewhere. This is the
/// machine-repair model of queueing theory, solved by mean values, for whichever unit makes it longest.
pub fn shared_cycles(load: &Load, warps: usize, resident: usize) -> f64 {
    let per_block = warps.div_ceil(SCHEDULERS as usize);
    let through = |demand: &f64| {
        let service = demand / per_block as f64;
        let (elsewhere, mut queue, mut round) = ((load.chain - service).max(0.0), 0.0, 0.0);
        for customers in 1..=per_block * resident {
            let response = service * (1.0 + queue);
            round = elsewhere + response;
            queue = customers as f64 * response / round.max(f64::MIN_POSITIVE);
        }
        round
    };
    load.demand.iter().map(through).fold(1.0, f64::max)
}

/// The cycles until the last block ends. Blocks start in order wherever there is room, and `cycles(kind, n)`
/// is how long one takes among `n`.
pub fn makespan(
    mut blocks: impl Iterator<Item = usize>,
    multiprocessors: usize,
    room: usize,
    cycles: impl Fn(usize, usize) -> f64,
) -> f64 {
    // For each multiprocessor, its blocks and the part of each that is left.
    let mut running: Vec<Vec<(usize, f64)>> = vec![Vec::new(); multiprocessors];
    for (place, kind) in blocks.by_ref().take(multiprocessors * room).enumerate() {
        running[place % multiprocessors].push((kind, 1.0));
    }
    // Times are not negative, so they sort as their bits do.
    let mut events: BinaryHeap<_> = (0..multiprocessors).map(|unit| Reverse((0, unit))).collect();
    let mut now = 0.0;
    while let Some(Reverse((time, unit))) = events.pop() {
        now = f64::from_bits(time);
        let own = &mut running[unit];
        own.retain(|&(_, left)| left > 1e-9);
        let vacant = room - own.len();
        own.extend(blocks.by_ref().take(vacant).map(|kind| (kind, 1.0)));
        let count = own.len();
        let Some(step) = own.iter().map(|&(kind, left)| left * cycles(kind, count)).reduce(f64::min) else {
            continue;
        };
        own.iter_mut().for_each(|(kind, left)| *left -= step / cycles(*kind, count));
        events.push(Reverse(((now + step).to_bits(), unit)));
    }
    now
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipes::Demand;

    #[test]
    fn a_block_takes_its_chain_alone_and_its_busiest_unit_in_a_crowd() {
        let mut demand = Demand::default();
        (demand[0], demand[1]) = (10.0, 100.0);
        let load = Load { demand, chain: 400.0 };
        assert_eq!(shared_cycles(&load, 4, 1), 400.0);
        assert_eq!(shared_cycles(&load, 4, 2), 425.0);
        assert!((shared_cycles(&load, 4, 20) - 2000.0).abs() < 1.0);
    }

    #[test]
    fn a_long_block_costs_more_if_it_starts_last() {
        let span = |blocks: &[usize]| makespan(blocks.iter().copied(), 2, 1, |kind, _| kind as f64);
        assert_eq!([span(&[4, 1, 1, 1, 1]), span(&[1, 1, 1, 1, 4])], [4.0, 6.0]);
    }

    #[test]
    fn blocks_speed_up_when_their_neighbours_end() {
        assert_eq!(makespan([2, 6].into_iter(), 1, 2, |kind, count| (kind * count) as f64), 8.0);
    }
}
