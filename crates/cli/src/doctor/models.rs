//! Times at the shapes of FLUX and Wan, named as `cargo xtask estimate` names them, to check its estimates against.

use anyhow::Result;
use dit_kernels::{Device, Grid, Method, MethodOptions, Shape, bf16};

use super::rig::Rig;
use super::trial::Trial;

/// Calls queued together, so that the GPU does not wait for the host.
const CALLS: usize = 5;

pub struct Timing {
    pub shape: &'static str,
    pub method: &'static str,
    trial: Trial,
}

pub fn timings() -> Result<Vec<Timing>> {
    let mut timings = Vec::new();
    for (shape, heads, grid, text) in
        [("flux", 24, Grid::new(1, 64, 64), 512), ("wan", 12, Grid::new(21, 30, 52), 0)]
    {
        for method in ["dense", "dense-int8", "pisa", "cluster", "auto"] {
            let (preset, precision) = method.split_once('-').unzip();
            let preset = preset.unwrap_or(method);
            let mut options = MethodOptions::default();
            options.density = (preset != "dense").then_some(0.125);
            options.precision = precision.map(Into::into);
            let sizes = Shape::new([1, heads, text + grid.frames * grid.height * grid.width, 128]);
            let trial = Trial::new(sizes, Method::preset(preset, 128, &options)?);
            timings.push(Timing {
                shape,
                method,
                trial: Trial { data: None, grid: Some(grid), text: [text, 0], ..trial },
            });
        }
    }
    Ok(timings)
}

impl Timing {
    /// The milliseconds of one call in bf16, unless the device keeps no time.
    pub fn measure<D: Device>(&self, rig: &Rig<D>) -> Result<Option<f64>> {
        let total = rig.time(|_| {
            let mut layer = self.trial.layer::<bf16, D>(rig.device)?;
            Ok(move || (0..CALLS).try_for_each(|_| layer.run()))
        })?;
        Ok(total.map(|ms| ms / CALLS as f64))
    }
}
