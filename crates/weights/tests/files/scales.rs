//! The scales of FP8 weights.

use dit_kernels_weights::{Checkpoint, Dtype, Result};
use tempfile::tempdir;

use crate::harness::*;

/// The scale that is found for `to_q.weight` among `others`.
fn scale(dtype: Dtype, others: &[&str]) -> Result<Option<String>> {
    let folder = tempdir().unwrap();
    let mut tensors: Tensors =
        others.iter().map(|&name| (name.to_owned(), (Dtype::F32, vec![], vec![0; 4]))).collect();
    tensors.insert("to_q.weight".into(), (dtype, vec![0], vec![]));
    let checkpoint = Checkpoint::open(save(&folder.path().join("model"), &tensors, metadata()))?;
    Ok(checkpoint.scale("to_q.weight")?.map(|info| info.name.clone()))
}

#[test]
fn each_spelling_is_found() {
    for name in ["to_q.weight_scale", "to_q.scale_weight", "to_q.weight_scale_inv"] {
        let others = [name, "to_q.bias", "to_q.input_scale", "to_q.norm.scale", "to_qk.weight_scale"];
        assert_eq!(scale(Dtype::F8_E5M2, &others).unwrap().as_deref(), Some(name));
        assert_eq!(scale(Dtype::F8_E5M2, &others[1..]).unwrap(), None);
    }
}

#[test]
fn what_is_not_understood_is_named() {
    for name in ["to_q.weight_scale_2", "to_q.scale", "to_q.weight_zero_point"] {
        assert_fails(scale(Dtype::F8_E4M3, &[name]), &format!("{name:?}: it is not understood"));
    }
    assert_fails(scale(Dtype::F8_E4M3, &["to_q.weight_scale", "to_q.scale_weight"]), "already the scale");
    assert_eq!(scale(Dtype::BF16, &["to_q.scale"]).unwrap(), None);
}
