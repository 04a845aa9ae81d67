//! The memory that a call works in: one block, which a plan's groups use in turn.

use std::ops::Range;
use std::sync::Arc;

use crate::carving::{Extent, carve, count};
use crate::device::Device;
use crate::error::Result;
use crate::faults::Faults;
use crate::groups::{Group, Groups, Part};
use crate::routing::Routing;
use crate::spec::Spec;

/// The memory that one call at a time works in. Layers with equal plans can share one.
pub struct Workspace<D: Device> {
    pub(crate) routing: Routing<D>,
    pub(crate) rooms: Rooms<D>,
}

/// All of a workspace but the layer's routing.
pub(crate) struct Rooms<D: Device> {
    device: D,
    /// For each of [`Groups::shapes`]. They lie in the same bytes.
    rooms: Vec<Room<D>>,
    pub faults: Option<Arc<Faults<D>>>,
    /// It holds the buffers above and the layer's routing, unless the device keeps its buffers apart.
    block: Option<Block<D>>,
    size_in_bytes: usize,
}

/// What the groups of one shape work in.
pub(crate) struct Room<D: Device> {
    pub scratch: D::Scratch,
    /// A group's own, where there is no room for the layer's.
    pub routing: Option<Routing<D>>,
    /// The bytes of the block that it needs cleared.
    zeros: Range<usize>,
}

struct Block<D: Device> {
    bytes: D::Bytes,
    len: usize,
}

/// What a plan's workspace is made from.
pub(crate) struct Blueprint<'a, D: Device> {
    pub device: &'a D,
    pub spec: &'a Arc<Spec>,
    pub groups: &'a Groups<D>,
    pub max_workspace: Option<usize>,
}

/// The outcome of the counting pass.
#[derive(Clone)]
pub(crate) struct Footprint {
    threads: usize,
    routing: Extent,
    rooms: Vec<Extent>,
}

impl Footprint {
    fn in_block(&self) -> usize {
        self.routing.in_block() + self.rooms.iter().map(Extent::in_block).max().unwrap_or(0)
    }

    fn lists(&self) -> usize {
        self.rooms.iter().map(|room| room.lists).sum()
    }

    pub fn total(&self) -> usize {
        self.in_block() + self.lists()
    }
}

impl<D: Device> Blueprint<'_, D> {
    /// A bound that the caller gave has no room for the routing of every group.
    fn holds_whole_routing(&self) -> bool {
        self.max_workspace.is_none() || self.groups.all.len() == 1
    }

    fn routing(&self) -> Result<Routing<D>> {
        let make = || Routing::new(self.device, self.spec.clone(), self.groups.size);
        // One that was only counted has no memory. It is never filled, so nothing reads it.
        if self.holds_whole_routing() { make() } else { count(make).map(|(routing, _)| routing) }
    }

    fn room(&self, part: &Part<D>, threads: usize) -> Result<Room<D>> {
        Ok(Room {
            scratch: self.device.scratch(&part.spec, &part.prepared, threads)?,
            routing: (!self.holds_whole_routing()).then(|| part.routing(self.device)).transpose()?,
            zeros: 0..0,
        })
    }

    /// For as many of the device's threads as the bound has room for.
    pub fn footprint(&self) -> Result<Footprint> {
        let (routing, mut threads) = (count(|| self.routing())?.1, self.device.most_workers());
        loop {
            let rooms = self.groups.shapes().map(|part| Ok(count(|| self.room(part, threads))?.1));
            let footprint = Footprint { threads, routing, rooms: rooms.collect::<Result<_>>()? };
            if threads == 1 || self.max_workspace.is_none_or(|most| footprint.total() <= most) {
                return Ok(footprint);
            }
            threads -= threads.div_ceil(8);
        }
    }

    /// A workspace in the block of `spare`, if that will do. It is ready in the order of the device's stream.
    pub fn build(
        &self,
        footprint: &Footprint,
        faults: Option<Arc<Faults<D>>>,
        spare: Option<Workspace<D>>,
    ) -> Result<Workspace<D>> {
        let (device, parts) = (self.device.clone(), self.groups.shapes());
        if device.keeps_buffers_apart() {
            let rooms = parts.map(|part| self.room(part, footprint.threads)).collect::<Result<_>>()?;
            let rooms = Rooms { device, rooms, faults, block: None, size_in_bytes: footprint.total() };
            return Ok(Workspace { routing: self.routing()?, rooms });
        }

        let (len, start) = (footprint.in_block(), footprint.routing.in_block());
        // With several parts, a room is cleared as it is entered.
        let zeros = start + if self.groups.parts.len() == 1 { footprint.rooms[0].zeros } else { 0 };
        let spare = spare.filter(|spare| spare.rooms.device.identity() == device.identity());
        let block = match spare.and_then(|spare| spare.rooms.block).filter(|block| block.len >= len) {
            Some(mut block) => device.clear(&mut block.bytes, 0..zeros).map(|()| block)?,
            None => Block { bytes: device.allocate_block(len, zeros)?, len },
        };
        let address = D::address(&block.bytes);
        // SAFETY: the block has room for the routing, which it has cleared, and both end with the workspace.
        let routing = unsafe { carve(address, footprint.routing, || self.routing()) }?;
        let room = |(part, &extent): (&Part<D>, &Extent)| {
            // SAFETY: after the routing it has room for the largest. `Rooms::enter` lends one at a time, cleared.
            let room =
                unsafe { carve(address + start as u64, extent, || self.room(part, footprint.threads)) }?;
            Ok(Room { zeros: start..start + extent.zeros, ..room })
        };
        let rooms = parts.zip(&footprint.rooms).map(room).collect::<Result<_>>()?;
        let size_in_bytes = block.len + footprint.lists();
        Ok(Workspace { routing, rooms: Rooms { device, rooms, faults, block: Some(block), size_in_bytes } })
    }
}

impl<D: Device> Rooms<D> {
    pub fn holds_whole_routing(&self) -> bool {
        self.rooms.iter().all(|room| room.routing.is_none())
    }

    /// The room for one of `groups`, when this call has last run the part `previous`.
    pub fn enter(
        &mut self,
        groups: &Groups<D>,
        group: &Group,
        previous: Option<usize>,
    ) -> Result<&mut Room<D>> {
        let room = &mut self.rooms[groups.shape_of(group)];
        // A graph may be replayed after any other call, so a call assumes nothing about the one before.
        if let Some(block) =
            self.block.as_mut().filter(|_| groups.parts.len() > 1 && previous != Some(group.part))
        {
            self.device.clear(&mut block.bytes, room.zeros.clone())?;
        }
        Ok(room)
    }
}

impl<D: Device> Workspace<D> {
    /// The routing of the last [`Plan::run`](crate::Plan::run).
    ///
    /// It stays empty if [`max_workspace`](crate::Attention::max_workspace) divided the layer into groups.
    pub fn routing(&self) -> &Routing<D> {
        &self.routing
    }

    /// The memory that this workspace holds.
    pub fn size_in_bytes(&self) -> usize {
        self.rooms.size_in_bytes
    }

    /// Waits for the calls made with this workspace, and reports a fault that only their kernels could see.
    ///
    /// A GPU call cannot read a row list without waiting, so it skips a row that is out of range or repeated, and
    /// leaves the error for this method. So it does with bad limits of packed sequences. The CPU reports both from the
    /// call itself.
    pub fn check(&mut self) -> Result<()> {
        self.rooms.device.synchronize()?;
        self.rooms.faults.as_deref().map_or(Ok(()), Faults::take)
    }
}
