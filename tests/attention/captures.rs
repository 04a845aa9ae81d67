//! Real attention inputs, against figures from an independent implementation.

use std::path::Path;

use dit_kernels::reference::Tensor;
use dit_kernels::*;
use safetensors::SafeTensors;

use crate::harness::*;

pub const VISION: &[&str] =
    &["astronaut-l01", "astronaut-l05", "astronaut-l09", "cat-ragged-l02", "rope-l01"];
pub const DIFFUSION: &[&str] = &[
    "celeba32-t020-l1",
    "celeba32-t102-l0",
    "celeba32-t255-l2",
    "celeba32-t255-l4",
    "celeba32-t448-l3",
    "mnist-t255-l2",
];

/// Dense attention on an f16 capture, by its path from the repository, unless the file is absent.
pub fn capture(path: &str) -> Option<Case> {
    let Ok(bytes) = std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)) else {
        ptx_sim::say_skipped(format_args!("{path} is not there"));
        return None;
    };
    let file = SafeTensors::deserialize(&bytes).unwrap();
    let [q, k, v] = ["q", "k", "v"].map(|name| {
        let tensor = file.tensor(name).unwrap();
        let values: Vec<f16> = bytemuck::pod_collect_to_vec(tensor.data());
        Tensor::from_view(View::new(&values, Layout::bhsd(tensor.shape().try_into().unwrap())).unwrap())
    });
    Some(Case::of(DType::F16, q, k, v))
}

/// The first tokens of one head of the shipped capture.
pub fn cat(tokens: usize) -> Case {
    let Case { q, k, v, .. } = capture("data/cat.safetensors").unwrap();
    let [q, k, v] = [q, k, v].map(|x| Tensor::from_fn([1, 1, tokens, 64], |[.., t, c]| x.row(0, 0, t)[c]));
    Case::of(DType::F16, q, k, v)
}

pub fn relative_l1(found: &Tensor, dense: &Tensor) -> f64 {
    let error: f64 = found.values().iter().zip(dense.values()).map(|(a, b)| (a - b).abs()).sum();
    error / dense.values().iter().map(|value| value.abs()).sum::<f64>()
}

#[test]
fn pisa_has_the_errors_of_an_independent_implementation() {
    for (name, errors) in [
        ("astronaut-l01", [0.264, 0.075]),
        ("astronaut-l05", [0.377, 0.129]),
        ("astronaut-l09", [0.351, 0.187]),
        ("cat-ragged-l02", [0.190, 0.081]),
        ("rope-l01", [0.099, 0.029]),
    ] {
        let Some(case) = capture(&format!("../shared/data/qkv/{name}.safetensors")) else { continue };
        let dense = case.run(&Cpu::new()).o;
        for (density, expected) in [0.125, 0.5].into_iter().zip(errors) {
            let error = relative_l1(&case.method(Method::pisa(density)).run(&Cpu::new()).o, &dense);
            assert!((error - expected).abs() <= 0.003, "{name} at {density}: {error}, expected {expected}");
        }
    }
}
