//! Rewrites the tables of docs/training.md. Arguments choose some of them by name.

mod clothes;
mod shapes;
#[path = "../common/table.rs"]
mod table;
mod trials;

use anyhow::{Result, ensure};
use candle_core::Tensor;

use self::table::Table;
use self::trials::Trial;

type Measure = fn() -> Result<Table>;

const TABLES: [(&str, Measure); 10] = [
    ("tokencache", clothes::token_cache),
    ("free", clothes::free),
    ("lora", clothes::lora),
    ("accctr", clothes::accctr),
    ("fusebatch", shapes::fusebatch),
    ("latent", shapes::latent),
    ("pyramid", shapes::pyramid),
    ("video", shapes::video),
    ("bridge", shapes::bridge),
    ("efficient-vdit", shapes::efficient_vdit),
];

fn main() -> Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names = TABLES.map(|(name, _)| name);
    ensure!(chosen.iter().all(|name| names.contains(&name.as_str())), "the tables are {}", names.join(", "));
    for (name, measure) in TABLES {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            measure()?.publish("training.md", name)?;
        }
    }
    Ok(())
}

/// A table with these measures of quality, then work and time.
fn table_of(measures: &[&str]) -> Table {
    Table::new(&[&["run"], measures, &["passes", "ms a sample"]].concat())
}

fn row(table: &mut Table, name: &str, measures: &[f32], trial: Option<&Trial>) {
    let measures: Vec<String> = measures.iter().map(|value| format!("{value:.3}")).collect();
    let cost = trial.map_or("|".into(), |trial| {
        let milliseconds = 1e3 * trial.seconds / trial.pictures.dims()[0] as f64;
        format!(
            "{} | {milliseconds:.*}",
            (trial.evaluations * 10.0).round() / 10.0,
            usize::from(milliseconds < 100.0)
        )
    });
    table.line(&format!("| {name} | {} | {cost} |", measures.join(" | ")));
}

/// The root-mean-square distance of a picture from the nearest of `real`, averaged over the batch.
fn nearest(pictures: &Tensor, real: &Tensor) -> Result<f32> {
    let pictures = pictures.flatten_from(1)?;
    let real = real.flatten_from(1)?;
    let gaps = (pictures.matmul(&real.t()?)? * -2.0)?.broadcast_add(&real.sqr()?.sum(1)?)?;
    let squares = (gaps.min(1)? + pictures.sqr()?.sum(1)?)?.relu()?;
    Ok((squares / real.dim(1)? as f64)?.sqrt()?.mean(0)?.to_scalar()?)
}
