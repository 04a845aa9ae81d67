//! The pictures: a block mask, and error against time.

use anyhow::{Result, ensure};
use dit_kernels::{Method, Precision, Snapshot, Trial};

use crate::canvas::{Canvas, Colour, Point};
use crate::report::milliseconds;

const INK: Colour = [30, 30, 30];
const RULE: Colour = [225, 225, 225];
const FAINT: Colour = [120, 120, 120];

/// Okabe and Ito's colours, which stay distinct to colour-blind readers.
const SERIES: [(&str, Colour); 8] = [
    ("cluster", [0, 114, 178]),
    ("pisa", [213, 94, 0]),
    ("dfsattn", [0, 158, 115]),
    ("prism", [204, 121, 167]),
    ("npa", [230, 159, 0]),
    ("tile", [86, 180, 233]),
    ("auto", INK),
    ("dense", FAINT),
];

/// The first head's mask: queries down, keys across. A query block is as dark as the share of its rows computed.
pub fn draw_mask(routing: &Snapshot, method: &Method) -> Result<Canvas> {
    let ([_, _, rows, columns], mask) = (routing.mask_shape(), routing.block_mask()?);
    ensure!(!mask.is_empty(), "there is no mask to draw: the input has no queries or no keys");
    let chosen = routing.rows(0, 0);
    let share = |block: &[usize]| {
        block.iter().filter(|token| chosen.binary_search(token).is_ok()).count() as f64 / block.len() as f64
    };
    let shares: Vec<f64> = routing.query_order(0, 0).chunks(method.block).map(share).collect();
    let cell = (256 / rows.max(columns)).max(1);
    let mut canvas = Canvas::white(columns * cell, rows * cell);
    for y in 0..rows * cell {
        for x in 0..columns * cell {
            canvas.blend(x, y, RULE, 0.5);
            canvas.blend(
                x,
                y,
                SERIES[0].1,
                f64::from(mask[y / cell * columns + x / cell]) * shares[y / cell],
            );
        }
    }
    Ok(canvas)
}

/// The values 1, 2 and 5 times a power of ten that lie in a range.
fn round_values([low, high]: [f64; 2]) -> impl Iterator<Item = f64> {
    let values = (-9..9).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)));
    values.filter(move |value| (low..=high).contains(value))
}

fn label(value: f64) -> String {
    format!("{value:.*}", (-value.log10() - 1e-9).ceil().max(0.0) as usize)
}

/// Both axes are logarithmic. `trials` starts with dense attention, which is drawn as a line at its time.
pub fn draw_trials(title: &str, trials: &[Trial], max_error: Option<f64>) -> Canvas {
    let ([left, right], [top, bottom]) = ([70.0, 690.0], [56.0, 430.0]);
    let range = |values: &mut dyn Iterator<Item = f64>| {
        let (low, high) =
            values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
        if low <= high { [low / 1.25, high * 1.25] } else { [0.01, 1.0] }
    };
    let time = |trial: &Trial| milliseconds(trial).max(1e-6);
    let drawn = |error: &f64| *error > 0.0 && error.is_finite();
    let times = range(&mut trials.iter().map(time));
    let errors = range(&mut trials.iter().map(|trial| trial.error).chain(max_error).filter(drawn));
    let fraction = |value: f64, [low, high]: [f64; 2]| (value / low).ln() / (high / low).ln();
    let x = |ms: f64| (left + (right - left) * fraction(ms, times)).round();
    let y = |error: f64| (bottom + (top - bottom) * fraction(error, errors)).round();

    let mut canvas = Canvas::white(840, 490);
    canvas.text(title, [left, 16.0], 0.0, INK);
    canvas.text("relative L1 error against dense attention", [left, top - 14.0], 0.0, FAINT);
    canvas.text("time per call, ms", [(left + right) / 2.0, bottom + 40.0], 0.5, FAINT);
    for ms in round_values(times) {
        canvas.line([x(ms), top], [x(ms), bottom], 1.0, RULE);
        canvas.text(&label(ms), [x(ms), bottom + 16.0], 0.5, INK);
    }
    for error in round_values(errors) {
        canvas.line([left, y(error)], [right, y(error)], 1.0, RULE);
        canvas.text(&label(error), [left - 8.0, y(error)], 1.0, INK);
    }
    canvas.line([left, top], [left, bottom], 1.0, INK);
    canvas.line([left, bottom], [right, bottom], 1.0, INK);
    if let Some(dense) = trials.first().map(time) {
        canvas.line([x(dense), top], [x(dense), bottom], 2.0, FAINT);
        canvas.text("dense", [x(dense), top - 14.0], 0.5, INK);
    }
    if let Some(max_error) = max_error.filter(drawn) {
        canvas.line([left, y(max_error)], [right, y(max_error)], 1.0, FAINT);
        canvas.text("budget", [left + 6.0, y(max_error) + 10.0], 0.0, FAINT);
    }

    let mut legend = top + 10.0;
    // A series in int8 has the colour of its method, with thinner marks.
    for ((preset, colour), int8) in SERIES.into_iter().flat_map(|series| [(series, false), (series, true)]) {
        let belongs = |trial: &&Trial| {
            trial.candidate.preset == preset && (trial.method.precision == Precision::Int8) == int8
        };
        let series = trials.iter().filter(belongs).filter(|trial| drawn(&trial.error));
        let points: Vec<Point> = series.map(|trial| [x(time(trial)), y(trial.error)]).collect();
        let ([line, dot], name) =
            if int8 { ([1.0, 5.0], format!("{preset} int8")) } else { ([2.0, 9.0], preset.into()) };
        points.windows(2).for_each(|pair| canvas.line(pair[0], pair[1], line, colour));
        points.iter().for_each(|&point| canvas.line(point, point, dot, colour));
        if !points.is_empty() {
            canvas.line([right + 20.0, legend], [right + 20.0, legend], dot, colour);
            canvas.text(&name, [right + 32.0, legend], 0.0, INK);
            legend += 22.0;
        }
    }
    canvas
}
