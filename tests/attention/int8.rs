//! Products in 8 bits, against dense attention. `properties` holds them to their twin under every method.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{DIFFUSION, VISION, capture};
use crate::hard::{bases, error_of, hard_inputs};
use crate::harness::*;

on_every_device!(
    hard_inputs_stay_within_three_percent,
    constant_values_come_back,
    zeros_give_zeros,
    shifting_keys_and_scaling_values_change_only_rounding,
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

#[test]
fn real_captures_stay_within_their_limits() {
    for (folder, names, limit) in [("qkv", VISION, 0.004), ("qkv-diffusion", DIFFUSION, 0.007)] {
        let cases = names.iter().map(|name| capture(&format!("../shared/data/{folder}/{name}.safetensors")));
        let Some(cases) = cases.collect::<Option<Vec<_>>>() else { continue };
        let logarithms = cases.iter().map(|case| error_of(case, int8(), &Cpu::new()).0.ln());
        let mean = (logarithms.sum::<f64>() / cases.len() as f64).exp();
        assert!((limit / 4.0..=limit).contains(&mean), "{folder}: {mean}");
    }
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

fn nothing_in_padding_or_a_dropped_block_matters(device: &impl TestDevice) {
    let method = Method::mask().with_precision(Precision::Int8);
    let case = Case::new(Shape::new([1, 1, 100, 16]).with_keys(640), device.dtype(), 4)
        .with(|attention| attention.key_lengths(&[600]))
        .masked(method, |row, column| column == 9 || column == row);
    let clean = case.verify(device);
    for garbage in [f64::NAN, f64::INFINITY, 6e4] {
        let spoil = |x| {
            map(x, |[_, _, t, _], value| if (128..576).contains(&t) || t >= 600 { garbage } else { value })
        };
        let spoilt = Case { k: spoil(&case.k), v: spoil(&case.v), ..case.clone() }.run(device);
        assert_eq!((spoilt.o, spoilt.lse), (clean.o.clone(), clean.lse.clone()));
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
