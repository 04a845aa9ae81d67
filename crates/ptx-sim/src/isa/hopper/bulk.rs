//! `cp.async.bulk.tensor`: boxes of a tensor, copied between global and shared memory.

use super::{barrier, now};
use crate::decode::{Address, Decoder, lanewise};
use crate::fault::{Result, fault};
use crate::machine::{Action, Machine, Register, Route, Space, each};
use crate::phased::Agent;
use crate::syntax::operands;
use crate::tensor_map::{TensorMap, swizzled};

pub(super) fn decode(d: &mut Decoder) -> Result<Action> {
    let (_, _, name) =
        (d.require(&["async"])?, d.flag("bulk"), d.require(&["tensor", "commit_group", "wait_group"])?);
    match name {
        "tensor" => copy(d),
        "commit_group" => Ok(lanewise(|machine, _| {
            let time = now(machine);
            machine.hopper.bulk_stores[machine.warp.index].0.push(time);
            Ok(())
        })),
        _ => {
            let (_, newest) = (d.flag("read"), d.literal()? as usize);
            Ok(lanewise(move |Machine { hopper, warp, shared, .. }, _| {
                let groups = &hopper.bulk_stores[warp.index];
                groups.acquire(
                    groups.0.len().saturating_sub(newest),
                    Agent::BulkStores(warp.index),
                    warp.index,
                    shared,
                );
                Ok(())
            }))
        }
    }
}

/// `[map, {x, y, …}]`.
struct Source {
    map: Register,
    corner: Vec<Register>,
}

/// Sixteen bytes of a box: where they lie in shared and global memory, and how many are inside the tensor.
struct Piece {
    shared: u64,
    global: u64,
    inside: usize,
}

impl Source {
    fn decode(d: &mut Decoder) -> Result<Self> {
        let [map, corner] = operands(d.text()?.trim_matches(['[', ']']))[..] else {
            return Err(d.unsupported());
        };
        let corner = operands(corner.trim_matches(['{', '}'])).into_iter().map(|name| d.scope.operand(name));
        let corner: Vec<Register> = corner.collect::<Result<_>>()?;
        d.require(&[&format!("{}d", corner.len())])?;
        Ok(Self { map: d.scope.operand(map)?, corner })
    }

    /// The box lies densely from `start`, innermost axis first, and is then swizzled.
    fn pieces(&self, machine: &mut Machine, lane: usize, start: u64) -> Result<Vec<Piece>> {
        let (address, mut words) = (machine.warp.rows[self.map][lane], [0; 32]);
        machine.route = Route::Streaming;
        machine.load::<8>(
            Space::Generic,
            &std::array::from_fn(|word| address + 8 * word as u64),
            0xffff,
            &mut words,
        )?;
        let map = TensorMap::decode(std::array::from_fn(|word| words[word] as u64))?;
        let corner: Vec<i64> =
            self.corner.iter().map(|&row| (machine.warp.rows[row][lane] as i32).into()).collect();
        if corner.len() != map.sizes.len() {
            return Err(fault!(
                OutOfBounds,
                "{} coordinates for a tensor of {} axes",
                corner.len(),
                map.sizes.len()
            ));
        }
        let (element, row_bytes) = (map.element_bytes as i64, map.sides[0] * map.element_bytes);
        if address % 64 != 0 || !start.is_multiple_of(128) || corner[0] * element % 16 != 0 {
            return Err(fault!(
                Misaligned,
                "a box at {corner:?} and shared address {start}, by a map at {address:#x}"
            ));
        }
        let piece = |offset: u64| {
            let first = corner[0] * element + (offset % row_bytes) as i64;
            let mut inside =
                if first < 0 { 0 } else { (map.sizes[0] as i64 * element - first).clamp(0, 16) as usize };
            let (mut global, mut row) = (map.address.wrapping_add_signed(first), offset / row_bytes);
            for (axis, start) in corner.iter().enumerate().skip(1) {
                let index = start + (row % map.sides[axis]) as i64;
                inside *= usize::from((0..map.sizes[axis] as i64).contains(&index));
                global = global.wrapping_add(map.strides[axis - 1].wrapping_mul(index as u64));
                row /= map.sides[axis];
            }
            Piece { shared: swizzled(start + offset, map.swizzle), global, inside }
        };
        Ok((0..map.sides.iter().product::<u64>() * map.element_bytes).step_by(16).map(piece).collect())
    }
}

fn copy(d: &mut Decoder) -> Result<Action> {
    let (_, has_hint, loads) = (d.flag("tile"), d.flag("L2::cache_hint"), d.space() == Space::Shared);
    let _ = d.space();
    d.require(&[if loads { "mbarrier::complete_tx::bytes" } else { "bulk_group" }])?;
    let action = if loads {
        load(d.address(Space::Shared)?, Source::decode(d)?, d.address(Space::Shared)?)
    } else {
        store(Source::decode(d)?, d.address(Space::Shared)?)
    };
    if has_hint {
        d.register()?;
    }
    Ok(action)
}

/// What lies outside the tensor arrives as zeros, and counts as bytes.
fn load(to: Address, source: Source, mbarrier: Address) -> Action {
    lanewise(move |machine, lanes| {
        for lane in each(lanes) {
            let mbarrier = barrier::find(machine, mbarrier.of(machine)[lane], lane)?;
            let pieces = source.pieces(machine, lane, (to.of(machine)[lane] as u32).into())?;
            for piece in &pieces {
                let value = machine.load_prefix(piece.global, lane, piece.inside)?;
                let thread = machine.warp.thread(lane);
                machine.shared.copy_in(
                    thread,
                    Agent::CopiesOf { mbarrier },
                    piece.shared,
                    value.to_le_bytes(),
                )?;
            }
            barrier::count(machine, mbarrier, 0, -16 * pieces.len() as i64)?;
        }
        Ok(())
    })
}

fn store(target: Source, from: Address) -> Action {
    lanewise(move |machine, lanes| {
        for lane in each(lanes) {
            let (thread, agent) = (machine.warp.thread(lane), Agent::BulkStores(machine.warp.index));
            for piece in target.pieces(machine, lane, (from.of(machine)[lane] as u32).into())? {
                let bytes = machine.shared.copy_out(thread, agent, piece.shared)?;
                if piece.inside == 16 {
                    machine.store::<16>(
                        Space::Global,
                        &[piece.global; 32],
                        1 << lane,
                        &[u128::from_le_bytes(bytes); 32],
                        false,
                    )?;
                    continue;
                }
                for (address, &byte) in (piece.global..).zip(&bytes[..piece.inside]) {
                    machine.store::<1>(
                        Space::Global,
                        &[address; 32],
                        1 << lane,
                        &[byte.into(); 32],
                        false,
                    )?;
                }
            }
        }
        Ok(())
    })
}
