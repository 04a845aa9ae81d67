//! What `auto` promises beyond one sum over all heads, and its check of a kept routing.

use std::ops::Range;

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::relative_l1;
use crate::hard::{bases, dense_output};
use crate::harness::*;

const BUDGET: f64 = 0.02;

/// As [`on_every_device`], but on one instruction set: no kernel of these tests differs between them.
macro_rules! on_both_devices {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn cpu() {
                super::$name(&dit_kernels::Cpu::new(), &super::base(2600, 2600));
            }

            #[cfg(feature = "cuda")]
            #[test]
            fn cuda() {
                super::$name(&crate::harness::gpu(), &super::base(1024, 2048));
            }
        }
    )*};
}

on_both_devices!(
    a_quiet_head_is_guarded,
    the_signal_is_guarded,
    a_run_at_either_end_is_guarded,
    class_tokens_are_looked_after,
    outsized_values_are_exact_for_all,
    own_keys_are_found_when_lengths_differ,
    a_kept_routing_is_checked,
    it_follows_its_twin,
);

/// One head of a real capture, about as small as a device routes.
fn base(queries: usize, keys: usize) -> Case {
    let [(_, real), _] = bases(keys);
    Case::of(DType::F16, rows(&real.q, 0..queries), real.k, real.v)
}

fn rows(x: &Tensor, tokens: Range<usize>) -> Tensor {
    gather(x, &Vec::from_iter(tokens))
}

fn head(x: &Tensor, head: usize) -> Tensor {
    Tensor::from_fn([1, 1, x.shape()[2], 64], |[.., t, c]| x.row(0, head, t)[c])
}

/// The output within the budget, and the dense one. Turning dense would pass any test, so it counts as a failure.
#[track_caller]
fn outputs(case: &Case, device: &impl TestDevice) -> [Tensor; 2] {
    let (outcome, dense) = (case.method(Method::auto(BUDGET)).run(device), dense_output(case));
    assert!(outcome.routing.density() < 0.8, "a density of {}", outcome.routing.density());
    assert_within(1.25, &outcome.o, &dense);
    [outcome.o, dense]
}

#[track_caller]
fn assert_within(budgets: f64, found: &Tensor, dense: &Tensor) {
    let error = relative_l1(found, dense);
    assert!(error <= budgets * BUDGET, "an error of {error}, over {budgets} budgets");
}

/// `case` with a private direction of this `length` added to each pair of a query and a key.
fn linked(case: &Case, pairs: &[(usize, usize)], length: f64) -> Case {
    let directions = Random(3).tensor([1, 1, pairs.len(), 64]);
    let add = |x: &Tensor, side: fn(&(usize, usize)) -> usize| {
        map(x, |[.., token, c], value| {
            let pair = pairs.iter().position(|pair| side(pair) == token);
            value + pair.map_or(0.0, |pair| length / 8.0 * directions.row(0, 0, pair)[c])
        })
    };
    Case::of(case.dtype, add(&case.q, |pair| pair.0), add(&case.k, |pair| pair.1), case.v.clone())
}

fn a_quiet_head_is_guarded(device: &impl TestDevice, base: &Case) {
    let twice = |x: &Tensor, second: f64| {
        Tensor::from_fn([1, 2, x.shape()[2], 64], |[_, h, t, c]| x.row(0, 0, t)[c] * [1.0, second][h])
    };
    let case = Case::of(base.dtype, twice(&base.q, 1.0), twice(&base.k, 1.0), twice(&base.v, 0.005));
    let [found, dense] = outputs(&case, device);
    assert_within(4.0, &head(&found, 1), &head(&dense, 1));
}

fn the_signal_is_guarded(device: &impl TestDevice, base: &Case) {
    let offset = |channel: usize| if channel.is_multiple_of(3) { 12.0 } else { -4.0 };
    let case = Case { v: map(&base.v, |[.., c], v| v + offset(c)), ..base.clone() };
    let [found, dense] = outputs(&case, device).map(|o| map(&o, |[.., c], o| o - offset(c)));
    assert_within(4.0, &found, &dense);
}

/// The run's tokens attend to each other, and have small values.
fn a_run_at_either_end_is_guarded(device: &impl TestDevice, base: &Case) {
    let queries = base.q.shape()[2];
    for run in [0..100, queries - 200..queries] {
        let turned = |x: &Tensor, gain: f64| {
            map(
                x,
                |[.., t, c], value| {
                    if run.contains(&t) { gain * x.row(0, 0, t * 7 % queries)[63 - c] } else { value }
                },
            )
        };
        let case = Case::of(base.dtype, turned(&base.q, 1.5), turned(&base.k, 1.0), turned(&base.v, 0.03));
        let [found, dense] = outputs(&case, device).map(|o| rows(&o, run.clone()));
        assert_within(3.0, &found, &dense);
    }
}

/// The first and the last query resemble no other, and each looks at a key of the usual size.
fn class_tokens_are_looked_after(device: &impl TestDevice, base: &Case) {
    let last = base.q.shape()[2] - 1;
    let sources = [(0, 1500), (last, 300)];
    let query = |[.., t, c]: [usize; 4], q| match sources.iter().find(|(reader, _)| *reader == t) {
        Some(&(_, key)) => 3.0 * (base.k.row(0, 0, key)[c] - base.k.row(0, 0, key + 400)[c]),
        None => q,
    };
    let [found, dense] = outputs(&Case { q: map(&base.q, query), ..base.clone() }, device);
    for token in [0, last] {
        assert_within(1.5, &gather(&found, &[token]), &gather(&dense, &[token]));
    }
}

fn outsized_values_are_exact_for_all(device: &impl TestDevice, base: &Case) {
    let pairs = [(333, 1900), (610, 75), (871, 1203)];
    let case = linked(base, &pairs, 13.0);
    let v = map(&case.v, |[.., t, _], v| if pairs.iter().any(|pair| pair.1 == t) { 10.0 * v } else { v });
    let [found, dense] = outputs(&Case { v, ..case }, device).map(|o| gather(&o, &pairs.map(|pair| pair.0)));
    assert_within(1.5, &found, &dense);
}

fn own_keys_are_found_when_lengths_differ(device: &impl TestDevice, base: &Case) {
    let keys = base.k.shape()[2];
    let queries = base.q.shape()[2].min(keys - 100);
    for first in [0, keys - queries] {
        let pairs = Vec::from_iter((300..queries - 300).step_by(40).map(|query| (query, first + query)));
        let case = linked(&Case { q: rows(&base.q, 0..queries), ..base.clone() }, &pairs, 10.0);
        let loners = Vec::from_iter(pairs.iter().map(|pair| pair.0));
        let [found, dense] = outputs(&case, device).map(|o| gather(&o, &loners));
        assert_within(2.0, &found, &dense);
    }
}

fn a_kept_routing_is_checked<D: TestDevice>(device: &D, base: &Case) {
    let plan = base.method(Method::auto(BUDGET)).attention.plan::<f16, D>(device).unwrap();
    let (mut routing, mut workspace) = (plan.routing().unwrap(), plan.workspace().unwrap());
    // Each token grows, and takes in some of a distant one.
    let mut run_blended = |share: f64| {
        let blend = |x: &Tensor| {
            let tokens = x.shape()[2];
            map(x, |[.., t, c], value| (1.0 + share) * value + share * x.row(0, 0, t * 37 % tokens)[c])
        };
        let case = Case::of(base.dtype, blend(&base.q), blend(&base.k), blend(&base.v));
        let [q, k, v, mut o] = [&case.q, &case.k, &case.v, &case.q]
            .map(|x| Placed::<f16, D>::new(device, x, Storage::CONTIGUOUS));
        plan.run_checked(
            Inputs::new(q.view(), k.view(), v.view()),
            &mut routing,
            o.view_mut(),
            &mut workspace,
        )
        .unwrap();
        let (error, snapshot) = (relative_l1(&o.read(), &dense_output(&case)), routing.snapshot().unwrap());
        let estimate = snapshot.estimated_errors()[0];
        assert!(
            error <= 1.25 * BUDGET && error <= 1.3 * estimate,
            "{error}, estimated {estimate}, at {share}"
        );
        (snapshot.block_mask().unwrap(), snapshot.key_order(0, 0), estimate)
    };
    let (fresh, alike) = (run_blended(0.0), run_blended(0.002));
    assert!(alike.0 == fresh.0 && alike.1 == fresh.1 && alike.2 != fresh.2);
    let (mut last, mut extensions) = (alike, 0);
    for next in [0.04, 0.08].map(&mut run_blended) {
        let is_superset = next.0.iter().zip(&last.0).all(|(now, before)| now >= before);
        extensions += usize::from(next.1 == last.1 && next.0 != last.0 && is_superset);
        last = next;
    }
    assert!(extensions > 0, "no step added blocks to the kept ones");
    run_blended(0.4);
}

fn it_follows_its_twin(device: &impl TestDevice, base: &Case) {
    let case = base.with(|attention| attention.text(20, 0)).method(Method::auto(BUDGET).with_block(64));
    let routing = case.verify(device).routing;
    assert!(routing.density() < 0.5);
    case.problem().check_auto(&routing).unwrap();
}

#[test]
fn the_twin_notices_a_routing_for_other_inputs() {
    let case = base(400, 700).method(Method::auto_at_density(0.3));
    let routing = case.run(&Cpu::new()).routing;
    case.problem().check_auto(&routing).unwrap();
    let reversed = Case { q: gather(&case.q, &Vec::from_iter((0..400).rev())), ..case };
    assert!(reversed.problem().check_auto(&routing).is_err());
}

#[test]
fn only_auto_can_be_checked() {
    let (cpu, shape) = (Cpu::new(), [1, 1, 64, 8]);
    let plan = Attention::new(Shape::new(shape)).method(Method::pisa(0.5)).plan::<f32, _>(&cpu).unwrap();
    let [x, mut o] =
        [(); 2].map(|()| Placed::<f32, _>::new(&cpu, &Random(1).tensor(shape), Storage::CONTIGUOUS));
    let (mut routing, mut workspace) = (plan.routing().unwrap(), plan.workspace().unwrap());
    let inputs = Inputs::new(x.view(), x.view(), x.view());
    assert_refused(
        plan.run_checked(inputs, &mut routing, o.view_mut(), &mut workspace),
        &["checked", "auto"],
    );
}

#[test]
fn few_queries_against_many_keys_are_not_left_at_full_precision() {
    let Case { q, k, v, .. } = base(640, 2600);
    let [k, v] = [k, v].map(|x| gather(&x, &Vec::from_iter((0..3 * 2600).map(|key| key % 2600))));
    // Without a fast product of bytes, full precision is the right choice.
    let Some(cpu) = Cpu::new().with_isa(Isa::Avx2).ok() else {
        return ptx_sim::say_skipped("the processor has no AVX2");
    };
    let routing = Case::of(DType::F16, q, k, v).method(Method::auto(BUDGET)).run(&cpu).routing;
    assert!(routing.density() < 1.0 || routing.precisions() == [Precision::Int8]);
}
