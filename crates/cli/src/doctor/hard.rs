//! Small, hard problems. Together they take every compiled size of every attention kernel down all its paths.

use anyhow::{Context, Result};
use dit_kernels::{
    Bands, Budget, DType, Device, Element, Grid, Method, Order, Precision, Prism, ReferenceFrames, Rope,
    Score, Selection, Shape, Tail, Windows,
};

use super::auto;
use super::data::Data;
use super::rig::Rig;
use super::trial::Trial;

/// The head dimensions that the loop is compiled for, or smaller ones that are padded to them, and its rows.
const LOOPS: [(usize, usize); 9] =
    [(40, 64), (64, 128), (96, 64), (80, 128), (128, 64), (128, 128), (152, 64), (192, 64), (256, 64)];

const INT8_LOOPS: [(usize, usize); 4] = [(40, 64), (64, 128), (128, 64), (104, 128)];

/// Each with a label for the report.
pub type Trials = Vec<(&'static str, Trial)>;

/// Trials that are reported as one check.
pub struct Group {
    pub name: String,
    trials: Trials,
}

impl Group {
    /// Without the trials of wider heads, if any is left.
    pub fn up_to(mut self, head_dim: usize) -> Option<Self> {
        self.trials.retain(|(_, trial)| trial.shape.head_dim <= head_dim);
        (!self.trials.is_empty()).then_some(self)
    }

    /// The time is that of the trials themselves, which are too small to say much.
    pub fn check<T: Element, D: Device>(&self, rig: &Rig<D>) -> Result<Option<f64>> {
        let mut total = None;
        for (label, trial) in self.trials.iter().filter(|(_, it)| T::DTYPE == DType::BF16 || !it.needs_bf16) {
            let mut layer = trial.verify::<T, D>(rig).with_context(|| *label)?;
            total = rig.time(|_| Ok(|| layer.run()))?.map(|ms| ms + total.unwrap_or(0.0));
        }
        Ok(total)
    }
}

pub fn groups() -> Result<Vec<Group>> {
    let group = |name: &str, trials| Group { name: name.into(), trials };
    let mut groups = Vec::new();
    for (dim, rows) in LOOPS {
        groups.push(group(
            &format!("hard inputs, dimension {dim}, {rows} rows"),
            paths_of_the_loop(dim, rows, Precision::Full),
        ));
        groups.push(group(
            &format!("key masks, dimension {dim}, {rows} rows"),
            masked_loop(dim, rows, Precision::Full),
        ));
    }
    for (dim, rows) in INT8_LOOPS {
        groups.push(group(
            &format!("int8, dimension {dim}, {rows} rows"),
            paths_of_the_loop(dim, rows, Precision::Int8),
        ));
        groups.push(group(
            &format!("key masks in int8, dimension {dim}, {rows} rows"),
            masked_loop(dim, rows, Precision::Int8),
        ));
    }
    for dim in [56, 128, 136] {
        groups.push(group(&format!("tails and scores, dimension {dim}"), tails_and_scores(dim)));
    }
    for dim in [56, 128] {
        groups.push(group(&format!("tails in int8, dimension {dim}"), in_int8(tails(dim))));
        groups.push(group(&format!("outliers in int8, dimension {dim}"), outliers(dim)));
    }
    for (name, trials) in [
        ("key masks in routing", key_masks()?),
        ("key biases", key_biases()),
        ("packed sequences", packed_sequences()),
        ("long masks", long_masks()),
        ("extremes", extremes()),
    ] {
        groups.extend([group(name, trials.clone()), group(&format!("{name} in int8"), in_int8(trials))]);
    }
    groups.extend([
        group("auto at a density", auto::at_a_density()),
        group("auto over long tails", auto::long_tails()),
        group("auto on hard inputs", auto::hard_inputs()),
        group("auto's choice of blocks", auto::choices()),
        group("auto within an error", auto::within_an_error()),
        group("long selections", long_selections()?),
        group("ties and budgets", ties_and_budgets()?),
        group("hard orders", orders()),
    ]);
    Ok(groups)
}

pub fn cross(queries: usize, keys: usize, head_dim: usize, method: Method) -> Trial {
    Trial::new(Shape::new([1, 1, queries, head_dim]).with_keys(keys), method)
}

fn in_int8(mut trials: Trials) -> Trials {
    trials.iter_mut().for_each(|(_, trial)| trial.method.precision = Precision::Int8);
    trials
}

/// A tile has 128 rows if more than 64 queries share their keys.
fn paths_of_the_loop(dim: usize, rows: usize, precision: Precision) -> Trials {
    let change = |method: Method| method.with_precision(precision);
    let (rising, negative) = (Some(Data::Rising(40.0)), Some(-(dim as f32).sqrt().recip()));
    let on_grid = |grid, text, method| Trial::on_grid([1, 1], grid, text, dim, change(method));
    let padded = |trial: Trial, by: usize| Trial { key_lengths: vec![trial.shape.keys - by], ..trial };
    // A patch is half a window each way.
    let (windows, plane) = match rows {
        64 => (Windows::new(8, 8), Grid::new(1, 8, 10)),
        _ => (Windows::new(12, 24), Grid::new(1, 12, 24)),
    };
    let frames = Grid::new(2, rows / 16 + 1, 10);
    let blocks = Method::pisa(0.4).with_block(rows);
    vec![
        // Whole tiles and ragged ones go through different copies of the loop.
        (
            "rising maxima in whole tiles",
            Trial { data: rising, ..cross(rows - 3, 320, dim, change(Method::dense())) },
        ),
        ("rising maxima", Trial { data: rising, ..cross(rows - 3, 330, dim, change(Method::dense())) }),
        ("split keys, chosen rows and a negative scale", {
            let trial =
                Trial { data: rising, scale: negative, ..cross(rows - 3, 1100, dim, change(Method::rows())) };
            padded(trial, 37)
        }),
        (
            "a tail under rising maxima",
            padded(Trial { data: rising, ..cross(rows + 5, 5 * rows, dim, change(blocks.clone())) }, 9),
        ),
        ("an order with chosen rows", {
            let method = blocks.with_order(Order::Clustered).with_chosen_rows(true);
            cross(rows - 3, 3 * rows, dim, change(method))
        }),
        ("frames", padded(on_grid(frames, [3, 4], Method::tile(ReferenceFrames::Count(1))), 6)),
        ("windows", padded(on_grid(plane, [3, 4], Method::npa(windows)), 2)),
        ("windows with patch text and chosen rows", {
            let method = Method::npa(windows.with_patch_text(true)).with_chosen_rows(true);
            padded(on_grid(plane, [3, 4], method), 2)
        }),
    ]
}

fn masked_loop(dim: usize, rows: usize, precision: Precision) -> Trials {
    let masked = |keys, method: Method| Trial {
        masks_keys: true,
        ..cross(rows - 3, keys, dim, method.with_precision(precision))
    };
    vec![
        ("dense", Trial { data: Some(Data::Rising(40.0)), ..masked(330, Method::dense()) }),
        ("with a tail", masked(4 * rows, Method::cluster(0.5).with_block(rows))),
    ]
}

/// Four blocks, on two batch items with different padding.
fn padded_pair(dim: usize, method: Method) -> Trial {
    Trial {
        key_lengths: vec![4 * method.block - 7, 2 * method.block + 3],
        ..Trial::new(Shape::new([2, 2, 20, dim]).with_keys(4 * method.block - 7).with_kv_heads(1), method)
    }
}

fn tails(dim: usize) -> Trials {
    vec![
        ("a plain tail", padded_pair(dim, Method::pisa(0.3).with_tail(Tail::Zeroth))),
        ("a hybrid tail", padded_pair(dim, Method::pisa(0.3).with_block(128).with_tail_group(32))),
        ("a tilted tail", padded_pair(dim, Method::cluster(0.3))),
    ]
}

/// Bytes hold these only after centring, balancing and scaling, which the reference does without.
fn outliers(dim: usize) -> Trials {
    let trial = |data, limit| Trial {
        data: Some(data),
        most_error: Some(limit),
        ..cross(40, 333, dim, Method::dense().with_precision(Precision::Int8))
    };
    vec![
        ("huge channels", trial(Data::Unbalanced(1.0), 0.02)),
        ("huge channels of tiny tokens", Trial { scale: Some(1e5), ..trial(Data::Unbalanced(1e-3), 0.02) }),
        ("large means", trial(Data::Offset, 0.02)),
        ("a sink, and huge values that nobody attends to", trial(Data::Sink, 0.05)),
        (
            "huge tokens in dropped blocks",
            Trial {
                data: Some(Data::Spoilt(3)),
                most_error: Some(0.03),
                ..cross(2, 70 * 64, dim, Method::mask().with_precision(Precision::Int8))
            },
        ),
    ]
}

/// Every size of group and of sub-block.
fn tails_and_scores(dim: usize) -> Trials {
    let trial = |method| padded_pair(dim, method);
    let by = |score| Method::pisa(0.3).with_selection(Selection::TopK(score, Budget::Density(0.3)));
    let mut trials = vec![("covariance", trial(by(Score::Covariance)))];
    trials.push(("covariance of 128", trial(by(Score::Covariance).with_block(128))));
    let by_covariance =
        Method::pisa(0.5).with_selection(Selection::TopK(Score::Covariance, Budget::Blocks(2)));
    trials.push((
        "covariance in the last channels",
        Trial { data: Some(Data::Covariant), ..cross(3, 256, dim, by_covariance) },
    ));
    for group in [16, 32, 64, 128] {
        let sized = |method: Method| trial(method.with_block(group.max(64)).with_tail_group(group));
        let hierarchical = by(Score::Hierarchical { sub_block: group }).with_order(Order::Clustered);
        trials
            .extend([("a hybrid tail", sized(hierarchical)), ("a tilted tail", sized(Method::cluster(0.3)))]);
    }
    let eighths = by(Score::Hierarchical { sub_block: 16 }).with_block(128).with_tail(Tail::Zeroth);
    trials.push(("eight sub-blocks", trial(eighths)));
    trials
}

fn key_masks() -> Result<Trials> {
    let masked =
        |grid, method| Trial { masks_keys: true, ..Trial::on_grid([2, 1], grid, [5, 3], 24, method) };
    let (video, plane) = (Grid::new(3, 8, 11), Grid::new(1, 10, 12));
    Ok(vec![
        ("pisa", masked(video, Method::pisa(0.7))),
        ("dfsattn", masked(video, Method::dfsattn(0.7))),
        ("prism", masked(video, Method::prism(prism(24, 0.5)?))),
        ("frames", masked(video, Method::tile(ReferenceFrames::Count(1)))),
        ("windows", masked(plane, Method::npa(Windows::new(8, 8).with_patch_text(true)))),
        ("split keys", Trial { masks_keys: true, ..cross(5, 3200, 8, Method::dense()) }),
    ])
}

fn key_biases() -> Trials {
    let biased = |trial| Trial { biases_keys: true, ..trial };
    vec![
        ("dense", biased(padded_pair(128, Method::dense()))),
        ("split keys and a mask", biased(Trial { masks_keys: true, ..cross(70, 1100, 8, Method::dense()) })),
        ("pisa", biased(padded_pair(24, Method::pisa(0.3)))),
        ("cluster", biased(padded_pair(72, Method::cluster(0.3)))),
        ("auto", biased(cross(70, 400, 16, Method::auto_at_density(0.3)))),
    ]
}

fn packed_sequences() -> Trials {
    let packed = |dim, method| Trial::packed(&[[70, 200], [9, 0], [1, 3], [60, 333]], dim, method);
    vec![
        ("dense", packed(72, Method::dense())),
        ("split keys", Trial::packed(&[[5, 1100], [3, 70]], 8, Method::dense())),
        ("pisa", packed(16, Method::pisa(0.3))),
        ("cluster and a mask", Trial { masks_keys: true, ..packed(16, Method::cluster(0.3)) }),
        ("auto and a bias", Trial { biases_keys: true, ..packed(16, Method::auto_at_density(0.3)) }),
    ]
}

fn long_masks() -> Trials {
    let tilted = Method::mask().with_tail(Tail::Tilted).with_tail_group(16);
    vec![
        ("more than a thousand blocks", Trial { one_in: 23, ..cross(5, 1100 * 64 - 5, 8, Method::mask()) }),
        (
            "more than a stage of keys",
            Trial { one_in: 1, data: Some(Data::Rising(60.0)), ..cross(5, 70 * 64 - 5, 8, Method::mask()) },
        ),
        (
            "more than a stage of centroids",
            Trial { one_in: 1000, data: Some(Data::Loud(255 * 16)), ..cross(5, 1100 * 16, 16, tilted) },
        ),
    ]
}

fn prism(head_dim: usize, top_p: f64) -> Result<Prism> {
    Ok(Prism::new(Bands::for_axes(Rope::Half, &[head_dim])?).with_top_p(top_p))
}

fn long_selections() -> Result<Trials> {
    let (keys, by_mass) = (300 * 64 - 5, |density| Method::dfsattn(density).with_order(Order::Given));
    Ok(vec![
        ("by means", cross(5, keys, 16, Method::pisa(0.125))),
        ("by mass", cross(70, keys, 16, by_mass(0.05))),
        ("by peaked mass", Trial { data: Some(Data::Peaked), ..cross(512, 40 * 64, 16, by_mass(0.25)) }),
        (
            "by top-p",
            Trial { data: Some(Data::Peaked), ..cross(5, keys, 16, Method::prism(prism(16, 0.3)?)) },
        ),
        (
            "by error",
            Trial {
                data: Some(Data::Loud(255 * 16)),
                ..cross(70, 300 * 16, 16, Method::cluster(0.125).with_order(Order::Given))
            },
        ),
    ])
}

fn ties_and_budgets() -> Result<Trials> {
    let tied = |trial| Trial { data: Some(Data::Tied), has_exact_routing: true, ..trial };
    let (mut diagonal, mut first) = (prism(16, 0.1)?, prism(16, 0.1)?);
    (diagonal.force_diagonal, first.force_first, first.calibrate) = (true, true, false);
    let with_text = |method| Trial::on_grid([1, 2], Grid::new(2, 12, 13), [70, 66], 16, method);
    let jittered = Trial::on_grid(
        [2, 2],
        Grid::new(1, 9, 14),
        [2, 0],
        16,
        Method::npa(Windows::new(4, 8).with_patch_text(true)),
    );
    Ok(vec![
        ("ties over 300 blocks", tied(cross(5, 300 * 64, 8, Method::pisa(0.125).with_tail(Tail::None)))),
        ("a budget that is nearly whole", tied(cross(5, 100 * 64, 8, Method::pisa(0.29)))),
        ("more queries than the diagonal has", cross(400, 256, 16, Method::prism(diagonal))),
        ("a forced first block", with_text(Method::prism(first))),
        ("text that takes the budget", with_text(Method::dfsattn(0.2))),
        ("text around an order", with_text(Method::cluster(0.7))),
        ("text around a mask", with_text(Method::mask().with_tail(Tail::Zeroth))),
        ("shifted windows", Trial { jitter: Some([1, 3]), ..jittered }),
        (
            "huge logits that tie",
            Trial { scale: Some(1e7), data: Some(Data::ThreeKinds), ..cross(9, 200, 8, Method::dense()) },
        ),
    ])
}

fn extremes() -> Trials {
    vec![
        (
            "a scale of zero",
            Trial { scale: Some(0.0), ..cross(5, 200, 24, Method::mask().with_tail(Tail::Hybrid)) },
        ),
        (
            "huge logits",
            Trial {
                scale: Some(1e7),
                data: Some(Data::Loud(199)),
                needs_bf16: true,
                ..cross(9, 200, 32, Method::dense())
            },
        ),
        (
            "more tiles than a GPU holds at once",
            Trial::new(Shape::new([1, 300, 3, 8]).with_keys(70), Method::dense()),
        ),
        ("no keys", Trial { key_lengths: vec![0], ..cross(5, 70, 8, Method::dense()) }),
        ("no keys to split", Trial { key_lengths: vec![0], ..cross(5, 1100, 8, Method::dense()) }),
    ]
}

/// The order is defined in integers, so every device must give the same.
fn orders() -> Trials {
    let trial = |heads, keys, data| {
        let shape = Shape::new([1, heads, 70, 8]).with_keys(keys);
        let method = Method::mask().with_order(Order::Clustered);
        Trial { data: Some(data), one_in: 1000, has_exact_routing: true, ..Trial::new(shape, method) }
    };
    vec![
        ("many keys", trial(1, 13_000, Data::Clustered)),
        ("three kinds of token", trial(4, 96, Data::ThreeKinds)),
        ("many equal tokens", trial(1, 1500, Data::ThreeKinds)),
        ("mirrored tokens", trial(6, 64, Data::Mirrored)),
    ]
}
