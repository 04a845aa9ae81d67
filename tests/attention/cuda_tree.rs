//! The tail of `auto` on a GPU, where quiet nodes have one centroid for each block and the others one for each leaf.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{capture, outside};
use crate::hard::error_of;
use crate::harness::*;

const PRECISIONS: [Precision; 2] = [Precision::Full, Precision::Int8];

fn in_given_order(density: f64, precision: Precision) -> Method {
    Method::auto_at_density(density).with_order(Order::Given).with_block(64).with_precision(precision)
}

/// Keys and values about a centre for each block, from which each leaf is `apart(node)` away.
fn nodes(shape: Shape, dtype: DType, apart: impl Fn(usize) -> f64) -> Case {
    let (mut random, case) = (Random(7), Case::new(shape, dtype, 8));
    let mut scatter = || {
        let [blocks, leaves, own] = [(); 3].map(|()| random.tensor(shape.key_shape()));
        map(&own, |[b, h, key, c], own| {
            0.5 * blocks.row(b, h, key / 64)[c]
                + apart(key / 1024) * leaves.row(b, h, key / 16)[c]
                + 0.5 * own
        })
    };
    Case { k: case.rounded(&scatter()), v: case.rounded(&scatter()), ..case }
}

/// The tiles of 64 keys or centroids that the Ampere loop visits at dimension 64, and the density.
fn tiles_visited(case: &Case) -> (u64, f64) {
    let (Outcome { routing, .. }, recording) = ptx_sim::record(|| case.run(&gpu().with_ampere_loop()));
    let loops = recording.launches.iter().filter(|launch| launch.kernel == "attend");
    let products: u64 = loops.map(|launch| launch.matching("mma").instructions).sum();
    let each = if routing.precisions() == [Precision::Int8] { 128 } else { 256 };
    // The first-order term takes half a tile's products for each block of queries.
    let [_, heads, queries, _] = case.q.shape();
    ((products - (heads * queries / 64) as u64 * each / 2) / each, routing.density())
}

#[test]
fn only_nodes_whose_leaves_differ_are_opened() {
    if ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Real {
        return ptx_sim::say_skipped("only the simulator counts products");
    }
    let shape = Shape::new([1, 1, 64, 64]).with_keys(8 * 1024);
    let tiles = |precision, is_apart: fn(usize) -> bool| {
        let case = nodes(shape, DType::F16, |node| if is_apart(node) { 0.5 } else { 0.0 });
        tiles_visited(&case.method(in_given_order(1.0 / 64.0, precision))).0 - 2
    };
    for precision in PRECISIONS {
        assert_eq!(tiles(precision, |_| false), 2);
        assert_eq!(tiles(precision, |_| true), 8);
        assert_eq!(tiles(precision, |node| node == 2 || node == 5), 4);
    }
    // A tile of blocks for a single node would save nothing.
    assert_eq!(tiles(Precision::Int8, |node| node != 6), 8);
}

#[test]
fn cuts_give_what_their_twin_does() {
    for (seed, (keys, dim)) in [(9300, 8), (8192, 72), (8193, 128), (8200, 136)].into_iter().enumerate() {
        let shape = Shape::new([2, 2, 70, dim]).with_keys(keys).with_kv_heads(1);
        let lengths = [[keys, 5200], [4096, 3559], [2049, 3000], [2500, 0]][seed];
        let mut case = nodes(shape, Cuda::DTYPES[seed % 2], |node| [0.15, 0.1, 0.5][node % 3])
            .with(|attention| attention.key_lengths(&lengths));
        let keeps = |key: usize| seed % 2 == 1 || key % 500 > 90;
        case.key_mask = Some(Tensor::from_fn([1, 1, 1, keys], |[.., key]| keeps(key).into()));
        [case.k, case.v] =
            [&case.k, &case.v].map(|x| map(x, |[_, _, key, _], x| if keeps(key) { x } else { f64::NAN }));
        for precision in PRECISIONS.into_iter().filter(|&it| dim <= 128 || it == Precision::Full) {
            case.method(in_given_order(0.02, precision)).verify(&gpu());
        }
    }
}

/// Every query is a probe. Leaves differ enough that a probe which saw another cut would be far off.
#[test]
fn the_estimate_follows_the_cut() {
    let shape = Shape::new([1, 1, 128, 32]).with_keys(9000);
    let case = nodes(shape, DType::F16, |node| [0.3, 0.25, 0.6][node % 3]);
    for (density, precision) in [(0.01, Precision::Full), (0.2, Precision::Int8)] {
        let (error, outcome) = error_of(&case, in_given_order(density, precision), &gpu());
        let estimate = outcome.routing.estimated_errors()[0];
        // Probes drop all the pairs that tie at the threshold, of which the routing keeps some.
        assert!((0.97..1.05).contains(&(estimate / error)), "{estimate} for {error} at density {density}");
    }
}

/// Attention in this layer is diffuse, so the errors of closed blocks are many, small and alike. Three copies of its keys
/// give the same attention, and are enough for nodes to close.
#[test]
fn closing_nodes_costs_a_diffuse_layer_little() {
    let case = capture("data/cat.safetensors");
    let routing = case.method(Method::cluster(0.1)).run(&Cpu::new()).routing;
    let head = |x: &Tensor, tokens: &[usize]| {
        Tensor::from_fn([1, 1, tokens.len(), 64], |[_, _, slot, c]| x.row(0, 0, tokens[slot])[c])
    };
    let queries = routing.query_order(0, 0).chunks(64).step_by(5).collect::<Vec<_>>().concat();
    let [open, closed] = [1, 3].map(|copies| {
        let keys = routing.key_order(0, 0)[..3008].repeat(copies);
        let case = Case::of(case.dtype, head(&case.q, &queries), head(&case.k, &keys), head(&case.v, &keys));
        error_of(&case, in_given_order(0.125, Precision::Full), &gpu()).0
    });
    println!("{open:.4} with every node open, and {closed:.4} with some closed");
    assert!(open < closed && closed < 1.3 * open);
}

/// Prints the figures of docs/reference/auto.md.
#[test]
#[ignore = "takes minutes in the simulator, and needs outside data: see data/README.md"]
fn the_tail_of_a_long_capture_is_shorter() {
    let case = outside("qkv-long", "astronaut-l06");
    if ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Real {
        return ptx_sim::say_skipped("only the simulator counts products");
    }
    for method in [Method::auto_at_density(0.125), Method::auto(0.02)] {
        let (tiles, density) = tiles_visited(&case.method(method));
        let tail = tiles as f64 / (2.0 * 256.0 * 256.0) - density;
        println!("at density {density:.3} the tail is {tail:.4} of dense attention");
        assert!(tail < 0.75 / 16.0);
    }
}

/// The spread between these leaves overflows, and their share of the softmax is exactly 0.
#[test]
fn a_block_without_a_finite_centroid_stays_open() {
    let mut case = nodes(Shape::new([1, 1, 64, 8]).with_keys(8192), DType::BF16, |_| 0.0);
    case.q = case.rounded(&map(&case.q, |[.., c], q| if c == 0 { 1.0 + q.abs() } else { q }));
    let shunned = |key: usize| -(2f64.powi(66 + (key / 16 % 4) as i32));
    case.k = map(&case.k, |[_, _, key, c], k| if key / 64 == 20 && c == 0 { shunned(key) } else { k });
    let (error, _) = error_of(&case, in_given_order(0.05, Precision::Full), &gpu());
    assert!(error < 0.5, "{error}");
}
