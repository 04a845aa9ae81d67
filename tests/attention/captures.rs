//! Real attention inputs, against figures from an independent implementation.

#[path = "../support/data.rs"]
mod data;

use std::path::Path;

use dit_kernels::reference::Tensor;
use dit_kernels::*;
use safetensors::SafeTensors;

use crate::harness::*;

/// The captures that benches/samples.py makes by default.
pub fn samples() -> impl Iterator<Item = (&'static str, Case)> {
    ["astronaut-l01", "astronaut-l05", "astronaut-l09", "cat-l02"]
        .into_iter()
        .map(|name| (name, sample(name)))
}

pub fn sample(name: &str) -> Case {
    capture(data::sample(name))
}

/// Outside data: captures of two vision models.
pub fn vision() -> impl Iterator<Item = (&'static str, Case)> {
    let names = ["astronaut-l01", "astronaut-l05", "astronaut-l09", "cat-ragged-l02", "rope-l01"];
    names.into_iter().map(|name| (name, outside("qkv", name)))
}

/// Outside data: captures of a small diffusion model.
pub fn diffusion() -> impl Iterator<Item = (&'static str, Case)> {
    let names = [
        "celeba32-t020-l1",
        "celeba32-t102-l0",
        "celeba32-t255-l2",
        "celeba32-t255-l4",
        "celeba32-t448-l3",
        "mnist-t255-l2",
    ];
    names.into_iter().map(|name| (name, outside("qkv-diffusion", name)))
}

pub fn outside(folder: &str, name: &str) -> Case {
    capture(data::outside(&format!("{folder}/{name}.safetensors")))
}

/// Dense attention on an f16 capture. A relative path starts at the repository.
pub fn capture(path: impl AsRef<Path>) -> Case {
    let bytes = std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap();
    let file = SafeTensors::deserialize(&bytes).unwrap();
    let [q, k, v] = ["q", "k", "v"].map(|name| {
        let tensor = file.tensor(name).unwrap();
        let values: Vec<f16> = bytemuck::pod_collect_to_vec(tensor.data());
        Tensor::from_view(View::new(&values, Layout::bhsd(tensor.shape().try_into().unwrap())).unwrap())
    });
    Case::of(DType::F16, q, k, v)
}

/// The first tokens of one head of the shipped capture.
pub fn cat(tokens: usize) -> Case {
    let Case { q, k, v, .. } = capture("data/cat.safetensors");
    let [q, k, v] = [q, k, v].map(|x| Tensor::from_fn([1, 1, tokens, 64], |[.., t, c]| x.row(0, 0, t)[c]));
    Case::of(DType::F16, q, k, v)
}

pub fn relative_l1(found: &Tensor, dense: &Tensor) -> f64 {
    let error: f64 = found.values().iter().zip(dense.values()).map(|(a, b)| (a - b).abs()).sum();
    error / dense.values().iter().map(|value| value.abs()).sum::<f64>()
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn pisa_has_the_errors_of_an_independent_implementation_on_outside_data() {
    for (name, errors) in [
        ("astronaut-l01", [0.264, 0.075]),
        ("astronaut-l05", [0.377, 0.129]),
        ("astronaut-l09", [0.351, 0.187]),
        ("cat-ragged-l02", [0.190, 0.081]),
        ("rope-l01", [0.099, 0.029]),
    ] {
        let case = outside("qkv", name);
        let dense = case.run(&Cpu::new()).o;
        for (density, expected) in [0.125, 0.5].into_iter().zip(errors) {
            let error = relative_l1(&case.method(Method::pisa(density)).run(&Cpu::new()).o, &dense);
            assert!((error - expected).abs() <= 0.003, "{name} at {density}: {error}, expected {expected}");
        }
    }
}
