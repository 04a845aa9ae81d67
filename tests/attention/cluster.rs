//! The order by content, the tilted tail, and selection by its error.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{cat, relative_l1, samples, vision};
use crate::harness::*;

on_every_device!(
    keeping_every_block_is_dense,
    shuffled_clusters_are_gathered_into_blocks,
    the_order_is_the_same_everywhere,
    padding_and_batch_mates_change_nothing,
    reselecting_keeps_the_order,
    the_tail_is_exact_for_the_mean_query,
    shifts_of_keys_and_values_pass_through,
    exact_blocks_go_where_the_tail_would_err,
    tokens_that_cannot_be_told_apart_stay_in_place,
    equal_keys_or_values_have_no_spread,
    values_that_are_not_finite_spoil_only_their_own_rows,
    huge_logits_stay_finite,
    stray_tokens_do_not_spoil_their_head,
    padded_queries_do_not_spoil_the_others,
);

/// The first head's queries and keys.
fn orders(routing: &Snapshot) -> [Vec<usize>; 2] {
    [routing.query_order(0, 0), routing.key_order(0, 0)]
}

/// Then the spread's floor decides the scores, and any rounding in a mean would be far above it.
fn equal_keys_or_values_have_no_spread(device: &impl TestDevice) {
    for seed in 0..4 {
        let mut case = Case::new(Shape::new([1, 1, 500, 8]), device.dtype(), seed);
        let tensor = if seed % 2 == 0 { &mut case.k } else { &mut case.v };
        *tensor = map(tensor, |[.., channel], _| 10.0 * tensor.row(0, 0, 0)[channel]);
        case.method(Method::cluster(0.25)).verify(device);
    }
}

fn keeping_every_block_is_dense(device: &impl TestDevice) {
    for tokens in [1, 15, 17, 63, 300] {
        let shape = Shape::new([1, 2, tokens, 32]).with_kv_heads(1).with_keys(tokens + 2);
        Case::new(shape, device.dtype(), 1).method(Method::cluster(1.0)).verify_dense(device);
    }
}

/// Eight tight clusters lie along a line, so that every median falls between two. Text comes first.
fn shuffled_clusters_are_gathered_into_blocks(device: &impl TestDevice) {
    let (text, mut random) = (64, Random(2));
    let shuffled = random.permutation(512);
    let cluster = |token: usize| token.checked_sub(text).map(|token| shuffled[token] as usize / 64);
    let x = Tensor::from_fn([1, 1, text + 512, 16], |[_, _, token, channel]| {
        cluster(token).map_or(9.0, |cluster| (cluster as f64 - 3.0) * (channel as f64).cos() / 4.0)
            + 0.01 * random.normal()
    });
    let case = Case::of(device.dtype(), x.clone(), x.clone(), x).with(|attention| attention.text(text, 0));
    for order in orders(&case.method(Method::cluster(0.25)).verify(device).routing) {
        assert!(order.chunks(64).all(|block| block.iter().all(|&token| cluster(token) == cluster(block[0]))));
    }
}

/// The longest case has nodes of every size that a device treats differently. No block is kept, to save time.
fn the_order_is_the_same_everywhere(device: &impl TestDevice) {
    let one_thread = Cpu::with_threads(1).unwrap().with_isa(Isa::Portable).unwrap();
    for (shape, text, method) in [
        (Shape::new([1, 1, 4500, 16]).with_keys(700), [0, 0], Method::mask()),
        (Shape::new([2, 4, 333, 72]).with_kv_heads(2), [21, 5], Method::mask().with_tail(Tail::Tilted)),
        (Shape::new([1, 1, 100, 256]).with_keys(777), [0, 70], Method::mask().with_block(128)),
    ] {
        let case = Case::new(shape, [DType::F16, DType::BF16][shape.batch % 2], 3)
            .with(|attention| attention.text(text[0], text[1]))
            .masked(method.with_order(Order::Clustered), |_, _| false);
        let (found, expected) = (case.run(device).routing, case.run(&one_thread).routing);
        for (batch, head) in (0..shape.batch * shape.heads).map(|i| (i / shape.heads, i % shape.heads)) {
            assert_eq!(found.query_order(batch, head), expected.query_order(batch, head));
            assert_eq!(found.key_order(batch, head), expected.key_order(batch, head));
        }
        assert!(orders(&found).iter().all(|order| !order.is_sorted()));
    }
}

fn padding_and_batch_mates_change_nothing(device: &impl TestDevice) {
    let mut padded = Case::new(Shape::new([2, 1, 200, 32]).with_keys(500), device.dtype(), 4)
        .with(|attention| attention.method(Method::cluster(0.4)).key_lengths(&[500, 330]));
    let second =
        |tensor: &Tensor, tokens| Tensor::from_fn([1, 1, tokens, 32], |[.., t, c]| tensor.row(1, 0, t)[c]);
    let alone =
        Case::of(device.dtype(), second(&padded.q, 200), second(&padded.k, 330), second(&padded.v, 330));
    let pad =
        |tensor| map(tensor, |[b, _, token, _], value| if b == 1 && token >= 330 { f64::NAN } else { value });
    (padded.k, padded.v) = (pad(&padded.k), pad(&padded.v));

    let (padded, alone) = (padded.verify(device), alone.method(Method::cluster(0.4)).run(device));
    assert_eq!([padded.routing.query_order(1, 0), padded.routing.key_order(1, 0)], orders(&alone.routing));
    assert_eq!(second(&padded.o, 200), alone.o);
}

fn reselecting_keeps_the_order<D: TestDevice>(device: &D) {
    let shape = Shape::new([1, 1, 400, 16]);
    let plan = Attention::new(shape).method(Method::cluster(0.3)).plan::<f16, D>(device).unwrap();
    let (mut routing, mut workspace) = (plan.routing().unwrap(), plan.workspace().unwrap());
    let [early, late] = [5, 6]
        .map(|seed| Placed::new(device, &Random(seed).tensor(shape.query_shape()), Storage::CONTIGUOUS));
    let [early, late] = [&early, &late].map(|x| Inputs::new(x.view(), x.view(), x.view()));

    plan.route(early, &mut routing, &mut workspace).unwrap();
    let first = routing.snapshot().unwrap();
    plan.reselect(late, &mut routing, &mut workspace).unwrap();
    let second = routing.snapshot().unwrap();
    assert_eq!(orders(&first), orders(&second));
    assert_ne!(first.block_mask().unwrap(), second.block_mask().unwrap());
    plan.route(late, &mut routing, &mut workspace).unwrap();
    assert_ne!(orders(&first), orders(&routing.snapshot().unwrap()));
}

fn the_tail_is_exact_for_the_mean_query(device: &impl TestDevice) {
    let mut case = Case::new(Shape::new([1, 1, 70, 32]).with_keys(500), device.dtype(), 7);
    case.q = gather(&case.q, &[0; 70]);
    let (dense, bound) = (case.run(device), device.rounding());
    let only_tail = |tail| case.masked(Method::mask().with_tail(tail), |_, _| false).run(device);
    let tilted = only_tail(Tail::Tilted);
    assert_close(&tilted.o, &dense.o, bound);
    assert_close(&tilted.lse, &dense.lse, bound);
    assert!(distance(&only_tail(Tail::Hybrid).lse, &dense.lse) > 0.1);
}

fn shifts_of_keys_and_values_pass_through(device: &impl TestDevice) {
    let mut case = Case::new(Shape::new([1, 1, 500, 32]), device.dtype(), 8).method(Method::cluster(0.25));
    // Coarse enough that the shifts themselves round nothing.
    [case.k, case.v] = [&case.k, &case.v].map(|tensor| map(tensor, |_, value| (value * 64.0).round() / 64.0));
    let shift = |tensor: &Tensor| map(tensor, |[.., channel], value| value + (channel % 3) as f64);
    let plain = case.run(device);
    let shifted = Case { k: shift(&case.k), v: shift(&case.v), ..case.clone() }.run(device);
    assert_eq!((orders(&plain.routing), plain.mask()), (orders(&shifted.routing), shifted.mask()));
    assert_close(&shifted.o, &shift(&plain.o), 2.0 * device.rounding());

    let ones = map(&case.v, |_, _| 1.0);
    assert_close(&Case { v: ones.clone(), ..case }.run(device).o, &ones, device.rounding());
}

/// Block 2 has the least mass, but only its keys differ, so keeping it makes the softmax's sum exact.
fn exact_blocks_go_where_the_tail_would_err(device: &impl TestDevice) {
    let mut case = Case::new(Shape::new([1, 1, 64, 16]).with_keys(256), device.dtype(), 9);
    case.q = map(&case.q, |[.., channel], value| if channel == 0 { 4.0 } else { value });
    case.k = map(&case.k, |[_, _, token, channel], value| match (token / 64, channel) {
        (2, 0) => -3.0,
        (2, _) => value,
        (block, _) => block as f64 / 8.0,
    });
    let by_error = Method::cluster(0.25).with_order(Order::Given);
    let outcome = case.method(by_error.clone()).verify(device);
    assert_eq!(outcome.mask(), [0, 0, 1, 0]);
    assert_close(&outcome.lse, case.problem().dense().lse(), device.rounding());
    let by_mass = Selection::TopK(Score::Hierarchical { sub_block: 16 }, Budget::Blocks(1));
    assert_eq!(case.method(by_error.with_selection(by_mass)).run(device).mask()[2], 0);
}

fn tokens_that_cannot_be_told_apart_stay_in_place(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 700, 16]), device.dtype(), 10).method(Method::cluster(0.2));
    for x in [gather(&case.k, &[0; 700]), map(&case.k, |_, _| 0.0)] {
        let case = Case { q: x.clone(), k: x, ..case.clone() };
        let outcome = case.run(device);
        assert!(orders(&outcome.routing).into_iter().all(|order| order.into_iter().eq(0..700)));
        assert_close(&outcome.o, case.problem().dense().o(), device.rounding());
    }
}

fn values_that_are_not_finite_spoil_only_their_own_rows(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 2, 300, 16]), device.dtype(), 11).method(Method::cluster(0.4));
    let clean = case.run(device).o;
    for bad in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        let spoil = |tensor, every: usize| {
            map(
                tensor,
                |[_, head, token, _], value| if head == 0 && token % every == 0 { bad } else { value },
            )
        };
        let queries = Case { q: spoil(&case.q, 7), ..case.clone() };
        let keys = Case { k: spoil(&case.k, 7), v: spoil(&case.v, 11), ..case.clone() };
        let everything = Case { q: spoil(&case.q, 1), k: spoil(&case.k, 1), ..case.clone() };
        let outcomes = [queries, keys, everything].map(|case| case.run(device));
        for Outcome { o, routing, .. } in &outcomes {
            for mut order in orders(routing) {
                order.sort_unstable();
                assert!(order.into_iter().eq(0..300));
            }
            assert!((0..300).all(|row| o.row(0, 1, row) == clean.row(0, 1, row)));
        }
        let is_finite = |row| outcomes[0].o.row(0, 0, row).iter().all(|value| value.is_finite());
        assert!((0..300).all(|row| row % 7 == 0 || is_finite(row)));
    }
}

fn huge_logits_stay_finite(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 400, 64]), device.dtype(), 12).method(Method::cluster(0.3));
    let [q, k] = [&case.q, &case.k].map(|tensor| map(tensor, |_, value| value * 100.0));
    let outcome = Case { q, k, ..case }.run(device);
    assert!(outcome.lse.values().iter().all(|lse| lse.is_finite() && *lse > 1e3));
    assert!(outcome.o.values().iter().all(|value| value.abs() < 10.0));
}

/// `cluster`'s error against dense attention in some rows.
fn error_in(rows: &[usize], case: &Case, device: &impl TestDevice) -> f64 {
    let (found, dense) = (case.method(Method::cluster(0.125)).run(device).o, case.run(&Cpu::new()).o);
    relative_l1(&gather(&found, rows), &gather(&dense, rows))
}

/// One token in every 16 is sampled, so two of the stray ones are.
fn stray_tokens_do_not_spoil_their_head(device: &impl TestDevice) {
    let (case, stray) = (cat(1024), 320..352);
    let others: Vec<usize> = (0..1024).filter(|token| !stray.contains(token)).collect();
    let usual = error_in(&others, &case, device);
    for factor in [20.0, -1000.0] {
        let q = map(&case.q, |[_, _, token, _], q| if stray.contains(&token) { q * factor } else { q });
        let loud = Case { q, ..case.clone() };
        let error = error_in(&others, &loud, device);
        assert!(error < 1.25 * usual, "{error} beside queries {factor} times as large, and {usual} without");
    }
    // The reference and every device leave out the same tokens.
    let enlarge = |x| map(x, |[_, _, token, _], x| if token % 100 < 9 { 8.0 * x } else { x });
    let case = Case::new(Shape::new([1, 2, 400, 24]).with_kv_heads(1), device.dtype(), 14);
    let case = Case { q: enlarge(&case.q), k: enlarge(&case.k), ..case.method(Method::cluster(0.3)) };
    assert_eq!(orders(&case.verify(device).routing), orders(&case.run(&Cpu::new()).routing));
}

fn padded_queries_do_not_spoil_the_others(device: &impl TestDevice) {
    let (case, mut random) = (cat(1536).with(|attention| attention.key_lengths(&[600])), Random(15));
    let real: Vec<usize> = (0..600).collect();
    let usual = error_in(&real, &cat(600), device);
    for size in [0.0, 10.0] {
        let q = map(&case.q, |[_, _, token, _], q| if token < 600 { q } else { size * random.normal() });
        let error = error_in(&real, &Case { q, ..case.clone() }, device);
        assert!(error < 1.4 * usual, "{error} beside padding of size {size}, and {usual} without");
    }
}

#[test]
fn results_do_not_depend_on_the_thread_count() {
    let case = Case::new(Shape::new([1, 3, 2500, 16]), DType::F32, 13).method(Method::cluster(0.1));
    let [one, five] = [1, 5].map(|threads| case.run(&Cpu::with_threads(threads).unwrap()));
    assert_eq!((one.o, one.lse), (five.o, five.lse));
}

#[test]
fn selecting_by_error_needs_the_tilted_tail() {
    let attention =
        Attention::new(Shape::new([1, 1, 100, 16])).method(Method::cluster(0.5).with_tail(Tail::Hybrid));
    assert_refused(attention.plan::<f32, _>(&Cpu::new()), &["tilted", "Hybrid"]);

    let mut options = MethodOptions::default();
    options.tail = Some("hybrid".into());
    let by_mass = Selection::TopK(Score::Hierarchical { sub_block: 16 }, Budget::Density(0.125));
    assert_eq!(Method::preset("cluster", 16, &options).unwrap().selection, by_mass);
}

fn has_a_mean_error_within(limit: f64, cases: impl Iterator<Item = (&'static str, Case)>) {
    let mut logarithms = Vec::new();
    for (_, case) in cases {
        let outcome = case.method(Method::cluster(0.125)).run(&Cpu::new());
        assert!(outcome.routing.density() <= 0.125);
        logarithms.push(relative_l1(&outcome.o, &case.run(&Cpu::new()).o).ln());
    }
    let mean = (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp();
    assert!(mean <= limit, "the geometric mean is {mean}");
}

/// The preset was tuned on these captures.
#[test]
#[ignore = "needs outside data: see data/README.md"]
fn the_error_is_small_on_outside_data() {
    has_a_mean_error_within(0.03, vision());
}

/// It was not tuned on these, and errs by 0.039.
#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn the_error_is_small_on_samples() {
    has_a_mean_error_within(0.045, samples());
}

#[cfg(feature = "cuda")]
#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn the_cpu_agrees_with_the_gpu_on_samples() {
    let case = crate::captures::sample("cat-l02").method(Method::cluster(0.125));
    let (gpu, cpu) = (case.run(&gpu()), case.run(&Cpu::new()));
    for head in 0..case.q.shape()[1] {
        assert_eq!(gpu.routing.query_order(0, head), cpu.routing.query_order(0, head));
        assert_eq!(gpu.routing.key_order(0, head), cpu.routing.key_order(0, head));
    }
    let difference = relative_l1(&gpu.o, &cpu.o);
    assert!(difference < 1e-3, "the outputs differ by {difference}");
}
