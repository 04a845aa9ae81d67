//! Making and reading files with the safetensors crate alone.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use dit_kernels_weights::{Dtype, OnCpu, Result, Summary};
use safetensors::SafeTensors;
use safetensors::tensor::TensorView;

pub type Tensors = BTreeMap<String, (Dtype, Vec<usize>, Vec<u8>)>;
pub type Metadata = HashMap<String, String>;

pub fn compress(input: &Path, output: &Path) -> Result<Summary> {
    dit_kernels_weights::compress(input, output, &mut OnCpu)
}

pub fn decompress(input: &Path, output: &Path) -> Result<Summary> {
    dit_kernels_weights::decompress(input, output, None, &mut OnCpu)
}

/// Bytes that depend only on their place: the pinned file is checked against them.
fn scrambled(len: usize, mask: &[u8]) -> Vec<u8> {
    let byte = |at: usize| {
        let mixed = (at as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        ((mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 56) as u8
    };
    (0..len).map(|at| byte(at) & if at % 61 == 0 { 0xFF } else { mask[at % mask.len()] }).collect()
}

/// Two tensors that shrink, `mlp.weight` with `len` elements among them, and one of every kind that does not.
pub fn model(len: usize) -> Tensors {
    let tensors = [
        ("mlp.weight", Dtype::F8_E4M3, vec![len], scrambled(len, &[0x9F])),
        ("norm.\"wéight\"", Dtype::BF16, vec![3, 167], scrambled(1002, &[0xFF, 0x81])),
        ("noise", Dtype::F8_E4M3, vec![100], scrambled(100, &[0xFF])),
        ("half", Dtype::F16, vec![2, 20], scrambled(80, &[0x01])),
        ("scale", Dtype::F32, vec![], scrambled(4, &[0xFF])),
        ("empty", Dtype::BF16, vec![0, 8], vec![]),
        ("empty too", Dtype::F8_E4M3, vec![0], vec![]),
    ];
    tensors.into_iter().map(|(name, dtype, shape, bytes)| (name.into(), (dtype, shape, bytes))).collect()
}

/// A tensor of each type that shrinks, with `len` elements whose mantissas are far from uniform.
pub fn model_of_version_2(len: usize) -> Tensors {
    let tensors = [
        ("e4m3", Dtype::F8_E4M3, scrambled(len, &[0x9B])),
        ("e5m2", Dtype::F8_E5M2, scrambled(len, &[0xB9])),
        ("bf16", Dtype::BF16, scrambled(2 * len, &[0xBF, 0x81])),
        ("f16", Dtype::F16, scrambled(2 * len, &[0xFF, 0x8C])),
    ];
    tensors.into_iter().map(|(name, dtype, bytes)| (name.into(), (dtype, vec![len], bytes))).collect()
}

pub fn metadata() -> Metadata {
    [("format".into(), "pt".into())].into()
}

pub fn save(path: &Path, tensors: &Tensors, metadata: Metadata) -> PathBuf {
    let views = tensors
        .iter()
        .map(|(name, (dtype, shape, bytes))| (name, TensorView::new(*dtype, shape.clone(), bytes).unwrap()));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, safetensors::serialize(views, Some(metadata)).unwrap()).unwrap();
    path.to_owned()
}

pub fn load(path: &Path) -> (Tensors, Metadata) {
    let bytes = fs::read(path).unwrap();
    let views = SafeTensors::deserialize(&bytes).unwrap().tensors().into_iter();
    let tensors =
        views.map(|(name, view)| (name, (view.dtype(), view.shape().to_vec(), view.data().to_vec())));
    (tensors.collect(), SafeTensors::read_metadata(&bytes).unwrap().1.metadata().clone().unwrap_or_default())
}

/// The contents of every file in `folder` by relative path, hidden ones included.
pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths =
        walkdir::WalkDir::new(folder).min_depth(1).into_iter().map(|entry| entry.unwrap().into_path());
    paths
        .map(|path| (path.strip_prefix(folder).unwrap().to_owned(), fs::read(&path).unwrap_or_default()))
        .collect()
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T>, expected: &str) {
    let error = result.map(drop).expect_err(expected).to_string();
    assert!(error.contains(expected), "{error:?} lacks {expected:?}");
}
