//! One attention call.

use dit_kernels::{Attention, Budget, DType, Device, Dynamic, Inputs, Outputs};

use crate::cache::Entry;
use crate::error::{Error, Result};
use crate::kept::{Routing, RowPicker};
use crate::masking::Masking;
use crate::stream::Lane;
use crate::tensor::{FLOATS, Role, Tensor};

/// How much of a kept [`Routing`] a call uses again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reuse {
    /// Order the tokens and select the blocks afresh, and keep both.
    Nothing,
    /// Keep the order, which saves clustering, and select afresh.
    Order,
    /// Attend under the routing as it is.
    All,
    /// For `auto`: measure the routing on this call's input, and add blocks or route anew if the budget needs it.
    /// A routing that is empty, or was made for another shape or method, is made anew.
    Checked,
}

/// The rows that [`Method::rows`](dit_kernels::Method::rows) recomputes.
pub enum Rows<'a> {
    /// Indices (i32 or i64), or a flag (u8) for each query.
    Given(Tensor),
    /// The picker's choice, by drift or else by these f32 scores.
    Picked(&'a mut RowPicker, Option<Tensor>),
}

impl<'a> Rows<'a> {
    /// The choice that a binding's three optional arguments make together.
    pub fn from_options(
        rows: Option<Tensor>,
        picker: Option<&'a mut RowPicker>,
        scores: Option<Tensor>,
    ) -> Result<Option<Self>> {
        match (rows, picker, scores) {
            (None, Some(picker), scores) => Ok(Some(Self::Picked(picker, scores))),
            (rows, None, None) => Ok(rows.map(Self::Given)),
            (Some(_), Some(_), _) => {
                Err(Error::value("got both rows and a policy that picks them, expected one"))
            }
            (_, None, Some(_)) => Err(Error::value("got row scores, but no policy that picks rows by them")),
        }
    }
}

/// The arguments of [`Engine::attend`](crate::Engine::attend). [`Inputs`] and [`Outputs`] explain most of them.
pub struct Call<'a> {
    /// The layer's description.
    pub attention: &'a Attention,
    /// Queries, keys and values.
    pub qkv: [Tensor; 3],
    /// A block mask of bytes.
    pub mask: Option<Tensor>,
    /// The rows to recompute.
    pub rows: Option<Rows<'a>>,
    /// A budget in place of the method's.
    pub budget: Option<Budget>,
    /// NPA's offsets.
    pub jitter: Option<[usize; 2]>,
    /// NPA's text queries and keys for every patch.
    pub patch_text: Option<[Tensor; 2]>,
    /// Where the routing is kept.
    pub routing: Option<(&'a mut Routing, Reuse)>,
    /// The output.
    pub o: Tensor,
    /// Whether the output is uninitialised, so that it cannot serve as a cache of rows.
    pub fresh_output: bool,
    /// The log-sum-exp, `[batch, heads, queries]`.
    pub lse: Option<Tensor>,
}

impl Call<'_> {
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &Tensor> + Clone {
        let rows = self.rows.as_ref().and_then(|rows| match rows {
            Rows::Given(rows) => Some(rows),
            Rows::Picked(_, scores) => scores.as_ref(),
        });
        self.qkv.iter().chain(&self.mask).chain(rows).chain(self.patch_text.iter().flatten())
    }

    /// Checks the types, and the combinations that a plan cannot see. Returns the element type.
    pub(crate) fn check(&self) -> Result<DType> {
        let dtype = self.qkv[0].expect_dtype(FLOATS)?.dtype();
        for tensor in self.qkv.iter().chain(self.patch_text.iter().flatten()).chain([&self.o]) {
            tensor.expect_dtype(&[dtype])?;
        }
        let reused = self.routing.as_ref().filter(|(_, reuse)| *reuse == Reuse::All);
        let for_routing = [
            (self.mask.is_some(), "a block mask"),
            (self.rows.is_some(), "a choice of rows"),
            (self.budget.is_some(), "a budget"),
            (self.jitter.is_some(), "jitter"),
        ];
        if let Some((_, name)) = for_routing.iter().find(|(given, _)| *given && reused.is_some()) {
            return Err(Error::value(format_args!("got {name}, which a reused routing has already fixed")));
        }
        if self.fresh_output && (self.rows.is_some() || reused.is_some_and(|(routing, _)| routing.partial)) {
            return Err(Error::value("chosen rows need an output to update, which holds the other rows"));
        }
        Ok(dtype)
    }

    /// # Safety
    /// As for [`Engine::attend`](crate::Engine::attend). Every tensor is on `device`, and the outputs are apart
    /// from each other and from the inputs.
    pub(crate) unsafe fn run<D: Device>(
        mut self,
        extras: (&Masking, Option<Tensor>),
        on: (&D, Lane),
        entry: &mut Entry<D>,
    ) -> Result<()> {
        let mut rows = self.rows.take();
        // SAFETY: the caller's duties are the same.
        let result = unsafe { self.run_on_rows(rows.as_mut(), extras, on, entry) };
        if let (Err(_), Some(Rows::Picked(picker, _))) = (&result, rows) {
            // It may have counted rows as refreshed that were never written.
            picker.reset();
        }
        result
    }

    unsafe fn run_on_rows<D: Device>(
        self,
        rows: Option<&mut Rows>,
        (masking, summary): (&Masking, Option<Tensor>),
        (device, lane): (&D, Lane),
        entry: &mut Entry<D>,
    ) -> Result<()> {
        let (plan, workspace) = (&*entry.plan, &mut entry.workspace);
        let (place, dtype, partial) = (self.o.place(), self.o.dtype(), rows.is_some());
        // SAFETY: the caller vouches for the memory of every tensor of the call.
        let read = |tensor: &Tensor, role| unsafe { tensor.view::<D>(role) };
        // SAFETY: likewise, and nothing else in the call reaches an output's memory.
        let write = |tensor: &Tensor, role| unsafe { tensor.view_mut::<D>(role) };

        let [q, k, v] = self.qkv.each_ref().map(|tensor| read(tensor, Role::Tokens));
        let q = q?;
        // SAFETY: the caller vouches for these tensors too.
        let mut inputs = unsafe { masking.add_to(Inputs::new(q, k?, v?)) }?;
        if let Some(mask) = &self.mask {
            inputs = inputs.mask(read(mask.expect_dtype(&[DType::U8])?, Role::BlockMask)?.typed()?);
        }
        if let Some([q, k]) = &self.patch_text {
            inputs = inputs.patch_text(read(q, Role::Tokens)?, read(k, Role::Tokens)?);
        }
        inputs = self.budget.map_or(inputs, |budget| inputs.budget(budget));
        inputs = self.jitter.map_or(inputs, |jitter| inputs.jitter(jitter));
        inputs = match rows {
            None => inputs,
            Some(Rows::Given(rows)) => {
                let view = read(rows.expect_dtype(&[DType::I32, DType::I64, DType::U8])?, Role::PerRow)?;
                if view.dtype() == DType::U8 { inputs.row_mask(view.typed()?) } else { inputs.rows(view) }
            }
            Some(Rows::Picked(picker, scores)) => {
                let picker = picker.for_queries((place, dtype, plan.shape()), (device, lane))?;
                inputs.row_mask(match scores {
                    Some(scores) => picker
                        .pick_by(q, read(scores.expect_dtype(&[DType::F32])?, Role::PerRow)?.typed()?)?,
                    None => picker.pick(q)?,
                })
            }
        };

        let o = write(&self.o, Role::Tokens)?;
        let mut outputs: Outputs<Dynamic, D> = match &self.lse {
            Some(lse) => {
                Outputs::with_lse(o, write(lse.expect_dtype(&[DType::F32])?, Role::LogSumExp)?.typed()?)
            }
            None => o.into(),
        };
        if let Some(summary) = &summary {
            outputs = outputs.summary(write(summary.expect_dtype(&[DType::F32])?, Role::Summary)?.typed()?);
        }

        let Some((kept, reuse)) = self.routing else {
            return Ok(plan.run(inputs, outputs, workspace)?);
        };
        let key = (place, dtype, self.attention.clone());
        let reused = matches!(reuse, Reuse::Order | Reuse::All);
        let routing = kept.for_plan(key, (device, lane), plan, reused, partial)?;
        match reuse {
            Reuse::Nothing => plan.run_into(inputs, routing, outputs, workspace)?,
            Reuse::Checked => plan.run_checked(inputs, routing, outputs, workspace)?,
            Reuse::Order => {
                plan.reselect(inputs, routing, workspace)?;
                plan.attend(inputs, routing, outputs, workspace)?;
            }
            Reuse::All => plan.attend(inputs, routing, outputs, workspace)?,
        }
        Ok(())
    }
}
