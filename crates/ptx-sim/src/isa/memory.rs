//! Loads, stores, atomics and asynchronous copies.

use super::format::{Float, Format, Mode, Rounding};
use crate::decode::{Decoder, Integer, lanewise};
use crate::fault::{Result, fault};
use crate::machine::{Action, AsyncCopy, Machine, Register, Route, Space, check_alignment, each, select};

/// Picks the instance of a `Machine` method for an access size.
macro_rules! sized {
    ($d:expr, $method:ident, $size:expr, $($choice:literal)|*) => {
        match $size {
            $($choice => Machine::$method::<$choice>,)*
            _ => return Err($d.unsupported()),
        }
    };
}

/// What the cache and ordering qualifiers of an instruction amount to.
#[derive(Clone, Copy)]
struct Qualifiers {
    route: Route,
    /// Whether it orders the block's earlier accesses for other blocks.
    releases: bool,
}

impl Qualifiers {
    fn apply(self, machine: &mut Machine) {
        machine.route = self.route;
        if self.releases {
            machine.clock.fence();
        }
    }
}

fn qualifiers(d: &mut Decoder) -> Qualifiers {
    let has = |words: &[&str]| d.modifiers.iter().any(|word| words.contains(word));
    let route = if matches!(d.opcode, "atom" | "red") || has(&["volatile", "relaxed", "acquire", "release"]) {
        Route::Strong
    } else if has(&["cg", "cv"]) {
        Route::Streaming
    } else {
        Route::Cached
    };
    let releases = (matches!(d.opcode, "membar" | "fence") || has(&["release", "acq_rel"])) && !has(&["cta"]);
    const QUALIFIERS: [&str; 20] = [
        "nc", "ca", "cg", "cs", "lu", "cv", "wb", "wt", "volatile", "weak", "relaxed", "acquire", "release",
        "acq_rel", "sc", "cta", "gpu", "sys", "gl", "L2",
    ];
    d.modifiers
        .retain(|word| !QUALIFIERS.contains(word) && !word.starts_with("L1::") && !word.starts_with("L2::"));
    Qualifiers { route, releases }
}

pub(super) fn hint(d: &mut Decoder) -> Result<Action> {
    let qualifiers = qualifiers(d);
    if d.opcode == "prefetch" {
        let space = d.space();
        d.address(space)?;
    }
    Ok(lanewise(move |machine, _| {
        qualifiers.apply(machine);
        Ok(())
    }))
}

/// The space, the element type and the number of elements of a load or store.
fn shape(d: &mut Decoder) -> Result<(Space, Integer, usize)> {
    let count = d.take(|word| word.strip_prefix('v')?.parse().ok()).unwrap_or(1);
    Ok((d.space(), d.bits()?, count))
}

fn elements(d: &mut Decoder, count: usize) -> Result<Vec<Register>> {
    Some(d.vector()?).filter(|registers| registers.len() == count).ok_or_else(|| d.unsupported())
}

pub(super) fn load(d: &mut Decoder) -> Result<Action> {
    let (qualifiers, (space, t, count)) = (qualifiers(d), shape(d)?);
    let (registers, address) = (elements(d, count)?, d.address(space)?);
    let load = sized!(d, load, count * t.bits as usize / 8, 1 | 2 | 4 | 8 | 16);
    Ok(lanewise(move |machine, lanes| {
        let mut data = [0; 32];
        qualifiers.apply(machine);
        load(machine, space, &address.of(machine), lanes, &mut data)?;
        for (index, &register) in (0..).zip(&registers) {
            let values = std::array::from_fn(|lane| t.extend((data[lane] >> (index * t.bits)) as u64));
            machine.warp.set(register, lanes, &values);
        }
        Ok(())
    }))
}

pub(super) fn store(d: &mut Decoder) -> Result<Action> {
    let (qualifiers, (space, t, count)) = (qualifiers(d), shape(d)?);
    let (address, registers) = (d.address(space)?, elements(d, count)?);
    let store = sized!(d, store, count * t.bits as usize / 8, 1 | 2 | 4 | 8 | 16);
    Ok(lanewise(move |machine, lanes| {
        let mut data = [0; 32];
        for (index, &register) in (0..).zip(&registers) {
            for (data, value) in data.iter_mut().zip(&machine.warp.rows[register]) {
                *data |= u128::from(value & t.mask) << (index * t.bits);
            }
        }
        qualifiers.apply(machine);
        store(machine, space, &address.of(machine), lanes, &data, false)
    }))
}

type Combine = Box<dyn Fn(u64, u64, u64) -> u64 + Send + Sync>;

/// The operation of an atomic or a warp reduction, from the old value and two operands.
pub(super) fn combination(name: &str, t: Integer) -> Combine {
    match name {
        "add" => Box::new(|old, b, _| old.wrapping_add(b)),
        "min" => Box::new(move |old, b, _| if t.rank(b) < t.rank(old) { b } else { old }),
        "max" => Box::new(move |old, b, _| if t.rank(b) > t.rank(old) { b } else { old }),
        "and" => Box::new(|old, b, _| old & b),
        "or" => Box::new(|old, b, _| old | b),
        "xor" => Box::new(|old, b, _| old ^ b),
        "inc" => Box::new(move |old, b, _| if old >= b & t.mask { 0 } else { old + 1 }),
        "dec" => Box::new(move |old, b, _| if old == 0 || old > b & t.mask { b } else { old - 1 }),
        "cas" => Box::new(move |old, b, c| if old == b & t.mask { c } else { old }),
        _ => Box::new(|_, b, _| b),
    }
}

pub(super) fn atomic(d: &mut Decoder) -> Result<Action> {
    let qualifiers = qualifiers(d);
    let space = d.space();
    let name = d.require(&["add", "min", "max", "and", "or", "xor", "inc", "dec", "cas", "exch"])?;
    let float = d.modifiers.iter().find_map(|word| Float::parse(word));
    let t = d.bits()?;
    let combine = match float {
        None => combination(name, t),
        Some(Float { format, .. }) if name == "add" => {
            // In f32, global memory flushes subnormal numbers and shared memory does not.
            let flush = format == Format::F32 && space != Space::Shared;
            let mode = Mode { rounding: Rounding::Nearest, flush, clamp: None };
            Box::new(move |old, b, _| mode.write(format, mode.read(format, old) + mode.read(format, b)))
        }
        Some(_) => return Err(d.unsupported()),
    };
    let destination = if d.opcode == "atom" { Some(d.register()?) } else { None };
    let (address, b) = (d.address(space)?, d.register()?);
    let c = if name == "cas" { d.register()? } else { b };
    let update = sized!(d, update, t.bits / 8, 4 | 8);
    Ok(lanewise(move |machine, lanes| {
        let (b, c, mut found) = (machine.warp.rows[b], machine.warp.rows[c], [0; 32]);
        qualifiers.apply(machine);
        update(machine, space, &address.of(machine), lanes, &mut |lane, old| {
            found[lane] = old;
            combine(old, b[lane], c[lane])
        })?;
        if let Some(destination) = destination {
            machine.warp.set(destination, lanes, &found);
        }
        Ok(())
    }))
}

pub(super) fn copy_async(d: &mut Decoder) -> Result<Action> {
    d.require(&["async"])?;
    match d.one_of(&["commit_group", "wait_group", "wait_all"]) {
        Some("commit_group") => Ok(lanewise(|machine, lanes| {
            each(lanes).for_each(|lane| machine.warp.committed_groups[lane] += 1);
            Ok(())
        })),
        Some("wait_group") => Ok(wait(Some(d.literal()?))),
        Some(_) => Ok(wait(None)),
        None => start_copy(d),
    }
}

/// Lands every copy but those of the `newest` committed groups and the open one; with `None`, all.
fn wait(newest: Option<u64>) -> Action {
    lanewise(move |Machine { warp, shared, .. }, lanes| {
        let (groups, first_thread) = (warp.committed_groups, warp.thread(0));
        let is_due = |copy: &mut AsyncCopy| {
            lanes >> copy.lane & 1 != 0 && newest.is_none_or(|newest| copy.group + newest < groups[copy.lane])
        };
        for copy in warp.copies.extract_if(.., is_due) {
            shared.land(first_thread + copy.lane as u32, copy.destination);
        }
        Ok(())
    })
}

fn start_copy(d: &mut Decoder) -> Result<Action> {
    let qualifiers = qualifiers(d);
    if (d.space(), d.space()) != (Space::Shared, Space::Global) {
        return Err(d.unsupported());
    }
    let (to, from, size) = (d.address(Space::Shared)?, d.address(Space::Global)?, d.literal()? as usize);
    let source_size = match d.remaining() {
        [] => d.scope.constant(size as u64),
        // The `ignore-src` predicate would be mistaken for a size.
        [operand, ..] if operand.trim_start_matches('%').starts_with('p') => return Err(d.unsupported()),
        _ => d.register()?,
    };
    let (load, store) = (sized!(d, load, size, 4 | 8 | 16), sized!(d, store, size, 4 | 8 | 16));
    Ok(lanewise(move |machine, lanes| {
        let (to, from, mut data) = (to.of(machine), from.of(machine), [0; 32]);
        let sizes = machine.warp.rows[source_size].map(|size| size as u32 as usize);
        let whole = select(lanes, |lane| sizes[lane] == size);
        qualifiers.apply(machine);
        load(machine, Space::Global, &from, whole, &mut data)?;
        for lane in each(lanes & !whole).filter(|&lane| sizes[lane] != 0) {
            if sizes[lane] > size {
                return Err(fault!(
                    OutOfBounds,
                    "lane {lane} reads {} bytes for a copy of {size}",
                    sizes[lane]
                ));
            }
            check_alignment(&from, 1 << lane, size)?;
            data[lane] = machine.load_prefix(from[lane], lane, sizes[lane])?;
        }
        store(machine, Space::Shared, &to, lanes, &data, true)?;
        for lane in each(lanes) {
            let (start, group) = (to[lane] as u32 as usize, machine.warp.committed_groups[lane]);
            machine.warp.copies.push(AsyncCopy { lane, group, destination: start..start + size });
        }
        Ok(())
    }))
}
