//! Products in 8 bits, against dense attention. `properties` holds them to their twin under every method.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{diffusion, samples};
use crate::hard::{bases, error_of, hard_inputs};
use crate::harness::*;

on_every_device!(
    hard_inputs_stay_within_three_percent,
    constant_values_come_back,
    zeros_give_zeros,
    shifting_keys_and_scaling_values_change_only_rounding,
    the_units_of_the_inputs_do_not_change_the_error,
    every_tail_follows_each_items_own_length,
    nothing_in_padding_or_a_dropped_block_matters,
    shards_of_keys_merge,
    a_query_or_key_that_is_not_finite_shows,
);

fn int8() -> Method {
    Method::dense().with_precision(Precision::Int8)
}

fn hard_inputs_stay_within_three_percent(device: &impl TestDevice) {
    for (base, case) in bases(333) {
        for (name, case) in hard_inputs(&case) {
            let (error, _) = error_of(&case, int8(), device);
            assert!(error <= 0.03, "{name} in {base} on {}: {error}", device.name());
        }
    }
}

fn keeps_its_limit(cases: impl Iterator<Item = (&'static str, Case)>, limit: f64) {
    let logarithms = Vec::from_iter(cases.map(|(_, case)| error_of(&case, int8(), &Cpu::new()).0.ln()));
    let mean = (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp();
    assert!((limit / 4.0..=limit).contains(&mean), "{mean}");
}

#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn int8_keeps_its_limit_on_samples() {
    keeps_its_limit(samples(), 0.004);
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn int8_keeps_its_limit_on_outside_data() {
    keeps_its_limit(diffusion(), 0.007);
}

fn constant_values_come_back(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 70, 40]).with_keys(1500), device.dtype(), 1);
    let case = Case { v: map(&case.v, |[.., c], _| c as f64 / 32.0 - 0.5), ..case };
    assert_close(&case.method(int8()).run(device).o, &gather(&case.v, &[0; 70]), device.rounding());
}

fn zeros_give_zeros(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 130, 24]), device.dtype(), 2);
    let zeros = map(&case.q, |_, _| 0.0);
    for method in [Method::dense(), Method::cluster(0.4)].map(|method| method.with_precision(Precision::Int8))
    {
        assert_eq!(Case { v: zeros.clone(), ..case.method(method.clone()) }.verify(device).o, zeros);
        Case { q: zeros.clone(), ..case.method(method.clone()) }.verify(device);
        Case { k: zeros.clone(), ..case.method(method) }.verify(device);
    }
}

fn shifting_keys_and_scaling_values_change_only_rounding(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 200, 32]), device.dtype(), 3).method(int8());
    // On this grid the shift is exact in f16 too.
    let case = Case { k: map(&case.k, |_, key| (key * 16.0).round() / 16.0), ..case };
    let factor = |channel: usize| [1.0 / 64.0, 1.0, 256.0][channel % 3];
    let changed = Case {
        k: map(&case.k, |[.., c], key| key + 2.0 * c as f64),
        v: map(&case.v, |[.., c], value| value * factor(c)),
        ..case.clone()
    };
    assert_close(&map(&changed.run(device).o, |[.., c], o| o / factor(c)), &case.run(device).o, 0.02);
}

/// No constant in the choice of centres, gains and floors may assume numbers near 1.
fn the_units_of_the_inputs_do_not_change_the_error(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 64, 40]).with_keys(200), DType::BF16, 8);
    let uneven = |x, factor: f64| map(x, |[.., c], value| if c % 8 == 3 { factor * value } else { value });
    let (q, k, v) = (uneven(&case.q, 0.02), uneven(&case.k, 50.0), uneven(&case.v, 50.0));
    let error_in = |unit: f64| {
        let [q, k, v] = [&q, &k, &v].map(|x| map(x, |_, value| unit * value));
        let case =
            Case::of(case.dtype, q, k, v).with(|attention| attention.scale((0.15 / unit / unit) as f32));
        error_of(&case, int8(), device).0
    };
    let usual = error_in(1.0);
    for unit in [2f64.powi(-20), 2f64.powi(20)] {
        let error = error_in(unit);
        assert!((error / usual - 1.0).abs() < 0.1, "{error} in units of {unit}, and otherwise {usual}");
    }
}

fn every_tail_follows_each_items_own_length(device: &impl TestDevice) {
    let shape = Shape::new([2, 4, 9, 16]).with_keys(400).with_kv_heads(2);
    for (lengths, tail) in
        [([400, 150], Tail::Zeroth), ([150, 400], Tail::Hybrid), ([130, 390], Tail::Tilted)]
    {
        let case = Case::new(shape, device.dtype(), 9).with(|attention| attention.key_lengths(&lengths));
        let method = Method::mask().with_tail(tail).with_tail_group(16).with_precision(Precision::Int8);
        case.masked(method, |_, column| column == 1).verify(device);
    }
}

/// The longer mask has several words in a row, each with other bits.
fn nothing_in_padding_or_a_dropped_block_matters(device: &impl TestDevice) {
    let method = Method::mask().with_precision(Precision::Int8);
    for (blocks, kept) in [(10, [0, 1, 9]), (70, [3, 40, 69])] {
        let length = blocks * 64 - 40;
        let case = Case::new(Shape::new([1, 1, 100, 16]).with_keys(blocks * 64), device.dtype(), 4)
            .with(|attention| attention.key_lengths(&[length]))
            .masked(method.clone(), |row, column| column == kept[2] || column == kept[row]);
        let clean = case.verify(device);
        for garbage in [f64::NAN, f64::INFINITY, 6e4] {
            let is_seen = |token: usize| kept.contains(&(token / 64)) && token < length;
            let spoil = |x| map(x, |[_, _, t, _], value| if is_seen(t) { value } else { garbage });
            let spoilt = Case { k: spoil(&case.k), v: spoil(&case.v), ..case.clone() }.run(device);
            assert_eq!((spoilt.o, spoilt.lse), (clean.o.clone(), clean.lse.clone()));
        }
    }
}

/// Each shard is centred on its own mean key, which its log-sum-exp must put back.
fn shards_of_keys_merge(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 50, 32]).with_keys(300), device.dtype(), 5);
    let case = Case {
        k: map(&case.k, |[_, _, t, c], key| key + if (t < 100) == (c < 4) { 0.5 } else { 0.0 }),
        ..case
    };
    let [first, second] = [0..100, 100..300].map(|keys| {
        let keys = Vec::from_iter(keys);
        Case::of(case.dtype, case.q.clone(), gather(&case.k, &keys), gather(&case.v, &keys))
            .method(int8())
            .run(device)
    });
    let merged = Tensor::from_fn(case.q.shape(), |[_, _, t, c]| {
        let share = 1.0 / (1.0 + (second.lse.row(0, 0, t)[0] - first.lse.row(0, 0, t)[0]).exp());
        share * first.o.row(0, 0, t)[c] + (1.0 - share) * second.o.row(0, 0, t)[c]
    });
    let error = case.problem().dense().relative_l1(&merged);
    assert!(error < 0.025, "{error}");
}

fn a_query_or_key_that_is_not_finite_shows(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 70, 16]), device.dtype(), 6).method(int8());
    let spoil = |x| map(x, |index, value| if index == [0, 0, 9, 3] { f64::NAN } else { value });
    let spoilt_rows = |case: Case| {
        let o = case.run(device).o;
        Vec::from_iter((0..70).filter(|&row| o.row(0, 0, row)[3].is_nan()))
    };
    assert_eq!(spoilt_rows(Case { q: spoil(&case.q), ..case.clone() }), [9]);
    assert_eq!(spoilt_rows(Case { k: spoil(&case.k), ..case.clone() }).len(), 70);
    assert_eq!(spoilt_rows(Case { v: spoil(&case.v), ..case.clone() }).len(), 70);
}

#[test]
fn the_tolerance_refuses_six_bits_and_full_precision_refuses_eight() {
    let case = Case::new(Shape::new([1, 1, 200, 32]), DType::F32, 7);
    let outcome = case.method(int8()).verify(&Cpu::new());
    assert!(case.problem().dense().check(DType::F32, &outcome.o, None).is_err());
    let coarse = |x| map(x, |_, value| (value * 6.0).round() / 6.0);
    let o = Case { q: coarse(&case.q), k: coarse(&case.k), ..case.clone() }.run(&Cpu::new()).o;
    assert!(case.method(int8()).problem().dense().check(DType::F32, &o, None).is_err());
}
