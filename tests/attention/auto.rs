//! `auto`: against its twin for a given cut, and against dense attention for its promise.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{diffusion, outside, relative_l1, samples, vision};
use crate::hard::{bases, dense_output, error_of, hard_inputs};
use crate::harness::*;

const BUDGETS: [f64; 3] = [0.01, 0.02, 0.05];

/// How far the true error may exceed the budget.
const OVERSHOOT: f64 = 1.25;

/// Holds `case` to every budget, and returns the densities.
#[track_caller]
fn meets_every_budget(name: &str, case: &Case) -> [f64; 3] {
    let dense = dense_output(case);
    BUDGETS.map(|budget| {
        let outcome = case.method(Method::auto(budget)).run(&Cpu::new());
        let (error, estimate) = (relative_l1(&outcome.o, &dense), outcome.routing.estimated_errors()[0]);
        assert!(
            error <= OVERSHOOT * budget && estimate <= budget,
            "{name}: {error}, estimated {estimate}, for {budget}"
        );
        outcome.routing.density()
    })
}

fn meets_every_budget_sparsely((name, case): (&str, Case)) {
    let [tight, _, loose] = meets_every_budget(name, &case);
    assert!(loose < tight.min(0.2), "{name}: densities of {tight} and {loose}");
}

#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn every_budget_is_met_on_samples() {
    samples().for_each(meets_every_budget_sparsely);
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn every_budget_is_met_on_outside_data() {
    vision().chain([("long", outside("qkv-long", "astronaut-l06"))]).for_each(meets_every_budget_sparsely);
    diffusion().for_each(|(name, case)| _ = meets_every_budget(name, &case));
}

#[test]
fn hard_inputs_meet_every_budget() {
    let [(_, real), _] = bases(2600);
    let [_, (_, noise)] = bases(1500);
    let mut sparse = 0;
    for (name, case) in hard_inputs(&real) {
        sparse += usize::from(meets_every_budget(name, &Case { dtype: DType::F32, ..case })[2] < 0.5);
    }
    assert!(sparse >= 10, "only {sparse} were sparse, so this tests little");
    hard_inputs(&noise).iter().for_each(|(name, case)| _ = meets_every_budget(name, case));
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn at_a_density_it_errs_less_than_cluster_on_outside_data() {
    let cases = Vec::from_iter(diffusion().map(|(_, case)| case));
    let [auto, cluster] = [Method::auto_at_density(0.125), Method::cluster(0.125)].map(|method| {
        cases.iter().map(|case| error_of(case, method.clone(), &Cpu::new()).0.ln()).sum::<f64>()
    });
    let ratio = ((auto - cluster) / cases.len() as f64).exp();
    assert!(ratio <= 0.7, "{ratio}");
}

#[test]
fn every_cut_gives_what_its_twin_does() {
    for (seed, cpu) in (0..).zip(cpus().flat_map(|cpu| [cpu.clone(), cpu.clone(), cpu])) {
        let mut random = Random(seed);
        let (tokens, dtype) = ([1300, 700, 77][seed as usize % 3], Cpu::DTYPES[random.below(3)]);
        let shape = Shape::new([2, 2, tokens / (1 + random.below(2)), 8 + 16 * random.below(2)])
            .with_keys(tokens)
            .with_kv_heads(1);
        let mut case = Case::new(shape, dtype, seed).with(|attention| {
            attention
                .text(30 * random.below(2), 5 * random.below(2))
                .key_lengths(&[tokens, random.below(tokens)])
        });
        // Far keys that are much alike are what coarse centroids stand for.
        case.k = random.clustered(shape.key_shape(), 300, 0.2);
        case.key_mask =
            (seed % 2 == 0).then(|| Tensor::from_fn([1, 1, 1, tokens], |[.., key]| (key % 400 > 90).into()));
        let precision = [Precision::Auto, Precision::Full, Precision::Int8][(seed + seed / 3) as usize % 3];
        let order = if random.below(4) == 0 { Order::Given } else { Order::Clustered };
        case.method(Method::auto_at_density(0.1).with_precision(precision).with_order(order)).verify(&cpu);
    }
}

#[test]
fn a_density_is_shared_among_heads_and_met_exactly() {
    let case = Case::new(Shape::new([1, 2, 1024, 16]), DType::F32, 1);
    // The second head's values are all alike, so its tail is exact.
    let case = Case { v: map(&case.v, |[_, head, ..], value| if head == 0 { value } else { 1.0 }), ..case };
    let outcome = case.method(Method::auto_at_density(0.25)).run(&Cpu::new());
    let kept = outcome
        .mask()
        .chunks(16 * 16)
        .map(|head| head.iter().map(|&kept| usize::from(kept)).sum())
        .collect::<Vec<usize>>();
    assert_eq!(kept, [128, 0]);

    let ones = map(&case.q, |_, _| 1.0);
    let tied = Case::of(DType::F32, ones.clone(), ones.clone(), ones).method(Method::auto_at_density(0.25));
    assert_eq!(tied.verify(&Cpu::new()).routing.density(), 0.25);
}

#[test]
fn text_comes_on_top_of_a_density() {
    let case =
        Case::new(Shape::new([1, 1, 128 + 512, 16]), DType::F32, 2).with(|attention| attention.text(128, 0));
    let outcome = case.method(Method::auto_at_density(0.125)).verify(&Cpu::new());
    assert_eq!(outcome.mask().iter().filter(|&&kept| kept == 1).count(), 10 * 10 - 8 * 8 + 8);
}

#[test]
fn it_turns_dense_where_sparsity_cannot_pay() {
    let [(_, real), (_, noise)] = bases(2600);
    let first = |count: usize, x: &Tensor| gather(x, &Vec::from_iter(0..count));
    let short = Case::of(real.dtype, first(300, &real.q), first(300, &real.k), first(300, &real.v));
    let cross = Case::of(real.dtype, real.q.clone(), first(77, &real.k), first(77, &real.v));
    for case in [&short, &cross, &noise] {
        assert_eq!(case.method(Method::auto(0.02)).run(&Cpu::new()).routing.density(), 1.0);
    }
    let exact = real.method(Method::auto(0.0)).run(&Cpu::new());
    assert_eq!(
        (exact.routing.precisions(), exact.routing.estimated_errors()),
        (vec![Precision::Full], vec![0.0])
    );
    assert_eq!(exact.o, real.run(&Cpu::new()).o);
}

#[test]
fn a_token_that_attends_to_itself_is_found() {
    let [(_, real), _] = bases(2600);
    // A private direction for one token in a hundred, which no mean of queries or keys shows.
    let private = Random(3).tensor(real.q.shape());
    let [q, k] = [&real.q, &real.k].map(|x| {
        map(x, |[_, _, t, c], value| value + if t % 100 == 0 { 1.5 * private.row(0, 0, t)[c] } else { 0.0 })
    });
    let case = Case::of(DType::F32, q, k, real.v);
    let (dense, found) =
        (case.run(&Cpu::new()).o, case.method(Method::auto_at_density(0.25)).run(&Cpu::new()).o);
    let rows = Vec::from_iter((0..2600).step_by(100));
    let error = relative_l1(&gather(&found, &rows), &gather(&dense, &rows));
    assert!(error < 0.05, "{error}");
}

#[test]
fn each_batch_item_is_judged_alone_on_any_number_of_threads() {
    let [(_, real), (_, noise)] = bases(2600);
    let stack = |of: fn(&Case) -> &Tensor| {
        Tensor::from_fn([2, 1, 2600, 64], |[b, _, t, c]| of([&noise, &real][b]).row(0, 0, t)[c])
    };
    let both = Case::of(DType::F32, stack(|case| &case.q), stack(|case| &case.k), stack(|case| &case.v));
    let together = both.method(Method::auto(0.02)).run(&Cpu::with_threads(3).unwrap());
    for (item, case) in together.o.values().chunks(2600 * 64).zip([noise, real]) {
        let alone =
            Case { dtype: DType::F32, ..case }.method(Method::auto(0.02)).run(&Cpu::with_threads(1).unwrap());
        assert!(alone.o.values() == item);
    }
    assert!(together.routing.density() < 0.8);
}

#[test]
fn its_routing_is_kept_between_steps() {
    let ([(_, case), _], cpu) = (bases(2600), Cpu::new());
    let plan = case.method(Method::auto(0.02)).attention.plan::<f32, _>(&cpu).unwrap();
    let place = |x: &Tensor| Placed::<f32, _>::new(&cpu, x, Storage::CONTIGUOUS);
    let (q, k, v, doubled, mut o) = (
        place(&case.q),
        place(&case.k),
        place(&case.v),
        place(&map(&case.v, |_, v| 2.0 * v)),
        place(&case.q),
    );
    let (mut routing, mut workspace) = (plan.routing().unwrap(), plan.workspace().unwrap());
    let inputs = Inputs::new(q.view(), k.view(), v.view());
    plan.run(inputs, o.view_mut(), &mut workspace).unwrap();
    let at_once = o.read();

    // What routing packed must not stand in for the values of a later step.
    plan.route(inputs, &mut routing, &mut workspace).unwrap();
    plan.attend(Inputs::new(q.view(), k.view(), doubled.view()), &routing, o.view_mut(), &mut workspace)
        .unwrap();
    assert_close(&o.read(), &map(&at_once, |_, value| 2.0 * value), 1e-4);

    let first = routing.snapshot().unwrap();
    plan.reselect(
        Inputs::new(k.view(), q.view(), v.view()).budget(Budget::Density(0.5)),
        &mut routing,
        &mut workspace,
    )
    .unwrap();
    let second = routing.snapshot().unwrap();
    assert!(second.key_order(0, 0) == first.key_order(0, 0) && (second.density() - 0.5).abs() < 1e-3);
}

#[test]
fn inputs_that_are_empty_or_not_finite_do_no_harm() {
    for method in [
        Method::auto(0.02),
        Method::auto_at_density(0.25),
        Method::auto(0.02).with_precision(Precision::Int8),
    ] {
        for (batch, queries, keys) in [(0, 70, 70), (1, 0, 70), (2, 70, 0), (1, 1, 1), (1, 5, 200)] {
            Case::new(Shape::new([batch, 2, queries, 16]).with_keys(keys), DType::F32, 4)
                .method(method.clone())
                .verify(&Cpu::new());
        }
        let case = Case::new(Shape::new([1, 1, 300, 16]), DType::F32, 5).method(method);
        let spoil = |x| map(x, |index, value| if index == [0, 0, 9, 3] { f64::NAN } else { value });
        let spoilt_rows =
            |case: Case| case.run(&Cpu::new()).o.values().chunks(16).filter(|row| row[3].is_nan()).count();
        assert_eq!(spoilt_rows(Case { q: spoil(&case.q), ..case.clone() }), 1);
        assert_eq!(spoilt_rows(Case { v: spoil(&case.v), ..case.clone() }), 300);
    }
}

#[test]
fn its_parts_are_refused_without_each_other() {
    let refused = |method: Method, words: &[&str]| {
        assert_refused(
            Attention::new(Shape::new([1, 1, 64, 8])).method(method).plan::<f32, _>(&Cpu::new()),
            words,
        );
    };
    refused(Method::auto(f64::NAN), &["largest error", "NaN"]);
    refused(Method::auto_at_density(0.0), &["density"]);
    refused(Method::auto(0.02).with_tail(Tail::Hybrid), &["its own tail"]);
    refused(Method::auto(0.02).with_block(128), &["blocks of 64"]);
    refused(
        Method::auto(0.02).with_selection(Selection::Auto(Budget::Blocks(3))),
        &["not a number of blocks"],
    );
    refused(Method::pisa(0.5).with_tail(Tail::Tree), &["selection of auto"]);
    refused(Method::dense().with_precision(Precision::Auto), &["only auto"]);
    refused(Method::dense().with_selection(Selection::TopK(Score::Mean, Budget::Error(0.1))), &["only auto"]);
}
