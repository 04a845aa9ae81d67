//! Products by a warpgroup. Each of its four warps computes sixteen rows, laid out as for `mma`.

use super::super::product::Product;
use super::now;
use crate::decode::{Decoder, collective};
use crate::fault::{Result, fault};
use crate::machine::{Action, Effect, Machine, Register};
use crate::phased::Agent;
use crate::tensor_map::swizzled;

/// The depth of every product: one row of an operand, as eight words.
type Depth = [u32; 8];

pub(super) fn decode(d: &mut Decoder) -> Result<Action> {
    let (_, _, name) = (
        d.require(&["sync"])?,
        d.require(&["aligned"])?,
        d.require(&["mma_async", "fence", "commit_group", "wait_group"])?,
    );
    match name {
        "mma_async" => multiply(d),
        "fence" => Ok(collective(None, |machine, _| {
            machine.warp.products.is_fenced = true;
            Ok(())
        })),
        "commit_group" => Ok(collective(None, |machine, _| {
            let time = now(machine);
            machine.hopper.products[machine.warp.index].0.push(time);
            Ok(())
        })),
        _ => Ok(wait(d.literal()? as usize)),
    }
}

/// A group ends for all four warps together.
fn wait(newest: usize) -> Action {
    let poll = move |Machine { hopper, warp, shared, .. }: &mut Machine, _| {
        let (count, members) =
            (hopper.products[warp.index].0.len().saturating_sub(newest), warp.index & !3..=warp.index | 3);
        if members.clone().any(|member| hopper.products[member].0.len() < count) {
            return Ok(false);
        }
        members.for_each(|member| {
            hopper.products[member].acquire(count, Agent::Products(member), warp.index, shared)
        });
        warp.products.ended = warp.products.ended.max(count);
        Ok(true)
    };
    Action::Wait { whole_warp: true, poll: Box::new(poll) }
}

/// A matrix in shared memory.
struct Descriptor {
    register: Register,
    is_transposed: bool,
}

impl Descriptor {
    /// `count` rows of M or N, from `first`. Both are multiples of eight.
    fn rows(&self, machine: &mut Machine, first: usize, count: usize) -> Result<Vec<Depth>> {
        let bits = machine.warp.rows[self.register][0];
        let [start, leading, stride] = [0, 16, 32].map(|shift| (bits >> shift & 0x3fff) << 4);
        let width = [0, 128, 64, 32][(bits >> 62) as usize];
        if width == 0 || bits >> 49 & 7 != 0 {
            return Err(fault!(Unsupported, "a descriptor with no swizzle or with a base offset"));
        }
        let (thread, agent) = (machine.warp.thread(0), Agent::Products(machine.warp.index));
        let mut piece = |offset: u64| machine.shared.copy_out(thread, agent, swizzled(start + offset, width));
        let mut rows = vec![[0; 32]; count];
        for (eight, i) in rows.chunks_mut(8).zip((first as u64..).step_by(8)) {
            for place in 0..16 {
                if self.is_transposed {
                    let bytes = piece(
                        2 * i / width * leading + 2 * i % width + place % 8 * width + place / 8 * stride,
                    )?;
                    for (row, element) in eight.iter_mut().zip(bytes.chunks(2)) {
                        row[2 * place as usize..][..2].copy_from_slice(element);
                    }
                } else {
                    let (row, half) = (place / 2, place % 2 * 16);
                    eight[row as usize][half as usize..][..16]
                        .copy_from_slice(&piece(i / 8 * stride + row * width + half)?);
                }
            }
        }
        Ok(rows
            .iter()
            .map(|row| std::array::from_fn(|word| u32::from_le_bytes(row.as_chunks().0[word])))
            .collect())
    }
}

enum Left {
    Registers(Vec<Register>),
    Shared(Descriptor),
}

fn multiply(d: &mut Decoder) -> Result<Action> {
    let shape = |word: &str| {
        let (columns, depth) = word.strip_prefix("m64n")?.split_once('k')?;
        Some((columns.parse::<usize>().ok()?, depth.parse::<usize>().ok()?))
    };
    let ((columns, depth), saturates) = (d.take(shape).ok_or_else(|| d.unsupported())?, d.flag("satfinite"));
    let [sum, a, b] = std::mem::take(&mut d.modifiers)[..] else { return Err(d.unsupported()) };
    let product = Product::new([sum, a, b], depth / 2, saturates).ok_or_else(|| d.unsupported())?;
    let (sums, left, right, accumulates) = (d.vector()?, d.vector()?, d.register()?, d.predicate()?);
    let mut flags = Vec::new();
    while !d.remaining().is_empty() {
        flags.push(d.literal()?);
    }
    // Floats have two signs, of which only +1 is implemented, and 16-bit floats then say what is transposed.
    let (left, is_transposed) = match (&left[..], &flags[..]) {
        (&[register], [] | [1, 1]) => (Left::Shared(Descriptor { register, is_transposed: false }), false),
        (&[register], &[1, 1, a, b]) if depth == 16 => {
            (Left::Shared(Descriptor { register, is_transposed: a != 0 }), b != 0)
        }
        ([_, _, _, _], [] | [1, 1]) => (Left::Registers(left), false),
        ([_, _, _, _], &[1, 1, b]) if depth == 16 => (Left::Registers(left), b != 0),
        _ => return Err(d.unsupported()),
    };
    if sums.len() * 8 != columns * product.registers() {
        return Err(d.unsupported());
    }
    let right = Descriptor { register: right, is_transposed };
    Ok(collective(None, move |machine, _| {
        machine.reach_product()?;
        if machine.checks && !machine.warp.products.is_fenced {
            return Err(fault!(Race, "no wgmma.fence came before"));
        }
        let group = machine.hopper.products[machine.warp.index].0.len() + 1;
        // By step of the depth, the upper and the lower eight rows.
        let a: [[[u32; 32]; 2]; 2] = match &left {
            Left::Registers(registers) => {
                machine.warp.products.hold(registers, group, false);
                [0, 2].map(|step| {
                    [0, 1].map(|half| machine.warp.rows[registers[step + half]].map(|bits| bits as u32))
                })
            }
            Left::Shared(descriptor) => {
                let rows = descriptor.rows(machine, machine.warp.index % 4 * 16, 16)?;
                [0, 4].map(|step| {
                    [0, 8].map(|half| std::array::from_fn(|lane| rows[half + lane / 4][step + lane % 4]))
                })
            }
        };
        let b = right.rows(machine, 0, columns)?;
        let warp = &mut machine.warp;
        if warp.test(accumulates, 1) == 0 {
            sums.iter().for_each(|&register| warp.rows[register] = [0; 32]);
        }
        for (registers, eight) in sums.chunks(product.registers()).zip(b.chunks(8)) {
            let b = [0, 4].map(|step| std::array::from_fn(|lane| eight[lane / 4][step + lane % 4]));
            product.run(warp, [registers, registers], &a, &b);
        }
        warp.products.hold(&sums, group, true);
        Ok(())
    }))
}

/// Makes any other instruction fail if it touches the sums of a `wgmma` that has not been awaited, or overwrites
/// its operands. `registers` are those that it names, the destination first.
///
/// Compilers tie registers to inline assembly with moves that ptxas removes, so a move only passes the hold on.
pub(crate) fn guard_registers(action: Action, text: &str, registers: Vec<Register>) -> Action {
    let is_move = text.starts_with("mov.");
    let unpacks = text.split(',').next().is_some_and(|first| first.contains('{'));
    let destinations = if unpacks { registers.len().saturating_sub(1) } else { 1 };
    let guard = |effect: Effect| -> Effect {
        Box::new(move |machine, lanes| {
            let products = &mut machine.warp.products;
            if is_move {
                products.pass_on(&registers[destinations..], &registers[..destinations]);
            } else if machine.checks
                && registers.iter().enumerate().any(|(place, &row)| products.forbids(row, place == 0))
            {
                return Err(fault!(NotAwaited, "a register belongs to a wgmma that has not been awaited"));
            }
            effect(machine, lanes)
        })
    };
    match action {
        _ if text.starts_with("wgmma") => action,
        Action::Lanewise(effect) => Action::Lanewise(guard(effect)),
        Action::Collective(members, effect) => Action::Collective(members, guard(effect)),
        other => other,
    }
}
