//! The task of the built-in model.

use anyhow::Result;
use candle_core::Device;
use dit_kernels_diffusion::{ClassModel, Prompt, Seed};

use crate::common::Task;

const SAMPLES: usize = 6;

/// One sample of each of the first classes, at guidance 2.
pub fn task(model: &ClassModel, seed: Seed) -> Result<Task<'_>> {
    let file = include_bytes!("../../demo/captions.safetensors");
    let captions = &candle_core::safetensors::load_buffer(file, &Device::Cpu)?["captions"];
    let of_no_class = captions.narrow(0, model.classes().len(), 1)?;
    Ok(Task {
        model: model.transformer(),
        prompts: [Prompt::new(captions.narrow(0, 0, SAMPLES)?)?, Prompt::new(of_no_class)?],
        guidance: 2.0,
        first_level: 1.0,
        noise: seed.start(&[SAMPLES, 1, 28, 28], &Device::Cpu)?,
    })
}
