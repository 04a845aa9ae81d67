//! Compressed files and folders come back byte for byte.

use std::fs;
use std::path::Path;

use dit_kernels::Cpu;
use dit_kernels_weights::{Checkpoint, Coder, Dtype};
use tempfile::tempdir;

use crate::harness::*;

#[test]
fn a_file_stays_valid_safetensors_and_is_restored_exactly() {
    let folder = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| folder.path().join(name));
    // The larger one does not fit a batch.
    for len in [5001, 17_000_001] {
        let tensors = model(len);
        save(&plain, &tensors, metadata());
        let summary = compress(&plain, &packed).unwrap();
        assert_eq!((summary.tensors, summary.coded_tensors), (7, 2));
        assert_eq!(summary.output_bytes, packed.metadata().unwrap().len());

        for (name, stored) in load(&packed).0 {
            if name.starts_with("mlp") || name.starts_with("norm") {
                assert!(stored.0 == Dtype::U8 && stored.2.len() < tensors[&name].2.len());
            } else {
                assert_eq!(stored, tensors[&name]);
            }
        }
        assert_eq!(decompress(&packed, &restored).unwrap().input_bytes, summary.output_bytes);
        assert!(fs::read(&restored).unwrap() == fs::read(&plain).unwrap());
    }
}

#[test]
fn unusual_headers_are_kept() {
    let folder = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| folder.path().join(name));
    let spaced = r#"{ "w" : {"shape": [999], "dtype": "BF16", "data_offsets": [0, 1998]} } "#;
    for (header, data) in [("{}", 0), (spaced, 1998)] {
        let bytes = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &vec![0; data]].concat();
        fs::write(&plain, &bytes).unwrap();
        compress(&plain, &packed).unwrap();
        decompress(&packed, &restored).unwrap();
        assert_eq!(fs::read(&restored).unwrap(), bytes);
    }
}

#[test]
fn a_folder_keeps_its_shards_and_other_files() {
    let root = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| root.path().join(name));
    let mut first = model(50_000);
    let second = first.split_off("n");
    save(&plain.join("transformer/model-1.safetensors"), &first, metadata());
    save(&plain.join("transformer/model-2.safetensors"), &second, metadata());
    // More files than are held open at once.
    (0..250).for_each(|number| fs::write(plain.join(format!("{number}.json")), number.to_string()).unwrap());

    compress(&plain, &packed).unwrap();
    assert!(contents(&packed).keys().eq(contents(&plain).keys()));
    assert_holds_model(&packed.join("transformer"), 50_000);
    fs::create_dir(&restored).unwrap();
    decompress(&packed, &restored).unwrap();
    assert!(contents(&restored) == contents(&plain));
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 3);

    fs::copy(packed.join("transformer/model-1.safetensors"), packed.join("transformer/again.safetensors"))
        .unwrap();
    assert_fails(Checkpoint::open(packed.join("transformer")), "holds it too");
}

/// This file was written by the first release. It must never be regenerated.
#[test]
fn version_1_still_opens() {
    assert_holds_model(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/files/data/version-1.safetensors"),
        20_001,
    );
}

/// This file was written when version 2 was introduced. It must never be regenerated.
#[test]
fn version_2_still_opens() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/files/data/version-2.safetensors");
    let checkpoint = Checkpoint::open(path).unwrap();
    for (name, (dtype, _, bytes)) in model_of_version_2(12_001) {
        assert_eq!(checkpoint.info(&name).unwrap().dtype, dtype);
        assert_eq!(checkpoint.read_compressed(&name).unwrap().unwrap().version(), 2);
        assert!(checkpoint.read(&name).unwrap() == bytes);
    }
}

#[test]
fn a_file_has_the_first_version_that_describes_it_and_is_allowed() {
    struct UpTo(u32);
    impl Coder for UpTo {
        fn newest_version(&self) -> u32 {
            self.0
        }
    }
    let folder = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| folder.path().join(name));
    for (tensors, allowed, version, coded) in
        [(model(5001), 2, "1", 2), (model_of_version_2(999), 2, "2", 4), (model_of_version_2(999), 1, "1", 2)]
    {
        save(&plain, &tensors, metadata());
        let summary = dit_kernels_weights::compress(&plain, &packed, &mut UpTo(allowed)).unwrap();
        assert_eq!((&*load(&packed).1["ditk.format_version"], summary.coded_tensors), (version, coded));
        decompress(&packed, &restored).unwrap();
        assert!(fs::read(&restored).unwrap() == fs::read(&plain).unwrap());
    }
}

fn assert_holds_model(path: &Path, len: usize) {
    let (checkpoint, expected) = (Checkpoint::open(path).unwrap(), model(len));
    assert_eq!(checkpoint.metadata(), metadata().into_iter().collect());
    let read = |name: &str| checkpoint.read(name).unwrap();
    let found = checkpoint
        .tensors()
        .map(|info| (info.name.clone(), (info.dtype, info.shape.clone(), read(&info.name))));
    assert!(found.collect::<Tensors>() == expected);

    let mut store = checkpoint.load(&Cpu::new()).unwrap();
    assert_eq!(store.names().collect::<Vec<_>>(), ["mlp.weight", "norm.\"wéight\""]);
    assert!(store.decode("mlp.weight").unwrap().as_bytes() == expected["mlp.weight"].2);
    assert!(checkpoint.read_compressed("scale").unwrap().is_none());
    assert_fails(checkpoint.read("other"), "tensor \"other\": there is no such tensor");
}

#[test]
fn every_other_type_passes_through() {
    let folder = tempdir().unwrap();
    let [plain, packed, restored] = ["plain", "packed", "restored"].map(|name| folder.path().join(name));
    let types = [
        ("F8_E4M3FNUZ", 96),
        ("F8_E5M2FNUZ", 96),
        ("F8_E8M0", 96),
        ("F4", 192),
        ("F6_E2M3", 128),
        ("C64", 12),
    ];
    for (name, len) in types {
        let header = format!(r#"{{"w":{{"dtype":"{name}","shape":[{len}],"data_offsets":[0,96]}}}}"#);
        let bytes = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), &[7; 96]].concat();
        fs::write(&plain, &bytes).unwrap();
        compress(&plain, &packed).unwrap();
        let checkpoint = Checkpoint::open(&packed).unwrap();
        assert_eq!(checkpoint.info("w").unwrap().type_name(), name);
        assert_eq!(checkpoint.read("w").unwrap(), [7; 96]);
        decompress(&packed, &restored).unwrap();
        assert_eq!(fs::read(&restored).unwrap(), bytes);
    }
}
