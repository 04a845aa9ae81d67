//! Exchanges between the lanes of a warp.

use super::memory::combination;
use crate::decode::{Decoder, collective, lanewise};
use crate::fault::Result;
use crate::machine::{Action, POISON, Register, Warp, each, select};

pub(super) fn barrier(d: &mut Decoder) -> Result<Action> {
    d.require(&["sync"])?;
    Ok(collective(Some(d.register()?), |machine, _| {
        machine.clock.sync_warp(machine.warp.index);
        machine.shared.sync_warp(machine.warp.index)
    }))
}

pub(super) fn active_mask(d: &mut Decoder) -> Result<Action> {
    let (_, destination) = (d.integer()?, d.register()?);
    Ok(lanewise(move |machine, lanes| {
        machine.warp.set(destination, lanes, &[lanes.into(); 32]);
        Ok(())
    }))
}

/// Decodes the closing member mask. `result(warp, lane, its members)` gives a value and a predicate.
fn exchange(
    d: &mut Decoder,
    (destination, predicate): (Register, Option<Register>),
    result: impl Fn(&Warp, usize, u32) -> (u64, bool) + Send + Sync + 'static,
) -> Result<Action> {
    d.require(&["sync"])?;
    let mask = d.register()?;
    Ok(collective(Some(mask), move |machine, lanes| {
        let (warp, mut values, mut flags) = (&mut machine.warp, [0; 32], [0; 32]);
        for lane in each(lanes) {
            let (value, flag) = result(warp, lane, warp.rows[mask][lane] as u32 & lanes);
            (values[lane], flags[lane]) = (value, flag.into());
        }
        warp.set(destination, lanes, &values);
        if let Some(predicate) = predicate {
            warp.set(predicate, lanes, &flags);
        }
        Ok(())
    }))
}

pub(super) fn shuffle(d: &mut Decoder) -> Result<Action> {
    let mode = d.require(&["up", "down", "bfly", "idx"])?.as_bytes()[0];
    let (_, destinations, [value, operand, limits]) = (d.integer()?, d.pair()?, d.registers()?);
    exchange(d, destinations, move |warp, lane, members| {
        let (own, operand, limits) =
            (lane as i32, warp.rows[operand][lane] as i32 & 31, warp.rows[limits][lane]);
        let segment = (limits >> 8) as i32 & 31;
        let limit = own & segment | limits as i32 & 31 & !segment;
        let source = match mode {
            b'u' => own - operand,
            b'd' => own + operand,
            b'b' => own ^ operand,
            _ => own & segment | operand & !segment,
        };
        let in_range = if mode == b'u' { source >= limit } else { source <= limit };
        let source = if in_range { source as usize } else { lane };
        (if members >> source & 1 != 0 { warp.rows[value][source] } else { POISON }, in_range)
    })
}

pub(super) fn vote(d: &mut Decoder) -> Result<Action> {
    let verdict: fn(u32, u32) -> u32 = match d.require(&["ballot", "all", "any", "uni"])? {
        "ballot" => |ayes, _| ayes,
        "all" => |ayes, members| (ayes == members).into(),
        "any" => |ayes, _| (ayes != 0).into(),
        _ => |ayes, members| (ayes == 0 || ayes == members).into(),
    };
    d.require(&["sync"])?;
    let (_, destination, predicate, mask) = (d.integer()?, d.register()?, d.predicate()?, d.register()?);
    Ok(collective(Some(mask), move |machine, lanes| {
        let ayes = machine.warp.test(predicate, lanes);
        let members = machine.warp.rows[mask].map(|members| members as u32 & lanes);
        machine.warp.set(destination, lanes, &members.map(|members| verdict(ayes & members, members).into()));
        Ok(())
    }))
}

pub(super) fn match_values(d: &mut Decoder) -> Result<Action> {
    let any = d.require(&["any", "all"])? == "any";
    let (t, destinations, value) = (d.integer()?, d.pair()?, d.register()?);
    exchange(d, destinations, move |warp, lane, members| {
        let values = &warp.rows[value];
        let equal = select(members, |other| (values[other] ^ values[lane]) & t.mask == 0);
        (if any || equal == members { equal.into() } else { 0 }, equal == members)
    })
}

pub(super) fn reduce(d: &mut Decoder) -> Result<Action> {
    let combine = combination(d.require(&["add", "min", "max", "and", "or", "xor"])?, d.integer()?);
    d.require(&["sync"])?;
    let [destination, value, mask] = d.registers()?;
    Ok(collective(Some(mask), move |machine, mut lanes| {
        while let Some(first) = each(lanes).next() {
            let members = machine.warp.rows[mask][first] as u32 & lanes;
            let values = each(members).map(|lane| machine.warp.rows[value][lane]);
            let total = values.reduce(|a, b| combine(a, b, 0)).unwrap_or(POISON);
            machine.warp.set(destination, members, &[total; 32]);
            lanes &= !members;
        }
        Ok(())
    }))
}
