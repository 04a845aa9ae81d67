//! Measuring error against time on the caller's own inputs, to choose a method.

use std::time::{Duration, Instant};

use crate::call::Inputs;
use crate::device::Device;
use crate::element::{DType, Element};
use crate::error::{Error, Result, checked_size};
use crate::layout::Layout;
use crate::memory::Buffer;
use crate::methods::frames::ReferenceFrames;
use crate::methods::method::{Method, Precision};
use crate::methods::preset::MethodOptions;
use crate::plan::Attention;
use crate::spec::Spec;

/// A setting to try: the arguments of [`Method::preset`].
#[derive(Debug, Clone, PartialEq)]
pub struct Candidate {
    /// One of [`Method::PRESETS`].
    pub preset: &'static str,
    /// The changes to it.
    pub options: MethodOptions,
}

/// What a candidate cost and how far it was off.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    /// The setting, by name.
    pub candidate: Candidate,
    /// The same, ready for [`Attention::method`].
    pub method: Method,
    /// The fraction computed exactly, as [`Snapshot::density`](crate::Snapshot::density) counts it.
    pub density: f64,
    /// The median time of [`Plan::run`](crate::Plan::run).
    pub time: Duration,
    /// Σ|o − dense| / Σ|dense|, against the same device's dense attention.
    pub error: f64,
}

impl Trial {
    /// The fastest of `trials` whose error is at most `max_error`.
    pub fn fastest_within(trials: &[Self], max_error: f64) -> Option<&Self> {
        trials.iter().filter(|trial| trial.error <= max_error).min_by_key(|trial| trial.time)
    }
}

/// A comparison of methods on one layer's inputs.
///
/// ```
/// use dit_kernels::{Attention, Cpu, Inputs, Layout, Search, Shape, Trial, View};
///
/// let shape = [1, 1, 512, 64];
/// let x: Vec<f32> = (0..512 * 64).map(|i| (i as f32 / 900.0).sin()).collect();
/// let x = View::new(&x, Layout::bhsd(shape))?;
/// let trials = Search::new(&Attention::new(Shape::new(shape))).run(&Cpu::new(), Inputs::new(x, x, x), |_| {})?;
/// assert!(Trial::fastest_within(&trials, 0.05).is_some());
/// # Ok::<(), dit_kernels::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Search {
    /// The settings to try after dense attention, which always comes first.
    pub candidates: Vec<Candidate>,
    /// Timed runs of each.
    pub repeat: usize,
    attention: Attention,
}

fn candidate(preset: &'static str, change: impl FnOnce(&mut MethodOptions)) -> Candidate {
    let mut options = MethodOptions::default();
    change(&mut options);
    Candidate { preset, options }
}

impl Search {
    /// Every preset that applies to `attention` and needs only q, k and v, each at several densities or errors.
    /// Dense attention and `cluster` are also tried in `int8`.
    pub fn new(attention: &Attention) -> Self {
        let mut candidates = Vec::new();
        for preset in ["cluster", "pisa", "dfsattn"] {
            let at = |density| candidate(preset, |options| options.density = Some(density));
            candidates.extend([0.03125, 0.0625, 0.125, 0.25, 0.5].map(at));
        }
        candidates
            .extend([0.3, 0.6, 0.9].map(|top_p| candidate("prism", |options| options.top_p = Some(top_p))));
        match attention.settings.grid {
            Some(grid) if grid.frames == 1 => candidates.extend([4, 2].map(|parts| {
                let window = [grid.height, grid.width].map(|side| side.div_ceil(parts).next_multiple_of(4));
                candidate("npa", |options| options.window = Some(window))
            })),
            Some(grid) => candidates.extend(
                [1, 2, 4].into_iter().filter(|count| count + 1 < grid.frames).map(|count| {
                    candidate("tile", |options| {
                        options.reference_frames = Some(ReferenceFrames::Count(count))
                    })
                }),
            ),
            None => {}
        }
        let in_bytes = |mut candidate: Candidate| {
            candidate.options.precision = Some("int8".into());
            candidate
        };
        let clustered: Vec<_> = candidates.iter().filter(|it| it.preset == "cluster").cloned().collect();
        candidates.extend([candidate("dense", |_| {})].into_iter().chain(clustered).map(in_bytes));
        candidates.extend(
            [0.005, 0.01, 0.02, 0.05, 0.1]
                .map(|error| candidate("auto", |options| options.max_error = Some(error))),
        );
        let mut search = Self { candidates: Vec::new(), repeat: 3, attention: attention.clone() };
        let applies = |candidate: &Candidate| {
            search.layer(candidate).and_then(|layer| Spec::new(layer.settings, DType::F32)).is_ok()
        };
        candidates.retain(applies);
        search.candidates = candidates;
        search
    }

    fn layer(&self, candidate: &Candidate) -> Result<Attention> {
        let method =
            Method::preset(candidate.preset, self.attention.settings.shape.head_dim, &candidate.options)?;
        Ok(self.attention.clone().method(method))
    }

    /// Tries dense attention, then every candidate, and shows each trial to `progress` as it ends.
    ///
    /// A candidate in another precision than `full` is left out if the device lacks it.
    pub fn run<T: Element, D: Device>(
        &self,
        device: &D,
        inputs: Inputs<'_, T, D>,
        mut progress: impl FnMut(&Trial),
    ) -> Result<Vec<Trial>> {
        if self.repeat == 0 {
            return Err(Error::invalid("the number of timed runs", 0, "at least 1"));
        }
        let shape = self.attention.settings.shape.query_shape();
        let mut output = Buffer::zeros(device, checked_size("the output", &shape)?)?;
        let (mut trials, mut dense) = (Vec::new(), None);
        for candidate in std::iter::once(&candidate("dense", |_| {})).chain(&self.candidates) {
            let layer = self.layer(candidate)?;
            let plan = match layer.plan(device) {
                Err(Error::Unsupported(_)) if layer.settings.method.precision != Precision::Full => continue,
                plan => plan?,
            };
            let (mut workspace, mut times) = (plan.workspace()?, Vec::new());
            for _ in 0..self.repeat {
                device.synchronize()?;
                let start = Instant::now();
                plan.run(inputs, output.view_mut(Layout::bhsd(shape))?, &mut workspace)?;
                device.synchronize()?;
                times.push(start.elapsed());
            }
            times.sort_unstable();
            let o = output.to_vec()?;
            let routing = workspace.routing().snapshot().or_else(|_| {
                // A workspace under a bound has no room for it.
                let mut routing = plan.routing()?;
                plan.route(inputs, &mut routing, &mut workspace)?;
                routing.snapshot()
            })?;
            let trial = Trial {
                candidate: candidate.clone(),
                method: layer.settings.method,
                density: routing.density(),
                time: times[(times.len() - 1) / 2],
                error: relative_l1(&o, dense.get_or_insert_with(|| o.clone())),
            };
            progress(&trial);
            trials.push(trial);
        }
        Ok(trials)
    }
}

fn relative_l1<T: Element>(found: &[T], dense: &[T]) -> f64 {
    let (mut error, mut size) = (0.0, 0.0);
    for (found, dense) in found.iter().zip(dense) {
        error += f64::from((found.to_f32() - dense.to_f32()).abs());
        size += f64::from(dense.to_f32().abs());
    }
    if error == 0.0 { 0.0 } else { error / size }
}
