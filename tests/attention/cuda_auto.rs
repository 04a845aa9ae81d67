//! `auto` on a GPU: against its twin for the blocks that it chose, and against dense attention for its promise.

use dit_kernels::reference::Tensor;
use dit_kernels::*;
use ptx_sim::{Driver, Settings};

use crate::captures::{capture, diffusion, outside, relative_l1, vision};
use crate::hard::{bases, error_of, hard_inputs};
use crate::harness::*;

const BUDGETS: [f64; 3] = [0.01, 0.02, 0.05];

/// Runs within `budget`, checks the promise and the estimate, and returns the density and the precision.
#[track_caller]
fn meets(budget: f64, name: &str, case: &Case) -> (f64, Precision) {
    meets_with(budget, name, case, |method| method)
}

#[track_caller]
fn meets_with(budget: f64, name: &str, case: &Case, change: fn(Method) -> Method) -> (f64, Precision) {
    let (error, Outcome { routing, .. }) = error_of(case, change(Method::auto(budget)), &gpu());
    let (estimate, density, precision) =
        (routing.estimated_errors()[0], routing.density(), routing.precisions()[0]);
    println!(
        "{name}: {error:.4} of {budget}, estimated {estimate:.4}, at density {density:.3} and {precision:?}"
    );
    // The estimate leaves out the rounding of the output.
    assert!(error <= 1.25 * budget && estimate <= budget && error <= 1.4 * estimate + 0.003, "{name}");
    (density, precision)
}

/// Runs `test` where [`gpu`] has Hopper's loop, if it can.
fn on_hopper(test: impl FnOnce()) {
    match ptx_sim::gpu_or_simulator() {
        Driver::Simulated => {
            ptx_sim::with_settings(Settings { compute_capability: (9, 0), ..Settings::default() }, test)
        }
        _ if gpu().has_hopper_loop() => test(),
        _ => ptx_sim::say_skipped("the GPU is no Hopper"),
    }
}

fn fastest_precision() -> Precision {
    if gpu().has_hopper_loop() { Precision::Full } else { Precision::Int8 }
}

/// The fewest queries and keys for which a GPU tries sparsity.
fn smallest_sparse(case: &Case) -> Case {
    let first = |count: usize, x: &Tensor| gather(x, &Vec::from_iter(0..count));
    Case::of(case.dtype, first(1024, &case.q), first(2048, &case.k), first(2048, &case.v))
}

#[test]
fn a_real_capture_meets_every_budget() {
    let case = capture("data/cat.safetensors");
    let [tight, usual, loose] = BUDGETS.map(|budget| meets(budget, "the cat", &case));
    assert!(loose.0 < usual.0 && usual.0 < tight.0 && loose.0 < 0.15, "{tight:?}, {usual:?} and {loose:?}");
    assert_eq!(usual.1, fastest_precision());
}

#[test]
#[ignore = "takes minutes in the simulator, and needs outside data: see data/README.md"]
fn all_real_captures_meet_every_budget() {
    for (name, case) in vision().chain([("long", outside("qkv-long", "astronaut-l06"))]) {
        let [tight, _, loose] = BUDGETS.map(|budget| meets(budget, name, &case).0);
        assert!(loose < tight.min(0.25), "{name}: densities of {tight} and {loose}");
    }
    for (name, case) in diffusion() {
        assert_eq!(BUDGETS.map(|budget| meets(budget, name, &case)), [(1.0, Precision::Full); 3]);
        // They are too short to be routed, unless 8 bits are asked for. Those alone may take the tightest budget.
        for budget in &BUDGETS[1..] {
            meets_with(*budget, name, &case, |method| method.with_precision(Precision::Int8));
        }
    }
}

#[test]
#[ignore = "takes minutes in the simulator"]
fn all_hard_inputs_meet_every_budget() {
    let ([real, _], [_, noise]) = (bases(2600), bases(2048));
    for (base, case) in [real, noise] {
        for (name, case) in hard_inputs(&case) {
            BUDGETS.into_iter().for_each(|budget| _ = meets(budget, &format!("{base}, {name}"), &case));
        }
    }
}

#[test]
fn hard_inputs_meet_their_budget() {
    let [(_, real), (_, noise)] = bases(2048);
    let cases = hard_inputs(&real).into_iter().zip([0.02, 0.01, 0.05].into_iter().cycle());
    let densities = cases.map(|((name, case), budget)| meets(budget, name, &smallest_sparse(&case)).0);
    let sparse = densities.filter(|&density| density < 0.6).count();
    assert!(sparse >= 8, "only {sparse} were sparse, so this tests little");
    let q = map(&real.q, |[_, _, token, _], q| if token % 500 == 100 { 1000.0 * q } else { q });
    meets(0.05, "huge queries", &smallest_sparse(&Case { q, ..real }));
    // Here the error rises steeply from the first block that is dropped.
    let v = map(&noise.v, |[_, _, token, _], v| if token == 100 { 100.0 * v } else { v });
    meets_with(0.05, "a huge value in noise", &Case { v, ..noise.clone() }, |method| {
        method.with_precision(Precision::Full)
    });
    // Noise has no structure, and 8 bits are over 1% off on it.
    assert_eq!(meets(0.005, "noise", &smallest_sparse(&noise)), (1.0, Precision::Full));
    assert_eq!(meets(0.05, "noise", &smallest_sparse(&noise)), (1.0, fastest_precision()));
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn at_a_density_it_errs_less_than_cluster_on_outside_data() {
    let cases = Vec::from_iter(diffusion().map(|(_, case)| case));
    let ratios = cases.iter().map(|case| {
        error_of(case, Method::auto_at_density(0.125), &gpu()).0
            / error_of(case, Method::cluster(0.125), &Cpu::new()).0
    });
    let ratio = ratios.product::<f64>().powf(1.0 / cases.len() as f64);
    println!("auto has {ratio:.2} of the error of cluster");
    assert!(ratio <= 0.7, "{ratio}");
}

#[test]
fn every_choice_gives_what_its_twin_does() {
    let precisions = [Precision::Auto, Precision::Full, Precision::Int8];
    for (seed, (keys, queries, dim)) in
        (0..).zip([(1100, 1100, 8), (700, 90, 72), (77, 77, 24), (200, 70, 136), (300, 300, 40)])
    {
        let shape = Shape::new([2, 2, queries, dim]).with_keys(keys).with_kv_heads(1);
        let mut case = Case::new(shape, Cuda::DTYPES[seed % 2], seed as u64).with(|attention| {
            attention
                .text(30 * (seed % 2), 5 * (seed / 3))
                .key_lengths(&[keys, keys * seed / 5])
                .scale(0.3 - 0.15 * (seed % 4) as f32)
        });
        case.key_mask =
            (seed % 2 == 0).then(|| Tensor::from_fn([1, 1, 1, keys], |[.., key]| (key % 400 > 40).into()));
        let order = if seed == 1 { Order::Given } else { Order::Clustered };
        let method = Method::auto_at_density(0.2).with_block(64).with_precision(precisions[seed % 3]);
        let case = case.method(method.with_order(order));
        let (routing, on_cpu) = (case.verify(&gpu()).routing, case.run(&Cpu::new()).routing);
        assert_eq!(routing.density(), on_cpu.density());
        // The CPU orders nothing where text leaves no block to drop.
        assert!(routing.key_order(0, 0) == on_cpu.key_order(0, 0) || on_cpu.density() == 1.0);
    }
}

/// With no more queries than probes, about all of them are probes, and the estimate is the error itself.
#[test]
fn the_estimate_is_right_at_every_width_and_precision() {
    for (dim, precision, scale) in [
        (24, Precision::Int8, 0.2),
        (104, Precision::Full, -0.1),
        (128, Precision::Int8, 0.1),
        (200, Precision::Full, 0.07),
    ] {
        let case = Case::new(Shape::new([1, 1, 128, dim]).with_keys(600), DType::F16, 6)
            .with(|attention| attention.scale(scale));
        for density in [0.3, 1.0].into_iter().filter(|&density| density < 1.0 || precision == Precision::Int8)
        {
            let (error, outcome) =
                error_of(&case, Method::auto_at_density(density).with_precision(precision), &gpu());
            let estimate = outcome.routing.estimated_errors()[0];
            assert!((0.95..1.12).contains(&(estimate / error)), "{estimate} for {error} at dimension {dim}");
        }
    }
}

/// As in a large model, a head has one warp of probes. Centroids lack the keys' mean, which the probes have to add again.
#[test]
fn the_estimate_is_right_with_many_heads_and_a_mean_key() {
    let case = Case::new(Shape::new([2, 12, 16, 24]).with_keys(400).with_kv_heads(2), DType::F16, 7);
    let k = case.rounded(&map(&case.k, |[.., channel], k| k + (channel % 7) as f64 - 3.0));
    // Probes drop all pairs that tie at the threshold, so the ranks are spread out.
    let v = case.rounded(&map(&case.v, |[_, head, key, _], v| v * 1.3f64.powi((key / 64 + 3 * head) as i32)));
    // Two blocks have no keys, and so the lowest rank.
    let key_mask = Some(Tensor::from_fn([1, 1, 1, 400], |[.., key]| (key >= 128).into()));
    let method = Method::auto_at_density(0.3).with_order(Order::Given).with_precision(Precision::Full);
    let case = Case { k, v, key_mask, ..case.method(method) };
    let (dense, found) = (case.method(Method::dense()).run(&Cpu::new()).o, case.run(&gpu()));
    for (item, estimate) in found.routing.estimated_errors().into_iter().enumerate() {
        let of_item = |x: &Tensor| Tensor::from_fn([1, 12, 16, 24], |[_, h, t, c]| x.row(item, h, t)[c]);
        let error = relative_l1(&of_item(&found.o), &of_item(&dense));
        assert!((0.97..1.08).contains(&(estimate / error)), "{estimate} for {error}");
    }
}

#[test]
fn a_density_is_shared_among_heads_and_met_exactly() {
    let case = Case::new(Shape::new([1, 2, 1088, 16]).with_keys(512), DType::F16, 1)
        .method(Method::auto_at_density(0.25).with_block(64));
    // The second head's values are all alike, so its tail is exact.
    let uneven =
        Case { v: map(&case.v, |[_, head, ..], value| if head == 0 { value } else { 1.0 }), ..case.clone() };
    let count = |head: &[u8]| head.iter().filter(|&&kept| kept == 1).count();
    assert_eq!(Vec::from_iter(uneven.run(&gpu()).mask().chunks(17 * 8).map(count)), [68, 0]);
    let tied = Case {
        k: map(&case.k, |_, _| 1.0),
        v: map(&case.v, |_, _| 1.0),
        ..case.method(Method::auto_at_density(0.75).with_block(64))
    };
    assert_eq!(Vec::from_iter(tied.run(&gpu()).mask().chunks(17 * 8).map(count)), [102, 102]);
}

#[test]
fn on_hopper_128_queries_share_their_keys() {
    on_hopper(|| {
        // Nine blocks of 128 queries, of which the last is half full and the first has text, against 17 of 64 keys.
        let case =
            Case::new(Shape::new([1, 2, 1088, 16]), DType::F16, 1).with(|attention| attention.text(40, 0));
        let method = Method::auto_at_density(0.25);
        let mask = case.method(method.clone()).verify(&gpu()).mask();
        let blocks = Vec::from_iter(mask.chunks(17 * 17).flat_map(|head| head.chunks(2 * 17)));
        assert!(blocks.iter().all(|rows| rows[..17] == rows[rows.len() - 17..]));
        let kept: usize = blocks.iter().flat_map(|rows| &rows[..17]).map(|&kept| usize::from(kept)).sum();
        assert_eq!(kept, 2 * (17 + 8) + 2 * 8 * 16 / 4);

        let of_64 = case.method(method.clone()).run(&gpu().with_ampere_loop()).mask();
        assert!(of_64 != mask && case.method(method.with_block(64)).run(&gpu()).mask() == of_64);
        let [(_, real), _] = bases(2048);
        let (density, precision) = meets(0.02, "a capture", &real);
        assert!(density < 0.2 && precision == Precision::Full);
    });
}

/// Prints the figures of docs/reference/auto.md.
#[test]
#[ignore = "takes minutes in the simulator, and needs outside data: see data/README.md"]
fn blocks_of_128_queries_cost_little() {
    let methods = |method: Method| [method.clone().with_block(64), method];
    on_hopper(|| {
        for (name, case) in vision().chain(diffusion()) {
            let errors =
                methods(Method::auto_at_density(0.125)).map(|method| error_of(&case, method, &gpu()).0);
            let of_cluster = error_of(&case, Method::cluster(0.125), &Cpu::new()).0;
            let densities =
                methods(Method::auto(0.02)).map(|method| case.method(method).run(&gpu()).routing.density());
            println!(
                "{name}: errors {errors:.4?} at 1/8 and {of_cluster:.4} for cluster, densities {densities:.3?} within 0.02"
            );
            assert!(errors[1] < 1.35 * errors[0] && densities[1] < 1.5 * densities[0], "{name}");
        }
    });
}

#[test]
fn a_token_that_attends_to_itself_is_found() {
    let [(_, real), _] = bases(2048);
    // A private direction for one token in a hundred, which no mean of queries or keys shows.
    let private = Random(3).tensor(real.q.shape());
    let added = |[_, _, t, c]: [usize; 4]| if t % 100 == 0 { 1.5 * private.row(0, 0, t)[c] } else { 0.0 };
    let case = Case::of(
        DType::F16,
        map(&real.q, |at, q| q + added(at)),
        map(&real.k, |at, k| k + added(at)),
        real.v,
    );
    let (dense, found) = (case.run(&Cpu::new()).o, case.method(Method::auto_at_density(0.25)).run(&gpu()).o);
    let rows = Vec::from_iter((0..2048).step_by(100));
    let error = relative_l1(&gather(&found, &rows), &gather(&dense, &rows));
    assert!(error < 0.05, "{error}");
}

#[test]
fn each_batch_item_has_its_own_precision() {
    let [real, noise] = bases(2048).map(|(_, case)| smallest_sparse(&case).method(Method::auto(0.008)));
    let stack = |of: fn(&Case) -> &Tensor| {
        Tensor::from_fn([2, 1, of(&real).shape()[2], 64], |[b, _, t, c]| {
            of([&noise, &real][b]).row(0, 0, t)[c]
        })
    };
    let both = Case::of(real.dtype, stack(|case| &case.q), stack(|case| &case.k), stack(|case| &case.v));
    let gpu = gpu().with_ampere_loop();
    let together = both.method(Method::auto(0.008)).run(&gpu);
    assert_eq!(together.routing.precisions(), [Precision::Full, Precision::Int8]);
    assert!(together.o.values()[1024 * 64..] == *real.run(&gpu).o.values());
}

#[test]
fn short_sequences_and_no_error_are_plain_dense_attention() {
    for (queries, keys, budget) in
        [(300, 300, 0.02), (1100, 77, 0.02), (1024, 2048, 0.0), (0, 70, 0.02), (70, 0, 0.02)]
    {
        let case = Case::new(Shape::new([1, 2, queries, 8]).with_keys(keys).with_kv_heads(1), DType::BF16, 2);
        let Outcome { o, routing, .. } = case.method(Method::auto(budget)).run(&gpu());
        assert!(o == case.run(&gpu()).o && routing.block_mask().unwrap().iter().all(|&kept| kept == 1));
        assert!(
            routing.key_order(0, 1).into_iter().eq(0..keys)
                && routing.query_order(0, 1).into_iter().eq(0..queries)
        );
        assert_eq!((routing.precisions(), routing.estimated_errors()), (vec![Precision::Full], vec![0.0]));
    }
}

#[test]
fn its_routing_is_kept_between_steps() {
    let (case, gpu) = (Case::new(Shape::new([1, 1, 400, 16]), DType::F16, 3), gpu());
    let place = |x: &Tensor| Placed::<f16, _>::new(&gpu, x, Storage::CONTIGUOUS);
    let (q, k, v, mut o) = (place(&case.q), place(&case.k), place(&case.v), place(&case.q));
    let (inputs, doubled) = (Inputs::new(q.view(), k.view(), v.view()), place(&map(&case.v, |_, v| 2.0 * v)));
    for method in [Method::auto(0.02), Method::auto_at_density(0.3)].map(|method| method.with_block(64)) {
        let plan = case.method(method).attention.plan(&gpu).unwrap();
        let (mut routing, mut workspace) = (plan.routing().unwrap(), plan.workspace().unwrap());
        plan.run(inputs, o.view_mut(), &mut workspace).unwrap();
        let at_once = o.read();

        // What routing packed must not stand in for the values of a later step.
        plan.route(inputs, &mut routing, &mut workspace).unwrap();
        plan.attend(Inputs::new(q.view(), k.view(), doubled.view()), &routing, o.view_mut(), &mut workspace)
            .unwrap();
        assert_close(&o.read(), &map(&at_once, |_, value| 2.0 * value), gpu.rounding());

        let first = routing.snapshot().unwrap();
        let swapped = Inputs::new(k.view(), q.view(), v.view()).budget(Budget::Density(0.5));
        plan.reselect(swapped, &mut routing, &mut workspace).unwrap();
        let second = routing.snapshot().unwrap();
        assert!(second.key_order(0, 0) == first.key_order(0, 0) && second.density() == 24.0 / 49.0);
    }
}

#[test]
fn inputs_that_are_not_finite_spoil_only_those_who_see_them() {
    let case = Case::new(Shape::new([1, 1, 300, 16]), DType::F16, 5);
    let spoil = |x| map(x, |index, value| if index == [0, 0, 9, 3] { f64::NAN } else { value });
    let spoilt_rows =
        |case: Case| case.run(&gpu()).o.values().chunks(16).filter(|row| row[3].is_nan()).count();
    for method in [Method::auto_at_density(0.25), Method::auto(0.02).with_precision(Precision::Int8)] {
        assert_eq!(spoilt_rows(Case { q: spoil(&case.q), ..case.method(method.clone()) }), 1);
        assert_eq!(spoilt_rows(Case { v: spoil(&case.v), ..case.method(method) }), 300);
    }
}
