//! The tables of docs/internals/clustering.md: what each part of the `cluster` preset buys on captured
//! attention inputs, and the error of other methods that are given as much time.
//!
//! `cargo bench --bench clustering -- FILE…` takes files of f16 `[batch, heads, tokens, channels]` tensors `q`, `k`
//! and `v`, with a `grid` and a `scale` in their metadata. Without any it takes the shipped sample.

use std::path::PathBuf;

use dit_kernels::*;
use safetensors::SafeTensors;

type Outcome<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Change = fn(&mut MethodOptions);

/// A time is the least of this many.
const ROUNDS: usize = 7;
const DENSITY: f64 = 0.125;
const RIVALS: [&str; 2] = ["pisa", "dfsattn"];
const RIVAL_DENSITIES: [f64; 6] = [0.0625, 0.125, 0.1875, 0.25, 0.375, 0.5];
const VARIANT_DENSITIES: [f64; 3] = [DENSITY, 0.1875, 0.28125];
const VARIANTS: [(&str, Change); 8] = [
    ("`--order hilbert`", |options| options.order = Some("hilbert".into())),
    ("`--select hierarchical`", |options| options.select = Some("hierarchical".into())),
    ("`--tail hybrid`", |options| options.tail = Some("hybrid".into())),
    ("`--tail zeroth`", |options| options.tail = Some("zeroth".into())),
    ("`--tail none`", |options| options.tail = Some("none".into())),
    ("`--tail-group 32`", |options| options.tail_group = Some(32)),
    ("`--tail-group 64`", |options| options.tail_group = Some(64)),
    ("`--block 128`", |options| options.block = Some(128)),
];
/// The densities at which `cluster` sets the time for its rivals and its own variants.
const PACES: [f64; 4] = [0.03125, 0.0625, DENSITY, 0.25];

struct Capture {
    name: String,
    attention: Attention,
    qkv: Vec<(Vec<f16>, Layout)>,
}

/// One setting's error and time, the latter as a share of dense attention's.
#[derive(Clone, Copy)]
struct Point {
    error: f64,
    time: f64,
}

impl Capture {
    fn open(path: PathBuf) -> Outcome<Self> {
        let bytes = std::fs::read(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        let (file, (_, header)) = (SafeTensors::deserialize(&bytes)?, SafeTensors::read_metadata(&bytes)?);
        let stated = |key| {
            header.metadata().as_ref().and_then(|all| all.get(key)).ok_or(format!("no {key} is stated"))
        };
        let grid: Vec<usize> = stated("grid")?.split(',').map(str::parse).collect::<Result<_, _>>()?;
        let [frames, height, width] = grid[..].try_into()?;
        let read = |name| -> Outcome<_> {
            let tensor = file.tensor(name)?;
            if tensor.dtype() != safetensors::Dtype::F16 {
                return Err(format!("{name} is {}, expected F16", tensor.dtype()).into());
            }
            Ok((bytemuck::pod_collect_to_vec(tensor.data()), Layout::bhsd(tensor.shape().try_into()?)))
        };
        let qkv: Vec<_> = ["q", "k", "v"].into_iter().map(read).collect::<Outcome<_>>()?;
        let attention = Attention::new(Shape::new(qkv[0].1.shape())).grid(Grid::new(frames, height, width));
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into();
        Ok(Self { name, attention: attention.scale(stated("scale")?.parse()?), qkv })
    }

    /// A curve for each sweep. Every round runs them all, so that a busy moment cannot single one out.
    fn measure(&self, sweeps: &[Vec<Candidate>]) -> Outcome<Vec<Vec<Point>>> {
        let mut search = Search::new(&self.attention);
        (search.candidates, search.repeat) = (sweeps.concat(), 1);
        let view = |index: usize| View::new(&self.qkv[index].0, self.qkv[index].1);
        let inputs = Inputs::new(view(0)?, view(1)?, view(2)?);
        let mut best = search.run(&Cpu::new(), inputs, |_| {})?;
        for _ in 1..ROUNDS {
            for (best, trial) in best.iter_mut().zip(search.run(&Cpu::new(), inputs, |_| {})?) {
                best.time = best.time.min(trial.time);
            }
        }
        let point =
            |trial: &Trial| Point { error: trial.error, time: trial.time.div_duration_f64(best[0].time) };
        let mut points = best[1..].iter().map(point);
        Ok(sweeps.iter().map(|sweep| points.by_ref().take(sweep.len()).collect()).collect())
    }
}

fn sweep(preset: &'static str, change: Change, densities: &[f64]) -> Vec<Candidate> {
    let candidate = |&density: &f64| {
        let mut options = MethodOptions::default();
        options.density = Some(density);
        change(&mut options);
        Candidate { preset, options }
    };
    densities.iter().map(candidate).collect()
}

/// The error at `time` on a curve of rising densities: between its neighbours, geometrically, or else at its end.
fn error_at(curve: &[Point], time: f64) -> f64 {
    match curve.iter().rposition(|point| point.time <= time).map(|index| &curve[index..]) {
        Some([before, after, ..]) => {
            before.error
                * (after.error / before.error).powf((time - before.time) / (after.time - before.time))
        }
        Some(last) => last[0].error,
        None => curve[0].error,
    }
}

fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

fn print_row(name: &str, errors: &[f64], rest: String) {
    let cells: String = errors.iter().map(|error| format!(" {error:.3} |")).collect();
    println!("| {name} |{cells} {:.3} | {rest} |", geometric_mean(errors.iter().copied()));
}

fn main() -> Outcome<()> {
    let mut paths: Vec<PathBuf> =
        std::env::args().skip(1).filter(|word| !word.starts_with("--")).map(Into::into).collect();
    if paths.is_empty() {
        paths.push(concat!(env!("CARGO_MANIFEST_DIR"), "/data/cat.safetensors").into());
    }
    let mut sweeps = vec![sweep("cluster", |_| {}, &PACES)];
    sweeps.extend(RIVALS.map(|name| sweep(name, |_| {}, &RIVAL_DENSITIES)));
    sweeps.extend(VARIANTS.map(|(_, change)| sweep("cluster", change, &VARIANT_DENSITIES)));
    // By sweep, then by capture.
    let (mut curves, mut names) = (vec![Vec::new(); sweeps.len()], String::new());
    for path in paths {
        let capture = Capture::open(path)?;
        curves.iter_mut().zip(capture.measure(&sweeps)?).for_each(|(all, curve)| all.push(curve));
        names += &format!(" {} |", capture.name);
    }
    let (preset, (rivals, variants)) = (&curves[0], curves[1..].split_at(RIVALS.len()));

    let column =
        |curves: &[Vec<Point>], index: usize| Vec::from_iter(curves.iter().map(|curve| curve[index]));
    let errors = |points: &[Point]| Vec::from_iter(points.iter().map(|point| point.error));
    let time = |points: &[Point]| geometric_mean(points.iter().map(|point| point.time));
    let in_time = |curves: &[Vec<Point>], pace: &[Point]| {
        Vec::from_iter(curves.iter().zip(pace).map(|(curve, point)| error_at(curve, point.time)))
    };
    println!("{}\n\n| at equal time |{names} mean | time ÷ dense |", Cpu::new().name());
    for (index, density) in PACES.iter().enumerate() {
        let pace = column(preset, index);
        print_row(&format!("`cluster`, density {density}"), &errors(&pace), format!("{:.2}", time(&pace)));
        for (name, curves) in RIVALS.iter().zip(rivals) {
            print_row(&format!("`{name}`"), &in_time(curves, &pace), String::new());
        }
    }

    println!("\n| at density {DENSITY} |{names} mean | time ÷ dense | mean in the preset's time |");
    let pace = column(preset, PACES.partition_point(|&density| density < DENSITY));
    print_row("`cluster`", &errors(&pace), format!("{:.2} |", time(&pace)));
    for ((name, _), curves) in VARIANTS.iter().zip(variants) {
        let (own, equal) = (column(curves, 0), geometric_mean(in_time(curves, &pace).into_iter()));
        print_row(name, &errors(&own), format!("{:.2} | {equal:.3}", time(&own)));
    }
    Ok(())
}
