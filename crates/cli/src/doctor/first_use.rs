//! The check that a switch runs before it first uses a kernel on a GPU.
//!
//! It takes one method, element type and head dimension through a few of `doctor`'s kinds of problem. They are sized so
//! that the reference takes about a second, and shaped so that they load the modules that a model's layers load.

use anyhow::{Context, Result, bail};
use dit_kernels::{
    Budget, Cuda, DType, Device, Element, Grid, Loop, Method, Order, Precision, ReferenceFrames, Selection,
    Windows, bf16, f16,
};
use rayon::prelude::*;

use super::data::Data;
use super::driver;
use super::hard::{Trials, cross};
use super::loops::epsilon;
use super::trial::Trial;

/// Leaves both exact blocks and a tail in rows of a few blocks.
const DENSITY: f64 = 0.4;
/// The fewest keys at which a GPU queues its tiles and closes nodes of the tail, and a ragged block more.
const LONG: usize = 8192 + 108;
/// The reference gains little from more, and the host's other cores may be feeding other GPUs.
const MOST_THREADS: usize = 8;

/// The check of one kind of call on one GPU.
pub struct FirstUse {
    gpu: Cuda,
    dtype: DType,
    head_dim: usize,
    method: Method,
}

impl FirstUse {
    /// Nothing is loaded or run yet. The method's budget, window and permutation make no difference.
    pub fn new(gpu: Cuda, dtype: DType, head_dim: usize, method: &Method) -> Self {
        Self { gpu, dtype, head_dim, method: for_small_problems(method) }
    }

    /// The release, the GPU, its loop and its driver. A pass says nothing once any of them has changed.
    pub fn circumstances(&self) -> String {
        let (gpu, driver) = (self.gpu.name(), driver::release().unwrap_or("unknown".into()));
        let attention_loop = if self.is_on_hopper() { "Hopper" } else { "Ampere" };
        format!("dit-kernels {}; {gpu}; {attention_loop} loop; driver: {driver}", crate::RELEASE)
    }

    /// Loads the kernels, which the driver compiles unless its own cache has them. An error here is no wrong result:
    /// the GPU, the driver or the method cannot do the work.
    pub fn load(&self) -> Result<()> {
        match self.dtype {
            DType::F16 => self.load_as::<f16>(),
            DType::BF16 => self.load_as::<bf16>(),
            other => bail!("the element type is {other}, but a GPU takes f16 or bf16"),
        }
    }

    /// Runs the kernels, waits for them, and fails unless they agree with the reference.
    pub fn check(&self) -> Result<()> {
        // Threads of its own, which end with the check: rayon's global pool would hang in a forked child.
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS);
        rayon::ThreadPoolBuilder::new().num_threads(threads).build()?.install(|| self.check_in_this_pool())
    }

    pub(super) fn check_in_this_pool(&self) -> Result<()> {
        match self.dtype {
            DType::F16 => self.check_as::<f16>(),
            DType::BF16 => self.check_as::<bf16>(),
            _ => self.load(),
        }
    }

    fn is_on_hopper(&self) -> bool {
        self.gpu.has_hopper_loop() && self.gpu.refusals().is_empty()
    }

    fn load_as<T: Element>(&self) -> Result<()> {
        // The first plan shows whether the driver refuses the fastest loop, which changes the trials.
        self.trials()[0].1.plan::<T, _>(&self.gpu)?;
        self.trials().iter().try_for_each(|(_, trial)| trial.plan::<T, _>(&self.gpu).map(drop))
    }

    fn check_as<T: Element>(&self) -> Result<()> {
        // Side by side, since making a trial's inputs and its tail's reference each take one thread.
        self.trials().par_iter().try_for_each(|(label, trial)| {
            let context = || format!("{label}, at precision {}", trial.method.precision);
            trial.verify_on::<T, _>(&self.gpu, None).map(drop).with_context(context)
        })
    }

    fn trials(&self) -> Trials {
        let problems = |precision| Problems {
            method: self.method.clone().with_precision(precision),
            dtype: self.dtype,
            head_dim: self.head_dim,
            has_blocks_of_the_cpu: !self.is_on_hopper(),
        };
        // Left to choose, `auto` may take either loop, so each is forced in turn.
        let is_too_wide = |it: &Loop| it.int8_head_dims.iter().all(|&widest| widest < self.head_dim);
        let precisions = match self.method.precision {
            Precision::Auto if self.is_on_hopper() || self.gpu.loops().all(is_too_wide) => {
                vec![Precision::Full]
            }
            Precision::Auto => vec![Precision::Full, Precision::Int8],
            given => vec![given],
        };
        let mut trials = Vec::from_iter(precisions.iter().flat_map(|&it| problems(it).for_the_loop()));
        trials.extend(problems(precisions[0]).for_the_routing(self.method.precision));
        trials
    }
}

/// The same kernels, with settings that suit a few hundred tokens.
fn for_small_problems(method: &Method) -> Method {
    let selection = match method.selection.clone() {
        Selection::Auto(_) => Selection::Auto(Budget::Density(DENSITY)),
        Selection::TopK(score, _) => Selection::TopK(score, Budget::Density(DENSITY)),
        Selection::Prism(prism) => Selection::Prism(prism.with_top_p(0.5)),
        Selection::Frames(_) => Selection::Frames(ReferenceFrames::Count(1)),
        Selection::Windows(it) => Selection::Windows(Windows::new(12, 24).with_patch_text(it.patch_text)),
        other => other,
    };
    // Kernels read a caller's permutation from the same table as the Hilbert order.
    let order =
        if matches!(method.order, Order::Permutation(_)) { Order::Hilbert } else { method.order.clone() };
    method.clone().with_selection(selection).with_order(order)
}

/// Makes the trials of one method at one precision. All have more than 64 queries, since fewer would take a shorter
/// tile, which is another module.
struct Problems {
    method: Method,
    dtype: DType,
    head_dim: usize,
    /// Whether `auto` chooses among the same pairs of blocks as on the CPU, so that their errors can be compared.
    has_blocks_of_the_cpu: bool,
}

impl Problems {
    fn for_the_loop(&self) -> Trials {
        let padded = self.on_grid([2, 2]);
        let negative = Some(-(self.head_dim as f32).sqrt().recip());
        let mut trials = vec![
            (
                "padding, text and grouped heads",
                self.by_rows(Trial { key_lengths: vec![padded.shape.keys, 150], ..padded }),
            ),
            ("rising maxima in whole tiles", self.sized(130, 320, Data::Rising(40.0))),
            ("a key mask and a negative scale", {
                let trial =
                    Trial { masks_keys: true, scale: negative, ..self.sized(130, 1100, Data::Clustered) };
                self.by_rows(trial)
            }),
            (
                "long rows",
                self.by_rows(
                    self.long(Trial { key_lengths: vec![4300], ..self.sized(70, LONG, Data::Clustered) }),
                ),
            ),
        ];
        trials.push((
            "a key bias",
            self.by_rows(Trial { biases_keys: true, ..self.sized(70, 400, Data::Clustered) }),
        ));
        if !self.needs_grid() && !self.method.chosen_rows && self.method.selection != Selection::Mask {
            let packed = Trial::packed(&[[70, 200], [3, 9], [60, 333]], self.head_dim, self.method.clone());
            trials.push(("packed sequences", self.by_rows(packed)));
        }
        if self.method.precision == Precision::Int8 {
            // Bytes hold these only after centring, balancing and scaling.
            let outliers = [("huge channels", Data::Unbalanced(1.0)), ("large means", Data::Offset)];
            trials.extend(outliers.map(|(label, data)| (label, self.by_rows(self.sized(70, 333, data)))));
            // A sink leaves the other weights few steps, so sound kernels err by several percent, and a row by 15%.
            let sink = self.by_rows(self.sized(70, 333, Data::Sink));
            let most_error = sink.most_error.map(|_| 0.15);
            trials.push(("a sink", Trial { most_row_error: Some(0.5), most_error, ..sink }));
        } else {
            trials.push(("peaked rows", self.sized(256, 330, Data::Peaked)));
        }
        trials
    }

    /// `planned` is the precision that the caller asked for, which may leave the choice to `auto`.
    fn for_the_routing(&self, planned: Precision) -> Trials {
        let mut trials = Trials::new();
        if self.method.order == Order::Clustered {
            let mut three_kinds = Trial { has_exact_order: true, ..self.sized(70, 600, Data::ThreeKinds) };
            // Ties leave `auto`'s estimate to chance, and only that of a lone batch item is judged.
            three_kinds.shape.batch = 2;
            trials.push(("equal tokens", three_kinds));
        }
        if let Selection::Auto(_) = self.method.selection {
            let rivals_the_cpu = self.has_blocks_of_the_cpu && self.method.precision == Precision::Full;
            let private = Trial { rivals_the_cpu, ..self.sized(320, 320, Data::Private) };
            trials.push(("tokens that attend to themselves", self.by_rows(private)));
            // A GPU ranks the blocks of 1,024 queries together, and shares the density among such strips.
            let many_rows = Trial { rivals_the_cpu, ..self.sized(1100, 330, Data::Peaked) };
            trials.push(("many rows", self.by_rows(many_rows)));
            let mut many_heads = self.sized(70, 200, Data::Clustered);
            many_heads.shape.heads = 12;
            trials.push(("many heads", self.by_rows(many_heads)));
            // The fewest queries and keys at which a budget leads to routing.
            let mut budgeted = self.sized(1030, 2048, Data::Clustered);
            budgeted.method =
                budgeted.method.with_selection(Selection::Auto(Budget::Error(0.2))).with_precision(planned);
            trials.push(("a budget", self.by_rows(budgeted)));
        }
        trials
    }

    fn needs_grid(&self) -> bool {
        self.method.order == Order::Hilbert
            || matches!(self.method.selection, Selection::Frames(_) | Selection::Windows(_))
    }

    fn on_grid(&self, batch_and_heads: [usize; 2]) -> Trial {
        let is_windowed = matches!(self.method.selection, Selection::Windows(_));
        let grid = if is_windowed { Grid::new(1, 12, 24) } else { Grid::new(3, 7, 10) };
        let trial = Trial::on_grid(batch_and_heads, grid, [20, 3], self.head_dim, self.method.clone());
        Trial { has_exact_order: self.method.order == Order::Clustered, ..trial }
    }

    /// A method that needs a grid gets one of its own size instead.
    fn sized(&self, queries: usize, keys: usize, data: Data) -> Trial {
        let trial = if self.needs_grid() {
            self.on_grid([1, 1])
        } else {
            cross(queries, keys, self.head_dim, self.method.clone())
        };
        Trial { data: Some(data), ..trial }
    }

    /// With few exact blocks, as in a long video, so that `auto` closes nodes of its tail.
    fn long(&self, trial: Trial) -> Trial {
        let method = match self.method.selection {
            Selection::Auto(_) => trial.method.clone().with_selection(Selection::Auto(Budget::Density(0.04))),
            _ => trial.method.clone(),
        };
        let key_lengths = if self.needs_grid() { Vec::new() } else { trial.key_lengths.clone() };
        let has_exact_order =
            self.method.order == Order::Clustered && self.method.precision == Precision::Full;
        Trial { method, key_lengths, has_exact_order, ..trial }
    }

    /// In the simulator, rounding to 16 bits moves the output by a quarter of the type's epsilon and the worst row by half
    /// of it. Eight bits add 1% and 3%. The limits are about three times that or more, to leave room for hardware.
    fn by_rows(&self, trial: Trial) -> Trial {
        let rounding = epsilon(self.dtype);
        // A narrow row has fewer channels over which its errors even out.
        let narrowness = (64.0 / self.head_dim as f64).sqrt().max(1.0);
        let (in_a_row, in_all) =
            if trial.method.precision == Precision::Full { (0.0, 0.0) } else { (0.1 * narrowness, 0.025) };
        // Rows that are not chosen keep their NaN, which would spoil a sum over all of them.
        let most_error = (!trial.method.chosen_rows).then_some(rounding + in_all);
        Trial { most_row_error: Some(4.0 * rounding + in_a_row), most_error, ..trial }
    }
}
