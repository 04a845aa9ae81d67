//! Inputs that are far from 1 in size, or far from 0 on average, against dense attention.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{cat, relative_l1};
use crate::harness::*;

on_every_device!(
    a_large_mean_key_costs_a_tail_no_accuracy,
    the_first_order_term_holds_at_any_size,
    the_largest_f16_values_stay_finite,
);

fn with_tails() -> [Method; 2] {
    [Method::cluster(0.125), Method::pisa(0.125)]
}

/// Against dense attention on the same rounded inputs.
fn error(case: &Case, device: &impl TestDevice) -> f64 {
    let [q, k, v] = [&case.q, &case.k, &case.v].map(|tensor| case.rounded(tensor));
    relative_l1(&case.run(device).o, &Case::of(DType::F32, q, k, v).run(&Cpu::new()).o)
}

/// Softmax ignores what all keys share, but bf16 has few bits left beside it.
fn a_large_mean_key_costs_a_tail_no_accuracy(device: &impl TestDevice) {
    let shift = |tensor: &Tensor, by| map(tensor, |[.., channel], x| if channel == 3 { x + by } else { x });
    let mut shifted = Case { dtype: DType::BF16, ..cat(768) };
    (shifted.q, shifted.k) = (shift(&shifted.q, 30.0), shifted.rounded(&shift(&shifted.k, 100.0)));
    let centred = Case { k: shift(&shifted.k, -100.0), ..shifted.clone() };
    for method in with_tails() {
        let (found, usual) =
            (error(&shifted.method(method.clone()), device), error(&centred.method(method), &Cpu::new()));
        assert!(found < 1.1 * usual, "{found}, but {usual} with the keys centred");
    }
}

/// The matrix is a product of keys and values, and so leaves f16's range long before they do.
fn the_first_order_term_holds_at_any_size(device: &impl TestDevice) {
    let scaled = |tensor: &Tensor, log2: i32| map(tensor, |_, x| x * 2f64.powi(log2));
    let mut case = Case::new(Shape::new([1, 1, 70, 32]).with_keys(400), DType::F16, 1);
    (case.q, case.v) = (scaled(&case.q, -1), case.k.clone());
    for tail in [Tail::Hybrid, Tail::Tilted] {
        let case = case.masked(Method::mask().with_tail(tail), |_, column| column == 2);
        let usual = case.run(device).o;
        for (keys, values) in [(8, 12), (-11, -10)] {
            let (q, k, v) = (scaled(&case.q, -keys), scaled(&case.k, keys), scaled(&case.v, values));
            let difference =
                relative_l1(&Case { q, k, v, ..case.clone() }.run(device).o, &scaled(&usual, values));
            assert!(difference < 2e-3, "{tail:?} is off by {difference} at sizes of 2^{keys} and 2^{values}");
        }
    }
}

fn the_largest_f16_values_stay_finite(device: &impl TestDevice) {
    let mut wide = cat(512);
    wide.v = map(&wide.v, |_, value| (value * 40_000.0).clamp(-65504.0, 65504.0));
    for method in with_tails() {
        let narrow = Case { v: map(&wide.v, |_, value| value / 1024.0), ..wide.method(method.clone()) };
        let (found, usual) = (error(&wide.method(method), device), error(&narrow, device));
        assert!(found < 1.02 * usual, "{found}, but {usual} with smaller values");
    }
    // Rounded weights sum to a little more than their total. Few rows also split their keys, and join the parts.
    for keys in [300, 1100] {
        let mut case = Case::new(Shape::new([1, 1, 64, 16]).with_keys(keys), DType::F16, 2);
        (case.q, case.v) =
            (map(&case.q, |_, q| 3.0 * q), map(&case.v, |[.., c], _| [65504.0, -65504.0][c % 2]));
        assert_close(&case.run(device).o, &gather(&case.v, &[0; 64]), 32.0);
    }
}
