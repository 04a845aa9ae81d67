//! Planning once, and running per layer and step.

use std::marker::PhantomData;
use std::sync::Arc;

use crate::call::{Inputs, Outputs};
use crate::device::Device;
use crate::element::{DType, Dynamic, Element};
use crate::error::{Error, Result};
use crate::methods::method::Method;
use crate::routing::Routing;
use crate::shape::{Grid, Shape, Text};
use crate::spec::{Settings, Spec};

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
}

impl Attention {
    /// Dense attention with a scale of `1 / √head_dim`.
    pub fn new(shape: Shape) -> Self {
        let (method, text) = (Method::dense(), Text::default());
        let settings =
            Settings { shape, method, scale: None, grid: None, text, key_lengths: None, packed: false };
        Self { settings, only_if_faster: false }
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
    prepared: D::Prepared,
    element: PhantomData<fn(T)>,
}

/// The memory that one call at a time works in. Layers with equal plans can share one.
pub struct Workspace<D: Device> {
    device: D,
    scratch: D::Scratch,
    routing: Routing<D>,
}

impl<T, D: Device> Plan<T, D> {
    fn new(attention: &Attention, dtype: DType, device: &D) -> Result<Self> {
        let spec = Arc::new(Spec::new(attention.settings.clone(), dtype)?);
        if let Some(reason) = attention.only_if_faster.then(|| device.why_slower_than_stock(&spec)).flatten()
        {
            return Err(Error::Unsupported(reason));
        }
        match (device.prepare(&spec), device.fallback()) {
            (Err(error), Some(fallback)) if error.is_refusal() => Self::new(attention, dtype, &fallback),
            (prepared, _) => {
                Ok(Self { spec, device: device.clone(), prepared: prepared?, element: PhantomData })
            }
        }
    }

    /// The sizes that this plan takes.
    pub fn shape(&self) -> Shape {
        self.spec.shape()
    }

    /// Allocates a workspace.
    pub fn workspace(&self) -> Result<Workspace<D>> {
        let routing = self.routing()?;
        let scratch = self.device.scratch(&self.spec, &self.prepared)?;
        Ok(Workspace { device: self.device.clone(), scratch, routing })
    }

    /// Allocates an empty routing, for [`Self::route`] to fill.
    pub fn routing(&self) -> Result<Routing<D>> {
        Routing::new(&self.device, self.spec.clone())
    }

    /// Routes, then attends. The routing is left in [`Workspace::routing`].
    pub fn run<'a>(
        &self,
        mut inputs: Inputs<'_, T, D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        let outputs = outputs.into();
        outputs.raw.check(&self.spec, &inputs.call, self.device.identity())?;
        self.check_made_here("workspace", &workspace.routing)?;
        inputs.call.just_routed = true;
        self.fill(inputs, &mut workspace.routing, false, &mut workspace.scratch)?;
        self.attend_checked(inputs, &workspace.routing, outputs, &mut workspace.scratch)
    }

    /// As [`Self::run`], but leaves the routing in `routing`. It is faster than [`Self::route`] followed by
    /// [`Self::attend`], which each prepare the keys.
    pub fn run_into<'a>(
        &self,
        mut inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        outputs: impl Into<Outputs<'a, T, D>>,
        workspace: &mut Workspace<D>,
    ) -> Result<()>
    where
        T: 'a,
    {
        let outputs = outputs.into();
        outputs.raw.check(&self.spec, &inputs.call, self.device.identity())?;
        self.check_both(routing, workspace)?;
        inputs.call.just_routed = true;
        self.fill(inputs, routing, inputs.call.checks_routing, &mut workspace.scratch)?;
        self.attend_checked(inputs, routing, outputs, &mut workspace.scratch)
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
        self.fill(inputs, routing, false, &mut workspace.scratch)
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
        self.fill(inputs, routing, true, &mut workspace.scratch)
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
        let outputs = outputs.into();
        outputs.raw.check(&self.spec, &inputs.call, self.device.identity())?;
        self.check_both(routing, workspace)?;
        routing.require_filled()?;
        self.attend_checked(inputs, routing, outputs, &mut workspace.scratch)
    }

    fn check_both(&self, routing: &Routing<D>, workspace: &Workspace<D>) -> Result<()> {
        self.check_made_here("routing", routing)?;
        self.check_made_here("workspace", &workspace.routing)
    }

    fn check_made_here(&self, name: &str, routing: &Routing<D>) -> Result<()> {
        if routing.device == self.device.plan_identity() && routing.spec.matches(&self.spec) {
            return Ok(());
        }
        Err(Error::incompatible(format_args!(
            "the {name} was made by a plan with other settings or another device"
        )))
    }

    fn fill(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &mut Routing<D>,
        keep_order: bool,
        scratch: &mut D::Scratch,
    ) -> Result<()> {
        routing.windows = inputs.call.check_for_routing(&self.spec, self.device.identity())?;
        routing.filled = false;
        // SAFETY: `check_for_routing` checked the inputs, and every caller checked where the routing and the
        // scratch were made. All are borrowed for this call.
        unsafe {
            self.device.route(
                &self.spec,
                &self.prepared,
                &inputs.call,
                &routing.raw(),
                keep_order,
                scratch,
            )?
        };
        routing.filled = true;
        Ok(())
    }

    fn attend_checked(
        &self,
        inputs: Inputs<'_, T, D>,
        routing: &Routing<D>,
        outputs: Outputs<'_, T, D>,
        scratch: &mut D::Scratch,
    ) -> Result<()> {
        inputs.call.check_for_attending(&self.spec, routing.windows, self.device.identity())?;
        // SAFETY: `check_for_attending` checked the inputs, and every caller checked the outputs, that the
        // routing is filled, and where it and the scratch were made. All are borrowed for this call.
        unsafe {
            self.device.attend(
                &self.spec,
                &self.prepared,
                &inputs.call,
                &routing.raw(),
                &outputs.raw,
                scratch,
            )
        }
    }
}

impl<D: Device> Workspace<D> {
    /// The routing of the last [`Plan::run`].
    pub fn routing(&self) -> &Routing<D> {
        &self.routing
    }

    /// The memory that this workspace holds.
    pub fn size_in_bytes(&self) -> usize {
        D::scratch_bytes(&self.scratch) + self.routing.size_in_bytes()
    }

    /// Waits for the calls made with this workspace, and reports a fault that only their kernels could see.
    ///
    /// A GPU call cannot read a row list without waiting, so it skips a row that is out of range or repeated, and
    /// leaves the error for this method. So it does with bad limits of packed sequences. The CPU reports both from the call itself.
    pub fn check(&mut self) -> Result<()> {
        self.device.check(&mut self.scratch)
    }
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
