//! A transformer that counts the rows that go through its blocks.

use std::cell::Cell;

use candle_core::Tensor;
use dit_kernels_diffusion::{Attend, Context, Convention, Geometry, Prompt, Result, Transformer};

pub struct Counted<'a> {
    model: &'a dyn Transformer,
    rows: Cell<usize>,
}

impl<'a> Counted<'a> {
    pub fn new(model: &'a dyn Transformer) -> Self {
        Self { model, rows: Cell::new(0) }
    }

    /// The work so far, in passes of one row through all blocks.
    pub fn passes(&self) -> f64 {
        self.rows.get() as f64 / self.geometry().blocks as f64
    }
}

impl Transformer for Counted<'_> {
    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor> {
        self.rows.set(self.rows.get() + hidden.dim(0)?);
        self.model.block(index, hidden, context, attention)
    }

    fn context(&self, prompt: Prompt, times: &[f64], grid: [usize; 2]) -> Result<Context> {
        self.model.context(prompt, times, grid)
    }

    fn embed(&self, x: &Tensor, context: &Context) -> Result<Tensor> {
        self.model.embed(x, context)
    }

    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor> {
        self.model.head(hidden, context)
    }

    fn convention(&self) -> Convention {
        self.model.convention()
    }

    fn geometry(&self) -> &Geometry {
        self.model.geometry()
    }
}
