//! `ditk doctor`: names the devices, checks each kernel on them against the reference, and times it.

mod attention;
mod auto;
mod data;
mod driver;
mod first_use;
mod hard;
mod judge;
mod loops;
mod models;
mod others;
mod rig;
mod trial;

use std::env::consts::{ARCH, OS};

use anyhow::{Result, anyhow, ensure};
use dit_kernels::ecf8::{Decoder, Format};
use dit_kernels::{Cuda, DType, Element, Error, Grid, Method, MethodOptions, bf16, f16};
use serde_json::{Value, json};

pub use self::first_use::FirstUse;
use self::rig::{Rig, Size};
use self::trial::Refused;
use crate::device::{AnyDevice, DeviceChoice, RunArgs};
use crate::report::say;
use crate::wheel::{Finding, Wheel};

const EXAMPLES: &str = "\
Examples:
  ditk doctor --json > report.json
  ditk doctor --device cpu --only merge
  ditk doctor --device cuda --only \"first use, bf16, dimension 128\"";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Run only the checks and timings whose names contain this
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    #[command(flatten)]
    run: RunArgs,
}

const CPU_SIZE: Size = Size { heads: 2, grid: Grid { frames: 4, height: 16, width: 16 } };
const GPU_SIZE: Size = Size { heads: 16, grid: Grid { frames: 8, height: 32, width: 32 } };

struct Report<'a> {
    run: &'a RunArgs,
    only: &'a str,
    devices: Vec<String>,
    checks: Vec<Value>,
    skipped: Vec<Value>,
    times: Vec<Value>,
}

pub fn run(Args { run, only }: &Args, wheel: Option<&dyn Wheel>) -> Result<()> {
    let (only, none) = (only.as_deref().unwrap_or_default(), Vec::new);
    let mut report =
        Report { run, only, devices: Vec::new(), checks: none(), skipped: none(), times: none() };
    let first = run.open(false)?;
    report.line(format!("ditk {} on {ARCH} {OS}", crate::RELEASE))?;
    driver::release().iter().try_for_each(|release| report.line(release))?;
    if let AnyDevice::Cpu(cpu) = &first {
        let rig = report.begin(cpu, CPU_SIZE)?;
        report.check_type::<f32, _>(&rig)?;
        report.check_common(&rig)?;
    }
    let mut no_gpu = None;
    for ordinal in (0..).take_while(|_| run.device != DeviceChoice::Cpu) {
        match Cuda::new(ordinal) {
            Ok(gpu) => report.check_gpu(&gpu)?,
            Err(reason) => {
                no_gpu = (ordinal == 0).then(|| reason.to_string());
                break;
            }
        }
    }
    if let Some(wheel) = wheel.filter(|_| run.device != DeviceChoice::Cpu && no_gpu.is_none()) {
        wheel.examine(only, &mut |finding| report.add(finding))?;
    }
    report.finish(no_gpu)
}

/// Whether a check failed only for want of memory.
pub fn is_shortage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::OutOfMemory { .. }))
}

impl<'a> Report<'a> {
    fn line(&self, text: impl std::fmt::Display) -> Result<()> {
        if self.run.json { Ok(()) } else { say(text) }
    }

    fn add(&mut self, finding: Finding) -> Result<()> {
        match finding {
            Finding::Device { name } => {
                self.line(format!("\n{name}"))?;
                self.devices.push(name);
                Ok(())
            }
            Finding::Checked { name, error } => {
                self.note(&name, || error.map_or(Ok(None), |it| Err(anyhow!(it))))
            }
            Finding::Skipped { name, reason } if name.contains(self.only) => {
                self.skip(&name, &anyhow!(reason))
            }
            Finding::Skipped { .. } => Ok(()),
            Finding::Timed { method, shape, ms } => {
                let name = format!("{method} at the {shape} shape, from PyTorch");
                self.times.push(
                    json!({ "device": self.devices.last(), "shape": shape, "method": method, "ms": ms }),
                );
                self.line(format!("  timed   {name:<60} {ms:>9.3} ms"))
            }
        }
    }

    fn begin<'d, D: Decoder>(&mut self, device: &'d D, size: Size) -> Result<Rig<'d, D>>
    where
        'a: 'd,
    {
        let name = device.name();
        let timed = (!name.contains("simulator")).then_some(size);
        self.line(match timed {
            Some(size) => format!(
                "\n{name}\ntimes are for {} heads of {} tokens; hard problems are timed at their own sizes",
                size.heads,
                size.tokens()
            ),
            None => format!("\n{name}\nnothing is timed: a simulator's speed says nothing about a GPU's"),
        })?;
        self.devices.push(name);
        Ok(Rig { device, ampere: None, run: self.run, timed })
    }

    /// Every GPU has the Ampere loop. Hopper's own follows, and is held to that as well as to the reference.
    fn check_gpu(&mut self, gpu: &Cuda) -> Result<()> {
        let ampere = gpu.clone().with_ampere_loop();
        let rig = Rig { device: &ampere, ..self.begin(gpu, GPU_SIZE)? };
        if gpu.has_hopper_loop() {
            self.line(
                "first with the Ampere loop, which this GPU takes only when asked to, and then with Hopper's",
            )?;
        }
        self.check_common(&rig)?;
        self.time_models(&rig)?;
        if gpu.has_hopper_loop() {
            // A loop that is named does not fall back, so that a refusal by the driver shows.
            let hopper = gpu.clone().with_loop("hopper")?;
            let rig = Rig { device: &hopper, ampere: Some(&ampere), ..rig };
            self.check_attention::<f16, _>(&rig)?;
            self.check_attention::<bf16, _>(&rig)?;
            self.time_models(&rig)?;
        }
        self.check_first_uses(gpu)
    }

    /// What a switch runs before it first uses a kernel. These repeat other checks, so they run only when asked for.
    fn check_first_uses(&mut self, gpu: &Cuda) -> Result<()> {
        if !self.only.starts_with("first use") {
            return Ok(());
        }
        for (dtype, head_dim) in [DType::F16, DType::BF16].into_iter().flat_map(|it| [(it, 64), (it, 128)]) {
            for preset in Method::PRESETS {
                let method = Method::preset(preset, head_dim, &MethodOptions::default())?;
                let check = FirstUse::new(gpu.clone(), dtype, head_dim, &method);
                let name = format!("first use, {dtype}, dimension {head_dim}, {preset}");
                self.note(&name, || check.check_in_this_pool().map(|()| None))?;
            }
        }
        Ok(())
    }

    fn check_common<D: Decoder>(&mut self, rig: &Rig<D>) -> Result<()> {
        self.check_type::<f16, D>(rig)?;
        self.check_type::<bf16, D>(rig)?;
        self.note("decode weights, fp8", || others::decoding(rig, Format::F8E4M3))?;
        self.note("decode weights, bf16", || others::decoding(rig, Format::BF16))
    }

    fn check_attention<T: Element, D: Decoder>(&mut self, rig: &Rig<D>) -> Result<()> {
        let widest = if rig.ampere.is_some() { loops::WIDEST_ON_HOPPER } else { usize::MAX };
        let named = |name: &str| format!("{name}, {}{}", rig.loop_name(), T::DTYPE);
        for case in attention::cases().iter().filter(|case| case.head_dim <= widest) {
            self.note(&named(&case.name()), || case.check::<T, D>(rig))?;
        }
        // They are made for the types that GPUs take. In f32, plain attention is so exact on their repeated tokens
        // that another order of summation can pass twice its error.
        let groups = hard::groups()?.into_iter().filter(|_| T::DTYPE != DType::F32);
        for group in groups.filter_map(|group| group.up_to(widest)) {
            self.note(&named(&group.name), || group.check::<T, D>(rig))?;
        }
        if let Some(ampere) = rig.ampere {
            self.note(&named("a busy GPU"), || loops::under_load::<T, D>(rig, ampere))?;
        }
        Ok(())
    }

    fn check_type<T: Element, D: Decoder>(&mut self, rig: &Rig<D>) -> Result<()> {
        self.check_attention::<T, D>(rig)?;
        self.note(&format!("order by content, {}", T::DTYPE), || others::ordering::<T, D>(rig))?;
        self.note(&format!("summary of groups, {}", T::DTYPE), || others::summary::<T, D>(rig))?;
        self.note(&format!("merge, {}", T::DTYPE), || others::merging::<T, D>(rig))?;
        self.note(&format!("row policy, {}", T::DTYPE), || others::row_policy::<T, D>(rig))
    }

    fn time_models<D: Decoder>(&mut self, rig: &Rig<D>) -> Result<()> {
        for timing in models::timings()? {
            let (shape, method) = (timing.shape, timing.method);
            let name = format!("{method} at the {shape} shape, {}bf16", rig.loop_name());
            if !name.contains(self.only) {
                continue;
            }
            // A GPU that is short of memory for these shapes is not faulty.
            match timing.measure(rig) {
                Ok(Some(ms)) => {
                    self.line(format!("  timed   {name:<60} {ms:>9.3} ms"))?;
                    self.times.push(
                        json!({ "device": self.devices.last(), "shape": shape, "method": method, "ms": ms,
                            "loop": if rig.ampere.is_some() { "hopper" } else { "ampere" } }),
                    );
                }
                Ok(None) => {}
                Err(error) if is_shortage(&error) => self.skip(&name, &error)?,
                Err(error) => self.note(&name, || Err(error))?,
            }
        }
        Ok(())
    }

    fn skip(&mut self, name: &str, reason: &anyhow::Error) -> Result<()> {
        let reason = reason.root_cause().to_string();
        self.line(format!("  skipped {name}: {reason}"))?;
        self.skipped.push(json!({ "device": self.devices.last(), "name": name, "reason": reason }));
        Ok(())
    }

    fn note(&mut self, name: &str, check: impl FnOnce() -> Result<Option<f64>>) -> Result<()> {
        if !name.contains(self.only) {
            return Ok(());
        }
        let outcome = match check() {
            Err(refusal) if refusal.is::<Refused>() => return self.skip(name, &refusal),
            outcome => outcome,
        };
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let ms = outcome.ok().flatten();
        self.line(match (&error, ms) {
            (Some(error), _) => format!("  FAILED  {name}: {error}"),
            (None, Some(ms)) => format!("  ok      {name:<60} {ms:>9.3} ms"),
            (None, None) => format!("  ok      {name}"),
        })?;
        let device = self.devices.last();
        self.checks
            .push(json!({ "device": device, "name": name, "ok": error.is_none(), "error": error, "ms": ms }));
        Ok(())
    }

    fn finish(self, no_gpu: Option<String>) -> Result<()> {
        let (total, failed) =
            (self.checks.len(), self.checks.iter().filter(|check| check["ok"] == false).count());
        let is_empty = total + self.skipped.len() + self.times.len() == 0;
        ensure!(!is_empty, "no check has {:?} in its name", self.only);
        no_gpu.iter().try_for_each(|reason| self.line(format!("\nno GPU was checked: {reason}")))?;
        self.line(format!("\n{} passed, {failed} failed", total - failed))?;
        if self.run.json {
            let ms =
                self.checks.iter().filter_map(|check| check["ms"].as_f64()).fold(0.0, |sum, ms| sum + ms);
            let Self { devices, checks, skipped, times, .. } = &self;
            say(
                json!({ "device": devices.last(), "devices": devices, "no_gpu": no_gpu, "ms": ms, "checks": checks,
                    "skipped": skipped, "times": times, "driver": driver::release(),
                    "version": env!("CARGO_PKG_VERSION"), "commit": crate::COMMIT }),
            )?;
        }
        ensure!(failed == 0, "{failed} of {total} checks failed");
        Ok(())
    }
}
