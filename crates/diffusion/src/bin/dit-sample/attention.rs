//! The flags that choose attention.

use anyhow::{Context, Result, bail, ensure};
use dit_kernels::{MaskSchedule, Method, MethodOptions, Precision, RowPolicy, Selection};
use dit_kernels_diffusion::{ContextDrop, Runner, SelfAttention};

use crate::subject::Subject;
use crate::warn_idle;

#[derive(clap::Args)]
pub struct AttentionArgs {
    /// The method of self-attention; npa is neighbourhood patch attention. `--max-error` or `--density` with no
    /// method means auto [default: dense]
    #[arg(long, value_parser = ["dense", "auto", "dfsattn", "pisa", "prism", "cluster", "npa"])]
    attention: Option<String>,
    /// The width of the products in self-attention [default: full; auto chooses]
    #[arg(long, value_parser = ["full", "int8"])]
    precision: Option<String>,
    /// For auto: the relative L1 error against dense attention that each call may have [default: 0.02]
    #[arg(long, value_name = "ERROR", conflicts_with = "mask_schedule")]
    max_error: Option<f64>,
    /// For auto, dfsattn, pisa and cluster: the fraction of blocks kept
    #[arg(long)]
    density: Option<f64>,
    /// For prism: the attention mass kept
    #[arg(long)]
    top_p: Option<f64>,
    /// Tokens per block: 64 or 128
    #[arg(long)]
    block: Option<usize>,
    /// For npa: the window in tokens [default: the size that the model was trained at]
    #[arg(long, value_name = "HxW", value_parser = parse_sides)]
    window: Option<[usize; 2]>,
    /// For npa: shift the patches at random in every layer and step
    #[arg(long)]
    jitter: bool,
    /// For npa on FLUX: all patches share the text, instead of each having it at its window's corner
    #[arg(long)]
    shared_text: bool,
    /// Row-selective attention (SRSU): recompute this fraction of each layer's attention rows, and keep the others from earlier steps
    #[arg(long, value_name = "FRACTION", num_args = 0..=1, default_missing_value = "0.5")]
    rows: Option<f64>,
    /// The most steps for which a row is kept [default: 4]
    #[arg(long, value_name = "STEPS", requires = "rows")]
    row_age: Option<u32>,
    /// DFSAttn's schedule, for auto, dfsattn, pisa and cluster: after dense steps, a mask at each density in turn
    #[arg(long, value_name = "DENSITIES", num_args = 0..=1, value_delimiter = ',')]
    #[arg(default_missing_value = "0.3,0.2,0.1")]
    mask_schedule: Option<Vec<f64>>,
    /// The steps between two masks [default: a quarter of the run]
    #[arg(long, value_name = "STEPS", requires = "mask_schedule")]
    mask_interval: Option<usize>,
    /// Lumina's context drop: average keys and values over windows of tokens
    #[arg(long, value_name = "HxW", num_args = 0..=1, default_missing_value = "2x2", value_parser = parse_sides)]
    context_drop: Option<[usize; 2]>,
    /// The share of the way from noise to data at which context drop ends [default: 0.5]
    #[arg(long, value_name = "SHARE", requires = "context_drop")]
    context_drop_until: Option<f64>,
    /// Keep the first layers dense
    #[arg(long, value_name = "N", default_value_t = 0)]
    dense_layers: usize,
    /// Keep the first steps dense [default: none; with --mask-schedule, a quarter of the run]
    #[arg(long, value_name = "N")]
    dense_steps: Option<usize>,
}

/// `HxW`, `H,W`, or one number for both.
pub fn parse_sides(text: &str) -> Result<[usize; 2]> {
    let (height, width) = text.split_once(['x', 'X', '×', ',']).unwrap_or((text, text));
    let side = |text: &str| text.trim().parse().ok().filter(|&side| side > 0);
    side(height)
        .zip(side(width))
        .map(Into::into)
        .context("expected a height and a width above 0, such as 32x48")
}

impl AttentionArgs {
    fn preset(&self) -> &str {
        // Dense attention has a use for a density of 1.
        let is_sparse = self.max_error.is_some() || self.density.is_some_and(|density| density != 1.0);
        self.attention.as_deref().unwrap_or(if is_sparse { "auto" } else { "dense" })
    }

    pub fn is_npa(&self) -> bool {
        self.preset() == "npa"
    }

    fn is_int8(&self) -> bool {
        self.precision.as_deref() == Some("int8")
    }

    pub fn apply<'a>(&self, runner: Runner<'a>, subject: &Subject, steps: usize) -> Result<Runner<'a>> {
        let precision = if self.is_int8() { Precision::Int8 } else { Precision::Full };
        let dense = SelfAttention::Method(Method::dense().with_precision(precision));
        let chosen = self.choice(self.method(subject)?, steps)?;
        let layers = self.dense_layers;
        let steps = self.dense_steps.unwrap_or(0);
        let runner = runner.attention(move |site| {
            if site.layer < layers || site.step < steps { dense.clone() } else { chosen.clone() }
        });
        Ok(if self.jitter { runner.jitter(subject.seed) } else { runner })
    }

    pub fn warn_of_idle_flags(&self, subject: &Subject, steps: usize) {
        let geometry = subject.geometry();
        let idle_npa = self.is_npa() && !subject.exceeds(self.window.unwrap_or(geometry.native_grid));
        if idle_npa {
            let reason =
                "its window covers the canvas; set a larger --height or --width, or a smaller --window";
            warn_idle("--attention npa", reason);
        }
        let dense =
            (self.preset() == "dense" || idle_npa) && self.rows.is_none() && self.context_drop.is_none();
        for (flag, count, all, noun) in [
            ("--dense-layers", self.dense_layers, geometry.blocks, "layers"),
            ("--dense-steps", self.dense_steps.unwrap_or(0), steps, "steps"),
        ] {
            if count > 0 && dense {
                warn_idle(flag, "attention is dense anyway");
            } else if count >= all {
                warn_idle("the choice of attention", format_args!("{flag} {count} covers all {all} {noun}"));
            }
        }
    }

    fn choice(&self, method: Method, steps: usize) -> Result<SelfAttention> {
        Ok(match (self.rows, &self.mask_schedule, self.context_drop) {
            (None, None, None) => SelfAttention::Method(method),
            (Some(fraction), None, None) => {
                ensure!(
                    fraction > 0.0 && fraction <= 1.0,
                    "--rows is {fraction}, expected a fraction in (0, 1]"
                );
                let mut policy = RowPolicy::default();
                policy.fraction = fraction;
                policy.max_age = self.row_age.unwrap_or(policy.max_age);
                SelfAttention::Rows(method, policy)
            }
            (None, Some(densities), None) => {
                ensure!(
                    self.density.is_none(),
                    "--mask-schedule sets the densities, so --density has no use"
                );
                let dense = self.dense_steps.unwrap_or(steps / 4);
                let interval = (steps / 4).max(1);
                let schedule = MaskSchedule::new(dense, self.mask_interval.unwrap_or(interval), densities)?;
                SelfAttention::Scheduled(method, schedule)
            }
            (None, None, Some(window)) if self.preset() == "dense" => {
                ensure!(
                    !self.is_int8(),
                    "--context-drop has only full precision, so --precision int8 has no use"
                );
                SelfAttention::ContextDrop(ContextDrop::new(window, self.context_drop_until.unwrap_or(0.5))?)
            }
            (.., Some(_)) => bail!(
                "--context-drop replaces the keys by their averages, so it cannot be combined with --attention, \
                 --rows or --mask-schedule, which work on the keys themselves"
            ),
            _ => bail!(
                "--rows picks new rows at every step, and a mask kept by --mask-schedule fixes its rows"
            ),
        })
    }

    fn method(&self, subject: &Subject) -> Result<Method> {
        let geometry = subject.geometry();
        let text_by_patch = self.is_npa() && subject.has_joint_text();
        ensure!(text_by_patch || !self.shared_text, "--shared-text needs --attention npa and a FLUX model");
        let mut options = MethodOptions::default();
        options.density = self.density;
        options.top_p = self.top_p;
        options.block = self.block;
        options.precision = self.precision.clone();
        options.max_error = self.max_error;
        options.window = self.window.or(self.is_npa().then_some(geometry.native_grid));
        options.patch_text = text_by_patch.then_some(!self.shared_text);
        let mut method = Method::preset(self.preset(), geometry.rotary.head_dim(), &options)?;
        if let Selection::Prism(prism) = &mut method.selection {
            prism.bands = geometry.rotary.bands()?;
        }
        Ok(method)
    }
}
