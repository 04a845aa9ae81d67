use std::collections::HashMap;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device, Tensor};

/// The folder of cases, which `peers/check` writes before it runs these tests.
pub fn folder() -> PathBuf {
    std::env::var_os("DIT_DIFFUSERS_CASES").expect("run crates/diffusion/peers/check").into()
}

pub fn load(folder: &Path, name: &str) -> HashMap<String, Tensor> {
    candle_core::safetensors::load(folder.join(format!("{name}.safetensors")), &Device::Cpu).unwrap()
}

pub fn numbers(tensor: &Tensor) -> Vec<f64> {
    tensor.to_dtype(DType::F64).unwrap().flatten_all().unwrap().to_vec1().unwrap()
}

/// Checks the largest absolute difference.
#[track_caller]
pub fn assert_matches(name: &str, ours: &Tensor, theirs: &Tensor, tolerance: f64) {
    assert_eq!(ours.dims(), theirs.dims(), "{name}");
    let largest = |tensor: &Tensor| numbers(tensor).into_iter().map(f64::abs).max_by(f64::total_cmp).unwrap();
    let difference = largest(&(ours - theirs).unwrap());
    let size = largest(theirs);
    println!("{name}: differs by {difference:.1e} in values up to {size:.1}");
    assert!(size > 0.1 && difference <= tolerance, "{name} differs by {difference}");
}
