//! Padding anywhere among the keys. `properties` draws masks for every method.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    a_mask_is_as_good_as_removing_the_keys,
    masked_keys_cannot_affect_any_method,
    a_query_with_no_keys_gets_zeros,
    a_mask_of_the_wrong_shape_is_refused,
);

const PRECISIONS: &[Precision] = &[Precision::Full, Precision::Int8];

fn with_mask(case: &Case, keeps: impl Fn(usize, usize) -> bool) -> Case {
    let [batch, _, keys, _] = case.k.shape();
    Case {
        key_mask: Some(Tensor::from_fn([batch, 1, 1, keys], |[b, .., key]| keeps(b, key).into())),
        ..case.clone()
    }
}

fn a_mask_is_as_good_as_removing_the_keys(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 2, 90, 32]).with_keys(300), device.dtype(), 1);
    let kept = Vec::from_iter((0..300).filter(|key| !(20..170).contains(key) && key % 7 != 0));
    let masked = with_mask(&case, |_, key| kept.contains(&key)).run(device);
    let removed = Case::of(case.dtype, case.q.clone(), gather(&case.k, &kept), gather(&case.v, &kept));
    removed.problem().dense().check(case.dtype, &masked.o, Some(&masked.lse)).unwrap();
}

fn masked_keys_cannot_affect_any_method(device: &impl TestDevice) {
    let case = Case::new(Shape::new([2, 1, 80 + 256, 16]), device.dtype(), 2);
    let case = case.with(|attention| attention.text(80, 0).grid(Grid::new(1, 16, 16)));
    let keeps =
        |batch: usize, key: usize| !(9 + 30 * batch..80).contains(&key) && key % 50 != 49 && key / 64 != 3;
    let case = with_mask(&case, keeps);
    let prism = Method::preset("prism", 16, &MethodOptions::default()).unwrap();
    let methods = [
        Method::dense(),
        Method::pisa(0.3),
        Method::cluster(0.3),
        Method::dfsattn(0.5),
        prism,
        Method::npa(Windows::new(8, 8)),
    ];
    for (method, &precision) in
        methods.iter().flat_map(|method| PRECISIONS.iter().map(move |it| (method, it)))
    {
        let case = case.method(method.clone().with_precision(precision));
        let clean = case.verify(device);
        for garbage in [f64::NAN, 6e4] {
            let spoil = |x| map(x, |[b, _, key, _], value| if keeps(b, key) { value } else { garbage });
            let spoilt = Case { k: spoil(&case.k), v: spoil(&case.v), ..case.clone() }.run(device);
            assert!(spoilt.o == clean.o && spoilt.lse == clean.lse, "{garbage} under {method:?}");
        }
    }
}

fn a_query_with_no_keys_gets_zeros(device: &impl TestDevice) {
    let case = with_mask(&Case::new(Shape::new([2, 1, 200, 16]), device.dtype(), 3), |batch, _| batch == 1);
    for &precision in PRECISIONS {
        for method in [Method::dense(), Method::cluster(0.3)] {
            let outcome = case.method(method.with_precision(precision)).verify(device);
            assert_eq!(
                (outcome.o.row(0, 0, 7), outcome.lse.row(0, 0, 7)),
                (&[0.0; 16][..], &[f64::NEG_INFINITY][..])
            );
        }
    }
}

fn a_mask_of_the_wrong_shape_is_refused(device: &impl TestDevice) {
    let case = Case::new(Shape::new([2, 2, 20, 16]), device.dtype(), 4);
    for shape in [[1, 1, 1, 19], [3, 1, 1, 20], [1, 2, 1, 20], [1, 1, 20, 20]] {
        let case = Case { key_mask: Some(Tensor::from_fn(shape, |_| 1.0)), ..case.clone() };
        assert_refused(case.try_run(device), &["the key mask", "[2 or 1, 1, 1, 20]"]);
    }
}
