//! State that a layer keeps between denoising steps. Each takes its device and sizes from the calls it is given to.

use std::any::Any;

use dit_kernels::{Attention, Cpu, DType, Device, Dynamic, Plan, RowPolicy, Shape, Snapshot};

use crate::error::{Error, Result};
use crate::stream::Lane;
use crate::tensor::Place;

/// A value of some device's type, and what it was made for.
struct Slot<K>(Option<Held<K>>);

struct Held<K> {
    key: K,
    value: Box<dyn Any + Send + Sync>,
    /// That of the call that made it, in whose order a framework takes its memory back.
    lane: Lane,
    /// The device, once a call in another lane has used it. Dropping then waits for all of them.
    shared_on: Option<Box<dyn Any + Send + Sync>>,
}

impl<K> Drop for Held<K> {
    fn drop(&mut self) {
        #[cfg(feature = "cuda")]
        if let Some(gpu) = self.shared_on.as_ref().and_then(|device| device.downcast_ref()) {
            // Only a context that has already failed can fail here.
            let _ = crate::stream::wait_for_all_streams(gpu);
        }
    }
}

impl<K: PartialEq> Slot<K> {
    /// The value, made afresh unless it is of this type and was made for `key`.
    fn get_or_make<T: Any + Send + Sync, D: Device>(
        &mut self,
        key: K,
        (device, lane): (&D, Lane),
        make: impl FnOnce() -> Result<T>,
    ) -> Result<&mut T> {
        let fitting = self.0.take().filter(|held| held.key == key && held.value.is::<T>());
        let held = self.0.insert(match fitting {
            Some(held) => held,
            None => Held { key, value: Box::new(make()?), lane, shared_on: None },
        });
        if held.lane != lane && held.shared_on.is_none() {
            held.shared_on = Some(Box::new(device.clone()));
        }
        Ok(held.value.downcast_mut().expect("the type was just checked"))
    }
}

/// An order of tokens and a selection of blocks, kept so that later steps can skip computing them.
///
/// Keep one for each layer and guidance branch.
pub struct Routing {
    slot: Slot<(Place, DType, Attention)>,
    /// Whether it computes only some rows of the output.
    pub(crate) partial: bool,
}

impl Routing {
    /// An empty routing.
    pub fn new() -> Self {
        Self { slot: Slot(None), partial: false }
    }

    /// A copy on the host, to inspect. This waits for the GPU.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let routing = self.slot.0.as_ref().map(|held| &held.value);
        #[cfg(feature = "cuda")]
        if let Some((gpu, routing)) = routing.and_then(|routing| routing.downcast_ref::<OnDevice<_>>()) {
            crate::stream::wait_for_all_streams(gpu)?;
            return Ok(routing.snapshot()?);
        }
        let (_, routing): &OnDevice<Cpu> =
            routing.and_then(|routing| routing.downcast_ref()).ok_or_else(empty)?;
        Ok(routing.snapshot()?)
    }

    /// The device's routing. One that was made for another call is replaced, unless it is about to be `reused`.
    pub(crate) fn for_plan<D: Device>(
        &mut self,
        key: (Place, DType, Attention),
        on @ (device, _): (&D, Lane),
        plan: &Plan<Dynamic, D>,
        reused: bool,
        given_rows: bool,
    ) -> Result<&mut dit_kernels::Routing<D>> {
        if reused && self.slot.0.as_ref().ok_or_else(empty)?.key != key {
            return Err(Error::value(
                "the routing was made by a call with another shape, type, device, method or max_workspace, so it cannot be reused",
            ));
        }
        self.partial = given_rows || (reused && self.partial);
        let (_, routing): &mut OnDevice<D> =
            self.slot.get_or_make(key, on, || Ok((device.clone(), plan.routing()?)))?;
        Ok(routing)
    }
}

type OnDevice<D> = (D, dit_kernels::Routing<D>);

fn empty() -> Error {
    Error::value("the routing is empty: no call has filled it yet")
}

impl Default for Routing {
    fn default() -> Self {
        Self::new()
    }
}

/// Chooses the rows to recompute at each step: all of them at first, and again whenever the shape changes.
///
/// Keep one for each layer and guidance branch, beside the output that serves as its cache.
pub struct RowPicker {
    policy: RowPolicy,
    slot: Slot<(Place, DType, Shape)>,
}

impl RowPicker {
    /// A picker with no history.
    pub fn new(policy: RowPolicy) -> Self {
        Self { policy, slot: Slot(None) }
    }

    /// Forgets the history, as a new prompt requires.
    pub fn reset(&mut self) {
        self.slot.0 = None;
    }

    pub(crate) fn for_queries<D: Device>(
        &mut self,
        key @ (_, dtype, shape): (Place, DType, Shape),
        on @ (device, _): (&D, Lane),
    ) -> Result<&mut dit_kernels::RowPicker<Dynamic, D>> {
        let make = || Ok(dit_kernels::RowPicker::new_dynamic(device, shape, dtype, self.policy.clone())?);
        self.slot.get_or_make(key, on, make)
    }
}
