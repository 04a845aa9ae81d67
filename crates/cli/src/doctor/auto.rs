//! Hard problems for `auto`.

use dit_kernels::{Grid, Method, Order, Precision, Shape};

use super::data::Data;
use super::hard::{Trials, cross};
use super::trial::Trial;

fn sparse(precision: Precision) -> Method {
    Method::auto_at_density(0.3).with_precision(precision)
}

pub fn at_a_density() -> Trials {
    let on_grid =
        |dim, precision| Trial::on_grid([2, 2], Grid::new(2, 11, 13), [20, 3], dim, sparse(precision));
    let mut trials = vec![
        ("padding and text", Trial { key_lengths: vec![309, 200], ..on_grid(24, Precision::Auto) }),
        ("a key mask", Trial { masks_keys: true, ..on_grid(16, Precision::Int8) }),
        ("ties", Trial { data: Some(Data::Tied), ..cross(130, 40 * 64, 8, sparse(Precision::Full)) }),
        ("keeping everything", cross(70, 200, 8, Method::auto_at_density(1.0))),
    ];
    for dim in [56, 128, 136] {
        let trial = Trial { masks_keys: true, ..cross(70, 400, dim, sparse(Precision::Auto)) };
        trials.push(("every width", trial));
    }
    // As in a large model, each head then has one warp of probes.
    let many_heads = Shape::new([1, 12, 16, 16]).with_keys(400).with_kv_heads(1);
    trials.push((
        "many heads",
        Trial { data: Some(Data::Peaked), ..Trial::new(many_heads, sparse(Precision::Full)) },
    ));
    // The estimate is then that of the 8 bits alone.
    let in_bytes = Method::auto_at_density(1.0).with_precision(Precision::Int8);
    trials
        .extend([24, 128].map(|dim| ("keeping everything in 8 bits", cross(64, 600, dim, in_bytes.clone()))));
    trials
}

/// With so few exact blocks, most nodes have one centroid for each block.
pub fn long_tails() -> Trials {
    let sparser = |precision| Method::auto_at_density(0.03).with_precision(precision);
    let widths =
        [(16, Precision::Int8), (56, Precision::Full), (72, Precision::Int8), (136, Precision::Full)];
    let mut trials = Vec::from_iter(widths.map(|(dim, precision)| {
        let trial = cross(70, 8300, dim, sparser(precision).with_order(Order::Given));
        let key_lengths = vec![if dim < 64 { 6150 } else { 3100 }];
        ("closed nodes", Trial { masks_keys: dim < 64, key_lengths, ..trial })
    }));
    let shape = Shape::new([1, 12, 300, 8]).with_keys(8200).with_kv_heads(1);
    trials.push((
        "rows of many lengths",
        Trial { data: Some(Data::Peaked), ..Trial::new(shape, sparser(Precision::Auto)) },
    ));
    trials
}

pub fn hard_inputs() -> Trials {
    let in_precision = |precision| {
        let trial = |data| Trial { data: Some(data), ..cross(70, 500, 16, sparse(precision)) };
        [
            ("rising maxima", trial(Data::Rising(40.0))),
            ("a negative scale", Trial { scale: Some(-0.25), key_lengths: vec![391], ..trial(Data::Peaked) }),
            ("a scale of zero", Trial { scale: Some(0.0), ..trial(Data::Clustered) }),
            ("no keys", Trial { key_lengths: vec![0], ..trial(Data::Clustered) }),
            ("large means", trial(Data::Offset)),
            ("a sink", trial(Data::Sink)),
        ]
    };
    [Precision::Full, Precision::Int8].into_iter().flat_map(in_precision).collect()
}

/// In the blocks of the CPU, which Hopper takes only when told to.
pub fn choices() -> Trials {
    let trial = |data, queries, keys, dim| Trial {
        data: Some(data),
        rivals_the_cpu: true,
        ..cross(queries, keys, dim, sparse(Precision::Full).with_block(64))
    };
    let mut trials = vec![("long rows", trial(Data::Peaked, 130, 70 * 64, 8))];
    trials.push(("many rows", trial(Data::Peaked, 1100, 600, 16)));
    trials.extend(
        [32, 72, 136].map(|dim| ("tokens that attend to themselves", trial(Data::Private, 320, 320, dim))),
    );
    trials
}

/// It leaves short sequences dense, unless it is told their precision.
pub fn within_an_error() -> Trials {
    let trial = |budget, precision| Trial {
        data: Some(Data::Peaked),
        ..cross(130, 1100, 16, Method::auto(budget).with_precision(precision))
    };
    vec![
        ("dense over few keys", cross(1100, 77, 8, Method::auto(0.02))),
        ("dense for few queries", cross(5, 2100, 8, Method::auto(0.02))),
        // Above a density of 1/2 this error falls so steeply that the line between two rungs overstates it threefold.
        ("a loose budget", trial(0.25, Precision::Int8)),
        ("a tight budget", trial(0.03, Precision::Int8)),
        (
            "a precision of its own choice",
            Trial { data: Some(Data::Peaked), ..cross(1024, 2048, 8, Method::auto(0.05)) },
        ),
    ]
}
