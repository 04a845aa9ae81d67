//! Next-DiT and a small FLUX, behind a wrapper that counts their blocks.

use std::cell::RefCell;

use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{
    Attend, Context, Convention, Flux, Geometry, Prompt, Result, Runner, Sampler, Seed, Solver, Transformer,
};

use crate::common::{demo, guided, values};

const SMALL_FLUX: &str = r#"{"in_channels": 8, "num_layers": 2, "num_single_layers": 2, "attention_head_dim": 16,
    "num_attention_heads": 2, "joint_attention_dim": 32, "pooled_projection_dim": 8, "guidance_embeds": true,
    "axes_dims_rope": [4, 6, 6]}"#;
pub const STEPS: usize = 7;

pub struct Watched<'a> {
    model: &'a dyn Transformer,
    /// The batch size of each call of each block.
    calls: RefCell<Vec<Vec<usize>>>,
    /// The side of the latents.
    side: usize,
    /// Makes the model ignore its time.
    pub timeless: bool,
}

/// Runs a test on each model, with latents of `side × side`.
pub fn on_both(side: usize, test: impl Fn(&mut Watched<'_>) -> Result<()>) -> Result<()> {
    let next_dit = demo();
    let flux = Flux::random(SMALL_FLUX, Seed(0), &Device::Cpu)?;
    for (name, model) in [("Next-DiT", next_dit.transformer() as &dyn Transformer), ("FLUX", &flux)] {
        println!("on {name}");
        let calls = RefCell::new(vec![Vec::new(); model.geometry().blocks]);
        test(&mut Watched { model, calls, side, timeless: false })?;
    }
    Ok(())
}

pub fn prompt(seed: u64) -> Prompt {
    let features = |shape: &[usize]| Seed(seed).start(shape, &Device::Cpu).unwrap();
    Prompt::new(features(&[2, 8, 32])).unwrap().with_pooled(features(&[2, 8])).unwrap()
}

impl Watched<'_> {
    pub fn runner(&self) -> Runner<'_> {
        Runner::new(self, prompt(1)).unconditional(prompt(2))
    }

    pub fn noise(&self, seed: u64) -> Tensor {
        Seed(seed).start(&[2, self.geometry().channels, self.side, self.side], &Device::Cpu).unwrap()
    }

    pub fn sample(&self, sampler: &Sampler, mut runner: Runner<'_>) -> Result<Vec<f32>> {
        Ok(values(&sampler.run(&mut runner, &self.noise(3))?.sample))
    }

    /// Guided Euler steps.
    pub fn draw(&self, runner: Runner<'_>) -> Vec<f32> {
        self.sample(&guided(Solver::Euler, STEPS), runner).unwrap()
    }

    /// The batch size of each call of each block since this was last asked.
    pub fn take_calls(&self) -> Vec<Vec<usize>> {
        self.calls.borrow_mut().iter_mut().map(std::mem::take).collect()
    }
}

impl Transformer for Watched<'_> {
    fn convention(&self) -> Convention {
        self.model.convention()
    }

    fn geometry(&self) -> &Geometry {
        self.model.geometry()
    }

    fn context(&self, prompt: Prompt, times: &[f64], grid: [usize; 2]) -> Result<Context> {
        let fixed = vec![0.5; times.len()];
        self.model.context(prompt, if self.timeless { &fixed } else { times }, grid)
    }

    fn embed(&self, x: &Tensor, context: &Context) -> Result<Tensor> {
        self.model.embed(x, context)
    }

    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor> {
        self.calls.borrow_mut()[index].push(hidden.dim(0)?);
        self.model.block(index, hidden, context, attention)
    }

    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor> {
        self.model.head(hidden, context)
    }
}
