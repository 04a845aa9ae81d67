//! A bias for each key. `properties` draws biases for every method.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    a_bias_of_ln_2_is_as_good_as_repeating_the_key,
    a_huge_negative_bias_is_a_mask,
    what_all_keys_share_moves_only_the_log_sum_exp,
    auto_keeps_its_budget_where_the_bias_decides,
    any_float_will_do_and_nothing_else,
    a_bias_that_is_not_a_number_spoils_only_its_item,
);

fn with_bias(case: &Case, mut bias: impl FnMut(usize, usize) -> f64) -> Case {
    let [batch, _, keys, _] = case.k.shape();
    Case { key_bias: Some(Tensor::from_fn([batch, 1, 1, keys], |[b, .., key]| bias(b, key))), ..case.clone() }
}

fn methods() -> impl Iterator<Item = Method> {
    let methods = [Method::dense(), Method::pisa(0.3), Method::auto_at_density(0.3)];
    methods
        .into_iter()
        .flat_map(|method| [Precision::Full, Precision::Int8].map(|it| method.clone().with_precision(it)))
}

/// The keys take several stages on a GPU, and are split among blocks.
fn a_bias_of_ln_2_is_as_good_as_repeating_the_key(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 40, 32]).with_keys(4608), device.dtype(), 1);
    let tokens = Vec::from_iter((0..4608).chain((0..4608).step_by(3)));
    let repeated = Case::of(case.dtype, case.q.clone(), gather(&case.k, &tokens), gather(&case.v, &tokens));
    let biased = with_bias(&case, |_, key| if key % 3 == 0 { std::f64::consts::LN_2 } else { 0.0 });
    for precision in [Precision::Full, Precision::Int8] {
        let method = Method::dense().with_precision(precision);
        let outcome = biased.method(method.clone()).run(device);
        repeated.method(method).problem().dense().check(case.dtype, &outcome.o, Some(&outcome.lse)).unwrap();
    }
}

fn a_huge_negative_bias_is_a_mask(device: &impl TestDevice) {
    let case = Case::new(Shape::new([2, 1, 260, 16]), device.dtype(), 2);
    let keeps = |batch: usize, key: usize| key % 50 != 49 && key < 250 - 100 * batch;
    let mask = Tensor::from_fn([2, 1, 1, 260], |[b, .., key]| keeps(b, key).into());
    let spoil = |x| map(x, |[b, _, key, _], value| if keeps(b, key) { value } else { f64::NAN });
    let spoilt = Case { k: spoil(&case.k), v: spoil(&case.v), ..case.clone() };
    let paddings = [f64::NEG_INFINITY, f32::MIN.into(), -1e9, -65504.0, -9984.0];
    let biased =
        with_bias(&spoilt, |b, key| if keeps(b, key) { 0.0 } else { paddings[key % paddings.len()] });
    for method in methods() {
        let masked = Case { key_mask: Some(mask.clone()), ..case.method(method.clone()) }.run(device);
        let outcome = biased.method(method.clone()).run(device);
        assert!(outcome.o == masked.o && outcome.lse == masked.lse, "{method:?}");
    }
}

fn what_all_keys_share_moves_only_the_log_sum_exp(device: &impl TestDevice) {
    let case = Case::new(Shape::new([4, 1, 130, 16]), device.dtype(), 3);
    let shared = [-1e4, f32::MIN.into(), 1e9, f64::NEG_INFINITY];
    for method in methods() {
        let plain = with_bias(&case, |_, _| 0.0).method(method.clone()).run(device);
        let biased = with_bias(&case, |b, _| shared[b]).method(method).run(device);
        assert_eq!(biased.o, map(&plain.o, |[b, ..], value| if b == 3 { 0.0 } else { value }));
        assert_eq!(biased.lse, map(&plain.lse, |[b, ..], lse| f64::from(lse as f32 + shared[b] as f32)));
    }
}

/// Most keys are all but hidden, so a routing or a tail that ignored the bias would be far off.
fn auto_keeps_its_budget_where_the_bias_decides<D: TestDevice>(device: &D) {
    let mut random = Random(4);
    let [q, k, v] = [(); 3].map(|()| random.clustered([1, 1, D::SPARSE_TOKENS, 16], 192, 0.1));
    let case = Case::of(device.dtype(), q, k, v);
    let case = with_bias(&case, |_, key| random.normal() - if key / 96 % 3 == 0 { 0.0 } else { 8.0 });
    let outcome = case.method(Method::auto(0.02)).run(device);
    let (error, estimate) = (case.sampled_error(&outcome.o), outcome.routing.estimated_errors()[0]);
    let density = outcome.routing.density();
    assert!(error < 0.025 && density < 0.5, "{error} at a density of {density}");
    assert!((estimate - error).abs() < 0.3 * error + 1e-3, "estimated {estimate} for {error}");
}

fn run_with<B: Scalar, D: TestDevice>(device: &D, bias: &[B]) -> Result<Tensor> {
    let x = Random(5).tensor([1, 1, 4, 16]);
    let [x, mut o] = [(); 2].map(|()| Placed::<f16, D>::new(device, &x, Storage::CONTIGUOUS));
    let (plan, bias) =
        (Attention::new(Shape::new([1, 1, 4, 16])).plan(device)?, Buffer::from_slice(device, bias)?);
    let inputs =
        Inputs::new(x.view(), x.view(), x.view()).key_bias(bias.view(Layout::bhsd([1, 1, 1, bias.len()]))?);
    plan.run(inputs, o.view_mut(), &mut plan.workspace()?)?;
    Ok(o.read())
}

fn any_float_will_do_and_nothing_else(device: &impl TestDevice) {
    let bias = [0.5, -3.0, f32::NEG_INFINITY, 2.0];
    let expected = run_with(device, &bias).unwrap();
    assert_ne!(run_with(device, &[0.0f32; 4]).unwrap(), expected);
    assert_eq!(run_with(device, &bias.map(f16::from_f32)).unwrap(), expected);
    assert_eq!(run_with(device, &bias.map(bf16::from_f32)).unwrap(), expected);
    assert_refused(run_with(device, &[1u8; 4]), &["the key bias", "u8", "f32, f16 or bf16"]);
    assert_refused(run_with(device, &bias[1..]), &["the key bias", "[1, 1, 1, 4]"]);
}

fn a_bias_that_is_not_a_number_spoils_only_its_item(device: &impl TestDevice) {
    let case = Case::new(Shape::new([3, 1, 130, 16]), device.dtype(), 6);
    let case = with_bias(&case, |b, key| if key == 77 { [f64::NAN, f64::INFINITY, 1.0][b] } else { 0.0 });
    for method in methods() {
        let o = case.method(method.clone()).run(device).o;
        let is_as_expected = map(&o, |[b, ..], value| (value.is_nan() == (b < 2)).into());
        assert!(is_as_expected.values().iter().all(|&it| it == 1.0), "{method:?}");
    }
}
