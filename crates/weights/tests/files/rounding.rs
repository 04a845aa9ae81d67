//! Float32 is counted, and rounded only on request.

use dit_kernels_weights::{Coder, Dtype};
use tempfile::tempdir;

use crate::harness::*;

struct Rounds;

impl Coder for Rounds {
    fn rounds_float32(&self) -> bool {
        true
    }
}

#[test]
fn float32_is_rounded_to_nearest_even_apart_from_scales() {
    let folder = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| folder.path().join(name));
    let singles = [0x3F80_8000u32, 0x3F81_8000, 0xBF80_8001].map(u32::to_le_bytes).concat().repeat(333);
    let mut tensors = model(5001);
    tensors.insert("wide".into(), (Dtype::F32, vec![999], singles));
    tensors.insert("mlp.weight_scale".into(), (Dtype::F32, vec![], vec![1, 2, 3, 4]));
    tensors.insert("steps".into(), (Dtype::I32, vec![1], vec![5, 6, 7, 8]));
    tensors.remove("scale");
    save(&plain, &tensors, metadata());
    assert_eq!(compress(&plain, &packed).unwrap().float32_bytes, 4 * 999);
    assert_eq!(load(&packed).0["wide"], tensors["wide"]);

    assert_eq!(dit_kernels_weights::compress(&plain, &packed, &mut Rounds).unwrap().float32_bytes, 0);
    decompress(&packed, &restored).unwrap();
    let halves = [0x3F80u16, 0x3F82, 0xBF81].map(u16::to_le_bytes).concat().repeat(333);
    tensors.insert("wide".into(), (Dtype::BF16, vec![999], halves));
    assert_eq!(load(&restored), (tensors, metadata()));
}
