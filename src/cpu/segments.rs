//! Packed sequences on the CPU: one segment after another, each as an ordinary call on its part of the tensors.

use std::ops::Range;

use super::host::{Head, Tensor, slice_at_mut};
use super::{Cpu, Scratch};
use crate::backend::{Backend, RawRouting};
use crate::call::{Call, RawOutputs};
use crate::causal::Runs;
use crate::error::Result;
use crate::layout::RawView;
use crate::segments::changed_lengths;
use crate::shape::{MAX_HEAD_DIM, Shape};
use crate::spec::Spec;

const FIRST_HEAD: Head = Head { batch: 0, head: 0 };

/// A packed call whose limits have been checked.
pub(super) struct Segments<'a> {
    cpu: &'a Cpu,
    spec: &'a Spec,
    call: &'a Call,
    routing: &'a RawRouting,
    limits: Limits,
}

/// Where the segments are.
enum Limits {
    Given([Tensor; 2]),
    Causal(Runs),
}

/// One of its segments, as a call of its own.
struct Segment<'a> {
    spec: &'a Spec,
    call: Call,
    routing: RawRouting,
    /// The batch item of the caller's tensors that holds it.
    item: usize,
    queries: Range<usize>,
}

impl<'a> Segments<'a> {
    /// `None` for a call that is not packed.
    ///
    /// # Safety
    /// As for the methods of [`Backend`], for as long as the result is used.
    pub unsafe fn of(
        cpu: &'a Cpu,
        spec: &'a Spec,
        call: &'a Call,
        routing: &'a RawRouting,
    ) -> Result<Option<Self>> {
        if let Some(runs) = spec.settings.runs {
            return Ok(Some(Self { cpu, spec, call, routing, limits: Limits::Causal(runs) }));
        }
        // SAFETY: the caller's duty.
        let Some(limits) = call.limits.map(|limits| limits.map(|view| unsafe { Tensor::new(view) })) else {
            return Ok(None);
        };
        for (side, bounds) in call.bounds(spec).into_iter().enumerate() {
            let mut previous = 0;
            for (index, &value) in limits[side].row::<i32>(FIRST_HEAD, 0).iter().enumerate() {
                bounds.check(side, index, [std::mem::replace(&mut previous, value), value])?;
            }
        }
        Ok(Some(Self { cpu, spec, call, routing, limits: Limits::Given(limits) }))
    }

    /// A segment's queries and keys. No one reads the keys of a segment without queries.
    fn ranges(&self, segment: usize) -> [Range<usize>; 2] {
        let limits = match &self.limits {
            Limits::Given(limits) => limits,
            Limits::Causal(runs) => return runs.ranges(segment % runs.count()),
        };
        let [queries, keys] = limits.each_ref().map(|limits| {
            let limits = limits.row::<i32>(FIRST_HEAD, 0);
            limits[segment] as usize..limits[segment + 1] as usize
        });
        if queries.is_empty() { [0..0, 0..0] } else { [queries, keys] }
    }

    /// As [`Backend::route`]. If attending follows at once, it routes each segment itself, so that none is packed twice.
    pub fn route(&self, keep_order: bool, scratch: &mut Scratch) -> Result<()> {
        let segments = self.spec.shape().batch;
        if keep_order {
            self.require_routed_lengths()?;
        }
        // SAFETY: `Routing::new` gave the buffer this size, and routing has it to itself.
        let lengths = unsafe { slice_at_mut::<u32>(self.routing.lengths, 2 * segments) };
        for (index, length) in lengths.iter_mut().enumerate() {
            *length = self.ranges(index % segments)[index / segments].len() as u32;
        }
        if self.call.just_routed {
            return Ok(());
        }
        self.for_each(scratch, |Segment { spec, call, routing, .. }, scratch| {
            // SAFETY: the segment's views and routing are parts of the call's, and it is no longer than the scratch's.
            unsafe { self.cpu.route(spec, &(), &call, &routing, keep_order, scratch) }
        })
    }

    /// As [`Backend::attend`].
    ///
    /// # Safety
    /// The outputs were checked against the call, and are borrowed mutably.
    pub unsafe fn attend(&self, outputs: &RawOutputs, scratch: &mut Scratch) -> Result<()> {
        self.require_routed_lengths()?;
        // SAFETY: the caller's duty.
        unsafe { self.fill_other_rows(outputs) };
        self.for_each(scratch, |Segment { spec, call, routing, item, queries }, scratch| {
            let own = |view: RawView| part(view, item, 2, &queries);
            let outputs =
                RawOutputs { o: own(outputs.o)?, lse: outputs.lse.map(own).transpose()?, summary: None };
            // SAFETY: as in `route`. A call that has just been routed has its routing to itself.
            unsafe {
                if call.just_routed {
                    self.cpu.route(spec, &(), &call, &routing, false, scratch)?;
                }
                self.cpu.attend(spec, &(), &call, &routing, &outputs, scratch)
            }
        })
    }

    /// Orders and masks are those of the lengths that they were made for.
    fn require_routed_lengths(&self) -> Result<()> {
        let segments = self.spec.shape().batch;
        // SAFETY: `Routing::new` gave the buffer this size, and nothing writes it meanwhile.
        let routed = unsafe { super::slice_at::<u32>(self.routing.lengths, 2 * segments) };
        let has_changed = |&segment: &usize| {
            self.ranges(segment).map(|range| range.len() as u32)
                != [routed[segment], routed[segments + segment]]
        };
        let changed = (0..segments).find(has_changed).filter(|_| self.spec.routes_tokens());
        changed.map_or(Ok(()), |segment| Err(changed_lengths(segment)))
    }

    fn for_each(
        &self,
        scratch: &mut Scratch,
        mut visit: impl FnMut(Segment, &mut Scratch) -> Result<()> + Send,
    ) -> Result<()> {
        // It is kept between calls because making one may allocate.
        let mut spec = scratch.segment.take().unwrap_or_else(|| self.spec.segment([0, 0]));
        let visit_all = || {
            (0..self.spec.shape().batch).try_for_each(|index| {
                let [queries, keys] = self.ranges(index);
                let item = self.spec.settings.runs.map_or(0, |runs| index / runs.count());
                spec.settings.shape = Shape { queries: queries.len(), keys: keys.len(), ..spec.shape() };
                let of_keys = |view: Option<RawView>| view.map(|view| part(view, item, 3, &keys)).transpose();
                let call = Call {
                    q: part(self.call.q, item, 2, &queries)?,
                    k: part(self.call.k, item, 2, &keys)?,
                    v: part(self.call.v, item, 2, &keys)?,
                    key_mask: of_keys(self.call.key_mask)?,
                    key_bias: of_keys(self.call.key_bias)?,
                    limits: None,
                    longest: None,
                    ..*self.call
                };
                let routing = self.routing.of_item(self.spec, index);
                visit(Segment { spec: &spec, call, routing, item, queries }, scratch)
            })
        };
        let result = self.cpu.install(visit_all);
        scratch.segment = Some(spec);
        result
    }

    /// The rows that no segment has are those of a query without keys.
    ///
    /// # Safety
    /// As for [`Self::attend`].
    unsafe fn fill_other_rows(&self, outputs: &RawOutputs) {
        let Limits::Given([limits, _]) = &self.limits else { return };
        let ([_, heads, total, dim], limits) = (outputs.o.layout.shape(), limits.row::<i32>(FIRST_HEAD, 0));
        for token in (0..limits[0] as usize).chain(limits[limits.len() - 1] as usize..total) {
            for head in (0..heads).map(|head| Head { batch: 0, head }) {
                // SAFETY: the caller's duty.
                unsafe {
                    Tensor::new(outputs.o).write(head, token, &[0.0; MAX_HEAD_DIM][..dim]);
                    outputs
                        .lse
                        .iter()
                        .for_each(|&lse| Tensor::new(lse).write(head, token, &[f32::NEG_INFINITY]));
                }
            }
        }
    }
}

/// The `tokens` on an axis of one batch item. A batch of one broadcasts.
fn part(view: RawView, item: usize, axis: usize, tokens: &Range<usize>) -> Result<RawView> {
    let item = if view.layout.shape()[0] == 1 { 0 } else { item };
    view.narrow(0, item..item + 1)?.narrow(axis, tokens.clone())
}
