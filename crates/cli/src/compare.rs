//! `ditk compare`: error against time for every method that applies.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use dit_kernels::{Device, Element, Inputs, Search, Trial};
use dit_kernels_weights::OutputFile;
use serde_json::json;

use crate::capture::Capture;
use crate::chart::draw_trials;
use crate::device::{RunArgs, TypedJob};
use crate::layer::{Layer, LayerArgs};
use crate::report::{TRIAL_HEADING, flags, milliseconds, say, search_with_progress, trial_json, trial_line};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  ditk compare data/cat.safetensors --max-error 0.05")]
pub struct Args {
    #[command(flatten)]
    layer: LayerArgs,
    /// Name the fastest setting whose relative L1 error is at most this
    #[arg(long, value_name = "F", allow_negative_numbers = true)]
    max_error: Option<f64>,
    /// The picture, a PNG file [default: the input's name with .compare.png, in the current folder]
    #[arg(short, long, visible_alias = "picture", value_name = "PNG")]
    output: Option<PathBuf>,
    #[command(flatten)]
    run: RunArgs,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(max_error) = args.max_error {
        ensure!(max_error >= 0.0, "--max-error is {max_error}, expected 0 or more");
    }
    let capture = Capture::open(&args.layer.input)?;
    let name = args.layer.input.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let path = args.output.clone().unwrap_or_else(|| format!("{name}.compare.png").into());
    let picture = OutputFile::create(&path, &[&args.layer.input])?;
    args.run.dispatch(capture.dtype()?, Job { args, capture, name, path, picture })
}

struct Job<'a> {
    args: &'a Args,
    capture: Capture,
    name: String,
    path: PathBuf,
    picture: OutputFile,
}

impl TypedJob for Job<'_> {
    fn run<T: Element, D: Device>(self, device: &D) -> Result<()> {
        let args = self.args;
        let Layer::<T, D> { shape, qkv: [q, k, v], .. } = args.layer.load(&self.capture, device)?;
        let mut search = Search::new(&args.layer.attention(&self.capture, shape, true)?);
        search.repeat = args.run.repeat.map_or(search.repeat, |repeat| repeat as usize);
        let trials = search_with_progress(&search, device, Inputs::new(q.view()?, k.view()?, v.view()?))?;
        let dense = &trials[0];
        ensure!(
            dense.error == 0.0,
            "dense attention on this input is not finite, so no error can be measured"
        );
        let best = args.max_error.and_then(|max_error| Trial::fastest_within(&trials, max_error));

        let title = format!("{} {:?} {}, {}", self.name, shape.query_shape(), T::DTYPE, device.name());
        draw_trials(&title, &trials, args.max_error).save(self.picture)?;

        if args.run.json {
            let entry = |trial: &Trial| {
                let mut entry = trial_json(trial, dense);
                entry["rel_l1"] = trial.error.into();
                entry
            };
            return say(json!({
                "device": device.name(), "ms": milliseconds(dense), "picture": self.path.to_string_lossy(),
                "results": trials.iter().map(entry).collect::<Vec<_>>(),
                "max_error": args.max_error, "best": best.map(entry),
            }));
        }
        say(format!("{title}\n\n{TRIAL_HEADING}     error"))?;
        for trial in &trials {
            say(format!("{} {:>9.4}", trial_line(trial, dense), trial.error))?;
        }
        say(format!("\nThe error is relative L1 against dense attention. Picture: {}", self.path.display()))?;
        match best.zip(args.max_error) {
            Some((best, max_error)) => say(format!("Fastest within {max_error}: {}", flags(&best.candidate))),
            None => Ok(()),
        }
    }
}
