//! `ditk compress` and `ditk decompress`.

use std::path::PathBuf;

use anyhow::Result;
use dit_kernels::ecf8::{self, Compressed, Format, Weight};
use dit_kernels::{Buffer, Cpu, Cuda, Device, Layout};
use dit_kernels_weights::{Coder, OnCpu, Summary};
use indicatif::{DecimalBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use crate::device::{AnyDevice, RunArgs};
use crate::report::say;

#[derive(clap::Args)]
#[command(
    after_help = "Encoding always runs on the CPU. With --device cuda, every tensor is also decoded on \
                        the GPU and compared with the input before it is written.\n\n\
                        Example:\n  ditk compress FLUX.1-dev/transformer -o transformer-compressed"
)]
pub struct CompressArgs {
    /// A safetensors file, or a model folder
    input: PathBuf,
    /// The file or folder to write
    #[arg(short, long)]
    output: PathBuf,
    /// The latest version of the file format to use; the first release reads only version 1
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=2))]
    format_version: u32,
    /// Round float32 tensors, which do not shrink, to bfloat16 first; they cannot be restored
    #[arg(long)]
    round_to_bf16: bool,
    #[command(flatten)]
    run: RunArgs,
}

#[derive(clap::Args)]
#[command(
    after_help = "--device auto takes the CPU, which restores a file sooner than a GPU can be fed.\n\n\
    Example:\n  ditk decompress transformer-compressed -o transformer"
)]
pub struct DecompressArgs {
    /// What `ditk compress` wrote, or a folder published in the ECF8 or DFloat11 format
    input: PathBuf,
    /// The file or folder to write; a published folder becomes one file if this ends in .safetensors
    #[arg(short, long)]
    output: PathBuf,
    /// For a published folder, which has no shapes: a safetensors file or folder to take them from
    #[arg(long, value_name = "MODEL")]
    shapes: Option<PathBuf>,
    #[command(flatten)]
    run: RunArgs,
}

pub fn compress(args: &CompressArgs) -> Result<()> {
    let mut coder = TimedCoder {
        version: args.format_version,
        rounds_float32: args.round_to_bf16,
        ..TimedCoder::new(&args.run)?
    };
    let summary = dit_kernels_weights::compress(&args.input, &args.output, &mut coder)?;
    coder.bar.finish_and_clear();
    // Less is usual in a 16-bit model, whose norms and tables may be float32.
    if 4 * summary.float32_bytes > summary.input_bytes {
        eprintln!(
            "note: {} of the input is float32, which does not shrink. --round-to-bf16 changes its values, and \
             leaves a third of its size.",
            DecimalBytes(summary.float32_bytes)
        );
    }
    let checked_on = coder.gpu.as_ref().map(Cuda::name);
    let Summary { input_bytes: plain_bytes, output_bytes: compressed_bytes, .. } = summary;
    let device = Cpu::new().name();
    coder.report(Outcome { verb: "compressed", device, checked_on, summary, plain_bytes, compressed_bytes })
}

pub fn decompress(args: &DecompressArgs) -> Result<()> {
    let mut coder = TimedCoder::new(&args.run)?;
    let summary =
        dit_kernels_weights::decompress(&args.input, &args.output, args.shapes.as_deref(), &mut coder)?;
    let Summary { input_bytes: compressed_bytes, output_bytes: plain_bytes, .. } = summary;
    let device = coder.gpu.as_ref().map_or_else(|| Cpu::new().name(), Cuda::name);
    coder.report(Outcome {
        verb: "decoded",
        device,
        checked_on: None,
        summary,
        plain_bytes,
        compressed_bytes,
    })
}

struct Outcome {
    verb: &'static str,
    device: String,
    checked_on: Option<String>,
    summary: Summary,
    plain_bytes: u64,
    compressed_bytes: u64,
}

/// Codes on the chosen device, adds up the median time of each batch, and shows progress.
struct TimedCoder<'a> {
    run: &'a RunArgs,
    gpu: Option<Cuda>,
    version: u32,
    rounds_float32: bool,
    ms: f64,
    bar: ProgressBar,
}

impl<'a> TimedCoder<'a> {
    fn new(run: &'a RunArgs) -> Result<Self> {
        let gpu = match run.open(false)? {
            AnyDevice::Cuda(gpu) => Some(gpu),
            AnyDevice::Cpu(_) => None,
        };
        let style = ProgressStyle::with_template("{bar:30} {decimal_bytes}/{decimal_total_bytes} {eta}")?;
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Ok(Self { run, gpu, version: OnCpu.newest_version(), rounds_float32: false, ms: 0.0, bar })
    }

    /// The result of the last of the timed runs of `work`.
    fn time<R>(&mut self, device: &impl Device, mut work: impl FnMut() -> R) -> ecf8::Result<R> {
        let mut last = None;
        let ms = self.run.median_ms(device, || {
            // Freed first, so that repeating takes no more memory.
            last = None;
            last = Some(work());
            Ok(())
        });
        self.ms += ms.map_err(|cause| dit_kernels::Error::Device(cause.to_string()))?;
        Ok(last.expect("there is at least one run"))
    }

    fn time_batch<R>(&mut self, work: impl FnMut() -> R) -> R {
        self.time(&Cpu::new(), work).expect("waiting for the CPU cannot fail")
    }

    fn report(self, outcome: Outcome) -> Result<()> {
        self.bar.finish_and_clear();
        let Outcome { verb, device, checked_on, summary, plain_bytes, compressed_bytes } = outcome;
        let Summary { tensors, coded_tensors, coded_bytes, input_bytes, output_bytes, .. } = summary;
        let (ms, ratio) = (self.ms, compressed_bytes as f64 / plain_bytes as f64);
        let gb_per_s = if coded_bytes == 0 { 0.0 } else { coded_bytes as f64 / ms / 1e6 };
        if self.run.json {
            return say(json!({
                "device": device, "checked_on": checked_on, "ms": ms, "gb_per_s": gb_per_s, "ratio": ratio,
                "tensors": tensors, "coded_tensors": coded_tensors, "coded_bytes": coded_bytes,
                "input_bytes": input_bytes, "output_bytes": output_bytes,
            }));
        }
        let (input, output) = (DecimalBytes(input_bytes), DecimalBytes(output_bytes));
        let effect = if ratio <= 1.0 { "saves" } else { "adds" };
        say(format_args!("{input} → {output}; compression {effect} {:.1}%", 100.0 * (1.0 - ratio).abs()))?;
        say(format_args!(
            "{verb} {coded_tensors} of {tensors} tensors in {ms:.2} ms ({gb_per_s:.2} GB/s) on {device}"
        ))?;
        checked_on.map_or(Ok(()), |gpu| say(format_args!("decoded and compared on {gpu}")))
    }
}

/// The default coder, for readers of that version.
struct UpTo(u32);

impl Coder for UpTo {
    fn newest_version(&self) -> u32 {
        self.0
    }
}

impl Coder for TimedCoder<'_> {
    fn encode(&mut self, tensors: &[(Format, &[u8])]) -> Vec<ecf8::Result<Compressed>> {
        let mut encoder = UpTo(self.version);
        let results = self.time_batch(|| encoder.encode(tensors));
        let Some(gpu) = &self.gpu else { return results };
        let check = |(result, &(_, values)): (ecf8::Result<Compressed>, &(Format, &[u8]))| {
            let tensor = result?;
            if decode_on(gpu, &tensor, |decode| decode())? != values {
                return Err(dit_kernels::Error::Device("the GPU decodes it to other bytes".into()).into());
            }
            Ok(tensor)
        };
        results.into_iter().zip(tensors).map(check).collect()
    }

    fn decode(&mut self, tensors: &mut [(&Compressed, &mut [u8])]) -> Vec<ecf8::Result<()>> {
        let Some(gpu) = self.gpu.clone() else { return self.time_batch(|| OnCpu.decode(tensors)) };
        let decode = |(tensor, out): &mut (&Compressed, &mut [u8])| {
            decode_on(&gpu, tensor, |decode| self.time(&gpu, decode)?)
                .map(|bytes| out.copy_from_slice(&bytes))
        };
        tensors.iter_mut().map(decode).collect()
    }

    fn newest_version(&self) -> u32 {
        self.version
    }

    fn rounds_float32(&self) -> bool {
        self.rounds_float32
    }

    fn progress(&mut self, done: u64, total: u64) {
        // Without a terminal, a line for every tenth of a long job.
        const LONG_JOB_BYTES: u64 = 100_000_000;
        let tenths = |bytes: u64| bytes / (total / 10);
        if self.bar.is_hidden() && total >= LONG_JOB_BYTES && tenths(done) > tenths(self.bar.position()) {
            eprintln!("{} of {}", DecimalBytes(done), DecimalBytes(total));
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
    }
}

/// Copies `tensor` to the GPU, has `drive` run the decoder, and fetches the result.
fn decode_on(
    gpu: &Cuda,
    tensor: &Compressed,
    drive: impl FnOnce(&mut dyn FnMut() -> ecf8::Result<()>) -> ecf8::Result<()>,
) -> ecf8::Result<Vec<u8>> {
    let weight = Weight::new(gpu, tensor)?;
    let mut buffer = Buffer::<u8, _>::zeros(gpu, tensor.decoded_size())?;
    let flat = Layout::bhsd([1, 1, 1, tensor.decoded_size()]);
    drive(&mut || weight.decode_into(buffer.view_mut(flat)?))?;
    Ok(buffer.to_vec()?)
}
