//! Block-causal attention.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    any_run_and_lengths,
    later_runs_change_nothing,
    auto_keeps_its_budget_in_every_run,
    heads_may_be_taken_in_groups,
    what_has_no_meaning_is_refused,
);

/// The keys that a query sees.
fn seen(case: &Case, run: usize, query: usize) -> usize {
    let (queries, keys) = (case.q.shape()[2] as i64, case.k.shape()[2] as i64);
    (((query as i64 + keys - queries).div_euclid(run as i64) + 1) * run as i64).clamp(0, keys) as usize
}

fn any_run_and_lengths(device: &impl TestDevice) {
    let shapes =
        [(150, 150, 70), (70, 200, 45), (100, 40, 30), (5, 5, 1), (30, 50, 1000), (0, 9, 4), (9, 0, 4)];
    for (queries, keys, run) in shapes {
        let mut case =
            Case::new(Shape::new([2, 2, queries, 16]).with_keys(keys).with_kv_heads(1), device.dtype(), 1);
        case.key_bias = (run == 45).then(|| Random(2).tensor([2, 1, 1, keys]));
        let int8 = Method::dense().with_precision(Precision::Int8);
        for method in [Method::dense(), int8, Method::auto(1e-6)] {
            let case = case.method(method);
            let causal = case.with(|attention| attention.block_causal(run));
            let (outcome, problem) = (causal.run(device), case.problem());
            let expected = problem.masked(|_, _, query, key| key < seen(&case, run, query));
            let checked = expected.check(case.dtype, &outcome.o, Some(&outcome.lse));
            checked.unwrap_or_else(|mismatch| panic!("{mismatch}: {:?}", causal.attention));
            assert_eq!(causal.problem().dense().o(), expected.o());
        }
    }
}

fn later_runs_change_nothing(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 300, 16]), device.dtype(), 3)
        .with(|attention| attention.block_causal(100));
    let spoil =
        |x| map(x, |[_, _, token, _], value| if token < 200 { value } else { [f64::NAN, 6e4][token % 2] });
    let spoilt = Case { q: spoil(&case.q), k: spoil(&case.k), v: spoil(&case.v), ..case.clone() };
    for method in [Method::dense(), Method::auto_at_density(0.4)] {
        for precision in [Precision::Full, Precision::Int8] {
            let [first, second] = [&case, &spoilt].map(|case| {
                gather(
                    &case.method(method.clone().with_precision(precision)).run(device).o,
                    &Vec::from_iter(0..200),
                )
            });
            assert!(first == second, "{method:?} in {precision:?}");
        }
    }
}

fn auto_keeps_its_budget_in_every_run<D: TestDevice>(device: &D) {
    let (mut random, run) = (Random(4), D::SPARSE_TOKENS * 2 / 3);
    let [q, k, v]: [Tensor; 3] = [(); 3].map(|()| random.clustered([1, 1, 2 * run, 16], 192, 0.05));
    let case = Case::of(device.dtype(), q, k, v).method(Method::auto(0.02));
    let outcome = case.with(|attention| attention.block_causal(run)).run(device);
    for end in [run, 2 * run] {
        let [queries, keys] = [end - run..end, 0..end].map(Vec::from_iter);
        let alone =
            Case::of(case.dtype, gather(&case.q, &queries), gather(&case.k, &keys), gather(&case.v, &keys));
        let error = alone.sampled_error(&gather(&outcome.o, &queries));
        assert!(error < 0.025, "the run up to {end} errs by {error}");
    }
    assert!(
        outcome.routing.segments().len() == 2 && outcome.routing.density() < 0.7,
        "{}",
        outcome.routing.density()
    );
}

fn heads_may_be_taken_in_groups<D: TestDevice>(device: &D) {
    let (shape, int8) = ([2, 4, 130, 16], Method::dense().with_precision(Precision::Int8));
    let run = |most: usize| {
        let [x, mut o] = [6, 7]
            .map(|seed| Placed::<f16, D>::new(device, &Random(seed).tensor(shape), Storage::CONTIGUOUS));
        let attention = Attention::new(Shape::new(shape)).method(int8.clone()).block_causal(50);
        let plan = attention.max_workspace(most).plan(device).unwrap();
        assert_eq!(plan.shape().query_shape(), shape);
        plan.run(Inputs::new(x.view(), x.view(), x.view()), o.view_mut(), &mut plan.workspace().unwrap())
            .unwrap();
        (o.read(), plan.workspace_bytes().unwrap())
    };
    let (whole, bytes) = run(usize::MAX);
    assert!(run(bytes - 1).0 == whole);
}

fn what_has_no_meaning_is_refused(device: &impl TestDevice) {
    let case =
        Case::new(Shape::new([1, 1, 64, 16]), device.dtype(), 5).with(|attention| attention.block_causal(8));
    for (case, words) in [
        (case.with(|attention| attention.block_causal(0)), "at least 1 token"),
        (case.with(Attention::packed), "packed sequences cannot be block-causal"),
        (case.with(|attention| attention.text(3, 0)), "block-causal attention cannot have text"),
        (case.method(Method::mask()), "block-causal attention cannot have a block mask"),
        (
            Case { limits: Some([vec![0, 64], vec![0, 64]]), ..case.method(Method::auto(0.02)) },
            "not for packed sequences",
        ),
    ] {
        assert_refused(case.try_run(device), &[words]);
    }
}
