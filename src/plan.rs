//! Planning once, and running per layer and step.

use std::marker::PhantomData;
use std::sync::{Arc, Mutex, PoisonError};

use crate::allocator::Allocator;
use crate::backend::RawRouting;
use crate::call::{Call, Inputs, Outputs, RawOutputs};
use crate::causal::LEAST_RUN_TO_GAIN;
use crate::device::Device;
use crate::element::{DType, Dynamic, Element};
use crate::error::{Error, Result};
use crate::faults::Faults;
use crate::groups::{Group, Groups};
use crate::methods::method::{Budget, Method, Precision};
use crate::routing::Routing;
use crate::shape::{Grid, Shape, Text};
use crate::spec::{Settings, Spec};
use crate::summary::{Place, summarise};
use crate::workspace::{Blueprint, Footprint, Rooms, Workspace};

/// The description of an attention layer, from which a [`Plan`] is made.
///
/// ```
/// use dit_kernels::{Attention, Cpu, Grid, Method, Shape, bf16};
///
/// let plan = Attention::new(Shape::new([1, 24, 512 + 64 * 64, 128]))
///     .method(Method::dfsattn(0.25))
///     .grid(Grid::new(1, 64, 64))
///     .text(512, 0)
///     .plan::<bf16, _>(&Cpu::new())?;
/// # Ok::<(), dit_kernels::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Attention {
    pub(crate) settings: Settings,
    only_if_faster: bool,
    max_workspace: Option<usize>,
    /// Whether this is the dense form of `auto`, whose estimated error is then 0.
    stands_for_auto: bool,
}

impl Attention {
    /// Dense attention with a scale of `1 / √head_dim`.
    pub fn new(shape: Shape) -> Self {
        let (method, text) = (Method::dense(), Text::default());
        let settings = Settings {
            shape,
            method,
            scale: None,
            grid: None,
            text,
            key_lengths: None,
            packed: false,
            block_causal: None,
            runs: None,
        };
        Self { settings, only_if_faster: false, max_workspace: None, stands_for_auto: false }
    }

    /// The method.
    pub fn method(mut self, method: Method) -> Self {
        self.settings.method = method;
        self
    }

    /// The factor on the logits.
    pub fn scale(mut self, scale: f32) -> Self {
        self.settings.scale = Some(scale);
        self
    }

    /// The arrangement of the tokens that are not text.
    pub fn grid(mut self, grid: Grid) -> Self {
        self.settings.grid = Some(grid);
        self
    }

    /// The numbers of text tokens at the start and at the end, of the queries and of the keys alike.
    ///
    /// Text is never reordered, and is exact in both directions, as is every block that holds any.
    pub fn text(mut self, before: usize, after: usize) -> Self {
        self.settings.text = Text { before, after };
        self
    }

    /// How many keys each batch item has. Those after them are padding, and are never read.
    pub fn key_lengths(mut self, lengths: &[usize]) -> Self {
        self.settings.key_lengths = Some(lengths.to_vec());
        self
    }

    /// The most bytes that a workspace may hold. A layer that needs more is taken a group of batch items or heads at a time.
    ///
    /// Each group of heads keeps `auto`'s budget on its own. Planning fails if one key head needs more, and says how much.
    /// By default a group takes up to 1.25 GiB, or one head. `usize::MAX` never divides a layer.
    pub fn max_workspace(mut self, bytes: usize) -> Self {
        self.max_workspace = Some(bytes);
        self
    }

    /// A description with the same results on `device`, for calls that keep no routing and bring no budget.
    ///
    /// Where the shape alone makes `auto` dense, this is dense attention, which needs no routing kernels and no room for them.
    pub fn simplified<D: Device>(&self, dtype: DType, device: &D) -> Result<Self> {
        let method = &self.settings.method;
        let has_short_runs = self.settings.block_causal.is_some_and(|run| run < LEAST_RUN_TO_GAIN)
            && matches!(method.auto_budget(), Some(Budget::Error(_)))
            && method.precision != Precision::Int8;
        if method.auto_budget().is_none()
            || !(device.is_plainly_dense(&Spec::for_device(self.settings.clone(), dtype)?) || has_short_runs)
        {
            return Ok(self.clone());
        }
        let dense = Method::dense().with_chosen_rows(method.chosen_rows);
        Ok(Self { stands_for_auto: true, ..self.clone().method(dense) })
    }

    /// For a caller with a dense kernel of its own, such as cuDNN's: planning fails with [`Error::Unsupported`], before
    /// it loads anything, where published figures say that kernel is faster. Nothing is timed.
    pub fn only_if_faster(mut self, only_if_faster: bool) -> Self {
        self.only_if_faster = only_if_faster;
        self
    }

    /// Makes the batch items segments of one sequence, whose limits each call gives by [`Inputs::cu_seqlens`].
    ///
    /// The shape's batch is then the number of segments, and its queries and keys are the most that one may have. A call's
    /// q, k, v and outputs have a batch of 1 and any number of tokens. Each segment attends to its own keys, under its own
    /// budget. Rows that belong to no segment are written as those of a query without keys.
    pub fn packed(mut self) -> Self {
        self.settings.packed = true;
        self
    }

    /// A query sees only the keys of its own and earlier runs of `run` tokens.
    ///
    /// Runs are counted from the first key, and the last query stands at the last key. Unless the method is dense attention at
    /// full precision, each run of each batch item is routed as a segment of [packed](Self::packed) sequences is.
    pub fn block_causal(mut self, run: usize) -> Self {
        self.settings.block_causal = Some(run);
        self
    }

    /// Validates the description and prepares `device` for it.
    pub fn plan<T: Element, D: Device>(&self, device: &D) -> Result<Plan<T, D>> {
        Plan::new(self, T::DTYPE, device)
    }

    /// As [`Self::plan`], for an element type that is known only at run time.
    pub fn plan_dynamic<D: Device>(&self, dtype: DType, device: &D) -> Result<Plan<Dynamic, D>> {
        Plan::new(self, dtype, device)
    }
}

/// A validated attention layer on one device.
///
/// Its calls allocate nothing. On a GPU they only queue kernels on the device's stream, so they can be captured
/// in a graph. Threads may share a plan, each with a [`Workspace`] of its own.
pub struct Plan<T, D: Device> {
    spec: Arc<Spec>,
    device: D,
    groups: Groups<D>,
    max_workspace: Option<usize>,
    stands_for_auto: bool,
    /// The latest count of a workspace, and the number of workers that it was for.
    footprint: Mutex<Option<(usize, Arc<Footprint>)>>,
    /// Those of transient workspaces.
    faults: Option<Arc<Faults<D>>>,
    element: PhantomData<fn(T)>,
}

impl<T, D: Device> Plan<T, D> {
    fn new(attention: &Attention, dtype: DType, device: &D) -> Result<Self> {
        let spec = Arc::new(Spec::for_device(attention.settings.clone(), dtype)?);
        if let Some(reason) = attention.only_if_faster.then(|| device.why_slower_than_stock(&spec)).flatten()
        {
            return Err(Error::Unsupported(reason));
        }
        let &Attention { max_workspace, stands_for_auto, .. } = attention;
        let prepare = || Ok((Groups::new(device, &spec, max_workspace)?, Faults::new(device, &spec)?));
        let prepared: Result<_> = Allocator::for_all_streams(prepare);
        let (groups, faults) = match (prepared, device.fallback()) {
            (Err(error), Some(fallback)) if error.is_refusal() => {
                return Self::new(attention, dtype, &fallback);
            }
            (prepared, _) => prepared?,
        };
        let (device, footprint) = (device.clone(), Mutex::default());
        Ok(Self {
            spec,
            device,
            groups,
            max_workspace,
            stands_for_auto,
            footprint,
            faults,
            element: PhantomData,
        })
    }

    /// The sizes that this plan takes.
    pub fn shape(&self) -> Shape {
        self.spec.settings.runs.map_or(self.spec.shape(), |runs| runs.shape)
    }

    /// The size of a workspace, without making one.
    pub fn workspace_bytes(&self) -> Result<usize> {
        Ok(self.footprint()?.total())
    }

    /// Allocates a workspace, as one block.
    pub fn workspace(&self) -> Result<Workspace<D>> {
        let faults = Faults::new(&self.device, &self.spec)?;
        self.ready_for_all_streams(self.blueprint().build(&*self.footprint()?, faults, None)?)
    }

    /// A workspace that is cheap enough to make for each call, for use on the device's present stream only.
    ///
    /// It takes over the memory of `spare`, which may be any plan's, if that is large enough. Then, or with an allocator
    /// [in stream order](Allocator::in_stream_order), it does not wait. Its faults stay with the plan, for [`Self::check`].
    pub fn transient_workspace(&self, spare: Option<Workspace<D>>) -> Result<Workspace<D>> {
        self.blueprint().build(&*self.footprint()?, self.faults.clone(), spare)
    }

    /// As [`Workspace::check`], for all transient workspaces, also those that are gone. Calls on other streams have ended.
    pub fn check(&self) -> Result<()> {
        self.faults.as_deref().map_or(Ok(()), Faults::take)
    }

    /// Allocates an empty routing, for [`Self::route`] to fill.
    pub fn routing(&self) -> Result<Routing<D>> {
        self.ready_for_all_streams(Routing::in_own_block(&self.device, &self.spec, self.groups.size)?)
    }

    /// Routes, then attends. The routing is left in [`Workspace::routing`].
    pub fn run<'a>(
        &self,
        inputs: Inputs<'_, T, D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        let Workspace { routing, rooms } = workspace;
        self.check_made_here("workspace", routing)?;
        let call = Call { just_routed: true, ..inputs.call };
        self.fill(
            call,
            routing,
            rooms,
            Steps { route: Some(false), attend: Some(outputs.into().raw), is_kept: false },
        )
    }

    /// As [`Self::run`], but leaves the routing in `routing`. It is faster than [`Self::route`] followed by
    /// [`Self::attend`], which each prepare the keys.
    pub fn run_into<'a>(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        self.check_both(routing, workspace)?;
        let (call, attend) = (Call { just_routed: true, ..inputs.call }, Some(outputs.into().raw));
        self.fill(
            call,
            routing,
            &mut workspace.rooms,
            Steps { route: Some(call.checks_routing), attend, is_kept: true },
        )
    }

    /// For `auto`: attends under a routing from earlier inputs, and still keeps the budget.
    ///
    /// It measures the routing's order and exact blocks on these inputs, and adds blocks or routes anew if they err
    /// too much. The routing is left with what was used, and with this call's estimate. An empty one is filled,
    /// and so is that of packed sequences, whose lengths may have changed.
    ///
    /// # Errors
    /// [`Error::Incompatible`] for any other method, since only `auto` measures its error.
    pub fn run_checked<'a>(
        &self,
        mut inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        if self.spec.method().auto_budget().is_none() {
            return Err(Error::incompatible(
                "a checked routing needs the method auto, since no other measures its error",
            ));
        }
        inputs.call.checks_routing = routing.filled && !self.spec.is_packed();
        self.run_into(inputs, routing, outputs, workspace)
    }

    /// Orders the tokens and selects the blocks and rows.
    pub fn route(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        workspace: &mut Workspace<D>,
    ) -> Result<()> {
        self.check_both(routing, workspace)?;
        self.fill(
            inputs.call,
            routing,
            &mut workspace.rooms,
            Steps { route: Some(false), attend: None, is_kept: true },
        )
    }

    /// Selects afresh, but keeps the order of an earlier [`Self::route`], which saves clustering again.
    pub fn reselect(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        workspace: &mut Workspace<D>,
    ) -> Result<()> {
        self.check_both(routing, workspace)?;
        routing.require_filled()?;
        self.fill(
            inputs.call,
            routing,
            &mut workspace.rooms,
            Steps { route: Some(true), attend: None, is_kept: true },
        )
    }

    /// Attends under a routing, which may come from earlier inputs. A tail always uses the present k and v.
    pub fn attend<'a>(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &Routing<D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        let outputs = outputs.into().raw;
        outputs.check(&self.spec, &inputs.call, self.device.identity())?;
        self.check_both(routing, workspace)?;
        routing.require_filled()?;
        inputs.call.check_for_attending(&self.spec, routing.windows, self.device.identity())?;
        let steps = Steps { route: None, attend: Some(outputs), is_kept: true };
        // SAFETY: all was checked above, and is borrowed for this call.
        unsafe { self.for_each_group(&inputs.call, routing, &mut workspace.rooms, steps) }
    }

    fn blueprint(&self) -> Blueprint<'_, D> {
        Blueprint {
            device: &self.device,
            spec: &self.spec,
            groups: &self.groups,
            max_workspace: self.max_workspace,
        }
    }

    fn footprint(&self) -> Result<Arc<Footprint>> {
        let (mut latest, workers) =
            (self.footprint.lock().unwrap_or_else(PoisonError::into_inner), self.device.most_workers());
        match &*latest {
            Some((counted_for, footprint)) if *counted_for == workers => Ok(footprint.clone()),
            _ => Ok(latest.insert((workers, Arc::new(self.blueprint().footprint()?))).1.clone()),
        }
    }

    /// Waits for `memory` to be cleared, unless its allocator leaves other streams to the caller.
    fn ready_for_all_streams<M>(&self, memory: M) -> Result<M> {
        if !Allocator::current().is_some_and(|allocator| allocator.is_in_stream_order()) {
            self.device.synchronize()?;
        }
        Ok(memory)
    }

    fn check_both(&self, routing: &Routing<D>, workspace: &Workspace<D>) -> Result<()> {
        self.check_made_here("routing", routing)?;
        self.check_made_here("workspace", &workspace.routing)
    }

    fn check_made_here(&self, name: &str, routing: &Routing<D>) -> Result<()> {
        let has_our_layout = routing.spec.matches(&self.spec) && routing.group_size == self.groups.size;
        if routing.device == self.device.plan_identity() && has_our_layout {
            return Ok(());
        }
        Err(Error::incompatible(format_args!(
            "the {name} was made by a plan with other settings or another device"
        )))
    }

    /// Takes `steps`, which route. The caller has checked where the routing and the rooms were made.
    fn fill(&self, call: Call, routing: &mut Routing<D>, rooms: &mut Rooms<D>, steps: Steps) -> Result<()> {
        let device = self.device.identity();
        steps.attend.map_or(Ok(()), |outputs| outputs.check(&self.spec, &call, device))?;
        let windows = call.check_for_routing(&self.spec, device)?;
        steps.attend.map_or(Ok(()), |_| call.check_for_attending(&self.spec, windows, device))?;
        (routing.windows, routing.filled) = (windows, false);
        // SAFETY: all was checked here or by the caller, and is borrowed for this call, the routing mutably.
        unsafe { self.for_each_group(&call, routing, rooms, steps)? };
        routing.filled = steps.is_kept || rooms.holds_whole_routing();
        Ok(())
    }

    /// # Safety
    /// The call and the outputs were checked against the plan for these steps, and an equal plan made the routing and the
    /// rooms. The routing is borrowed mutably if the steps route, and has been filled if they read it.
    unsafe fn for_each_group(
        &self,
        call: &Call,
        routing: &Routing<D>,
        rooms: &mut Rooms<D>,
        steps: Steps,
    ) -> Result<()> {
        let (shape, mut previous) = (self.spec.shape(), None);
        let faults = rooms.faults.as_ref().map_or(0, |faults| faults.address);
        for group in &self.groups.all {
            let (part, room) = (
                &self.groups.parts[group.part],
                rooms.enter(&self.groups, group, previous.replace(group.part))?,
            );
            let raw = match room.routing.as_ref().filter(|_| !steps.is_kept) {
                Some(own) => own.raw(&Group::whole(part.spec.shape())),
                None => routing.raw(group),
            };
            let (call, raw) =
                (group.call(call, shape)?, RawRouting { faults, windows: routing.windows, ..raw });
            if let Some(keep_order) = steps.route {
                // SAFETY: these are the group's shares of what the caller vouches for, and its part made the room.
                unsafe {
                    self.device.route(
                        &part.spec,
                        &part.prepared,
                        &call,
                        &raw,
                        keep_order,
                        &mut room.scratch,
                    )?
                };
            }
            let Some(outputs) = steps.attend.map(|outputs| group.outputs(&outputs, shape)).transpose()?
            else {
                continue;
            };
            // SAFETY: likewise, and the group has been routed.
            unsafe {
                self.device.attend(&part.spec, &part.prepared, &call, &raw, &outputs, &mut room.scratch)?
            };
            if let Some(out) = outputs.summary {
                let weight = group.kv_heads.len() as f32 / shape.kv_heads as f32;
                let fixed_error = if self.stands_for_auto { 0.0 } else { f32::NAN };
                let place = Place { out, weight, adds: group.kv_heads.start > 0, fixed_error };
                // SAFETY: likewise.
                unsafe { summarise(&self.device, &part.spec, &raw, place)? };
            }
        }
        Ok(())
    }
}

/// What a call does with each group.
#[derive(Clone, Copy)]
struct Steps {
    /// Whether it keeps the routing's order, if it routes.
    route: Option<bool>,
    attend: Option<RawOutputs>,
    /// Whether the routing is the caller's, and not the workspace's.
    is_kept: bool,
}

impl<T, D: Device> std::fmt::Debug for Plan<T, D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Plan")
            .field(&self.device.name())
            .field(&self.spec.dtype)
            .field(&self.spec.settings)
            .finish()
    }
}
