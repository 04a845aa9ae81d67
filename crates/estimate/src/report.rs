//! The estimates as text and as JSON.

use serde_json::{Value, json};

use crate::model::Estimate;
use crate::ours::ATTENTION;

const WARNING: &str = "Estimates from a model, not measurements. No GPU was used.";

pub struct Calibration {
    pub gpu: &'static str,
    pub kernel: String,
    pub is_fitted: bool,
    pub published: f64,
    pub estimated: f64,
}

pub struct Call {
    pub gpu: &'static str,
    pub shape: &'static str,
    pub method: &'static str,
    pub launches: Vec<Estimate>,
    pub is_peer: bool,
}

pub struct Decoding {
    pub gpu: &'static str,
    pub format: &'static str,
    pub launches: Vec<Estimate>,
    /// The seconds that DRAM needs at its peak for the compressed and the decoded bytes.
    pub least: f64,
}

#[derive(Default)]
pub struct Report {
    pub calibration: Vec<Calibration>,
    pub calls: Vec<Call>,
    pub decoding: Vec<Decoding>,
}

pub fn seconds(launches: &[Estimate]) -> f64 {
    launches.iter().fold(0.0, |sum, launch| sum + launch.time)
}

impl Calibration {
    fn error(&self) -> f64 {
        self.estimated / self.published - 1.0
    }
}

impl Call {
    fn routing(&self) -> f64 {
        let before = self.launches.iter().position(|launch| launch.kernel.starts_with(ATTENTION));
        seconds(&self.launches[..before.unwrap_or(0)])
    }
}

impl Report {
    pub fn json(&self) -> Value {
        let detail = |launches: &[Estimate]| -> Value {
            let one = |launch: &Estimate| json!({ "kernel": launch.kernel, "ms": 1e3 * launch.time, "bound": launch.bound });
            launches.iter().map(one).collect()
        };
        let calibration = self.calibration.iter().map(|row| {
            json!({
                "gpu": row.gpu, "kernel": row.kernel, "published_ms": 1e3 * row.published,
                "estimated_ms": 1e3 * row.estimated, "fitted": row.is_fitted,
            })
        });
        let calls = self.calls.iter().map(|call| {
            json!({
                "gpu": call.gpu, "shape": call.shape, "method": call.method, "ms": 1e3 * seconds(&call.launches),
                "routing_ms": 1e3 * call.routing(), "launches": call.launches.len(), "by_launch": detail(&call.launches),
            })
        });
        let decoding = self.decoding.iter().map(|row| {
            json!({ "gpu": row.gpu, "format": row.format, "ms": 1e3 * seconds(&row.launches), "dram_ms": 1e3 * row.least })
        });
        json!({
            "note": WARNING, "calibration": Value::from_iter(calibration), "calls": Value::from_iter(calls),
            "decoding": Value::from_iter(decoding),
        })
    }

    pub fn print(&self) {
        println!("{WARNING}");
        for call in &self.calls {
            println!("\n{} at the {} shape on the {}", call.method, call.shape, call.gpu);
            print_launches(&call.launches, call.is_peer.then_some(call.method));
        }
        for row in &self.decoding {
            let share = 100.0 * row.least / seconds(&row.launches);
            println!(
                "\ndecoding 3,072 × 12,288 {} on the {}: {share:.0}% of DRAM's peak",
                row.format, row.gpu
            );
            print_launches(&row.launches, None);
        }
        if !self.calibration.is_empty() {
            println!("\n| GPU | kernel | published ms | estimated ms | error |\n|---|---|--:|--:|--:|");
        }
        for row in &self.calibration {
            let error = if row.is_fitted {
                format!("{:+.0}%, fitted", 100.0 * row.error())
            } else {
                format!("{:+.0}%", 100.0 * row.error())
            };
            println!(
                "| {} | {} | {:.1} | {:.1} | {error} |",
                row.gpu,
                row.kernel,
                1e3 * row.published,
                1e3 * row.estimated
            );
        }
        self.print_summary();
    }

    fn print_summary(&self) {
        let (mut gpus, mut rows) = (Vec::new(), Vec::new());
        for call in &self.calls {
            gpus.extend((!gpus.contains(&call.gpu)).then_some(call.gpu));
            rows.extend(Some((call.shape, call.is_peer, call.method)).filter(|row| !rows.contains(row)));
        }
        if rows.is_empty() {
            return;
        }
        rows.sort_by_key(|&(shape, is_peer, _)| (shape, !is_peer));
        println!("\nEstimated ms of a call, and in brackets of its routing. Not measured.\n");
        println!("| shape | method | {} |\n|---|---|{}", gpus.join(" | "), "--:|".repeat(gpus.len()));
        for (shape, _, method) in rows {
            let cell = |gpu: &&str| match self
                .calls
                .iter()
                .find(|call| (call.gpu, call.shape, call.method) == (gpu, shape, method))
            {
                Some(call) if call.routing() > 0.0 => {
                    format!("{:.2} ({:.2})", 1e3 * seconds(&call.launches), 1e3 * call.routing())
                }
                Some(call) => format!("{:.2}", 1e3 * seconds(&call.launches)),
                None => String::new(),
            };
            println!("| {shape} | {method} | {} |", gpus.iter().map(cell).collect::<Vec<_>>().join(" | "));
        }
    }
}

fn print_launches(launches: &[Estimate], name: Option<&str>) {
    println!(
        "  {:<22} {:>7} {:>4} {:>9}  {:<18} µs that the busiest resources need",
        "kernel", "blocks", "fit", "µs", "bound by"
    );
    for Estimate { kernel, blocks, resident, time, bound, limits } in launches {
        let limits: Vec<String> =
            limits.iter().take(4).map(|(name, time)| format!("{name} {:.1}", 1e6 * time)).collect();
        println!(
            "  {:<22} {blocks:>7} {resident:>4} {:>9.1}  {bound:<18} {}",
            name.unwrap_or(kernel),
            1e6 * time,
            limits.join(", ")
        );
    }
}
