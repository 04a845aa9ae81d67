//! Nothing that exists is lost, and nothing partial is left.

use std::fs;
use std::io::Write;

use dit_kernels_weights::{Coder, OutputFile};
use tempfile::tempdir;

use crate::harness::*;

#[test]
fn an_older_file_stays_until_the_commit() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("out");
    fs::write(&path, "old").unwrap();
    let permissions = path.metadata().unwrap().permissions();
    for commit in [false, true] {
        let mut out = OutputFile::create(&path, &[]).unwrap();
        out.write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        if commit {
            out.commit().unwrap();
        }
    }
    assert_eq!(contents(folder.path()), [("out".into(), b"new".into())].into());
    assert_eq!(path.metadata().unwrap().permissions(), permissions);
}

#[test]
fn neither_the_input_nor_a_folder_in_use_is_overwritten() {
    let root = tempdir().unwrap();
    let folder = root.path().join("model");
    let file = save(&folder.join("model.safetensors"), &model(801), metadata());
    let link = root.path().join("link");
    fs::hard_link(&file, &link).unwrap();
    let before = contents(root.path());

    for output in [&file, &link, &folder.join("../model/model.safetensors")] {
        assert_fails(compress(&file, output), "would overwrite the input");
    }
    assert_fails(compress(&folder, &folder), "would overwrite the input");
    assert_fails(compress(&folder, root.path()), "is not an empty folder");
    assert_fails(compress(&folder, &file), "is not an empty folder");
    assert_fails(compress(&file, &folder), "is not a regular file");
    assert_fails(compress(&file, &folder.join("absent/out")), "cannot create");
    assert!(contents(root.path()) == before);
}

#[test]
fn a_damaged_last_shard_leaves_no_folder() {
    let root = tempdir().unwrap();
    let [plain, packed] = ["plain", "packed"].map(|name| root.path().join(name));
    for name in ["a.safetensors", "b.safetensors"] {
        save(&plain.join(name), &model(801), metadata());
    }
    compress(&plain, &packed).unwrap();
    assert_eq!(packed.metadata().unwrap().permissions(), plain.metadata().unwrap().permissions());
    let mut bytes = fs::read(packed.join("b.safetensors")).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(packed.join("b.safetensors"), bytes).unwrap();

    let before = contents(root.path());
    assert_fails(decompress(&packed, &root.path().join("restored")), "b.safetensors: tensor");
    assert!(contents(root.path()) == before);
}

#[test]
fn cancelling_at_any_point_leaves_nothing() {
    /// Lets that many questions pass.
    struct Impatient(i32);
    impl Coder for Impatient {
        fn is_cancelled(&mut self) -> bool {
            self.0 -= 1;
            self.0 < 0
        }
    }
    let root = tempdir().unwrap();
    let [plain, packed] = ["plain", "packed"].map(|name| root.path().join(name));
    let file = save(&plain.join("model.safetensors"), &model(801), metadata());
    fs::write(plain.join("config.json"), "{}").unwrap();
    let before = contents(root.path());
    // One question for each tensor and copy, and one before the output appears.
    for (input, questions) in [(&file, 8), (&plain, 9)] {
        for passed in 0..questions {
            assert_fails(dit_kernels_weights::compress(input, &packed, &mut Impatient(passed)), "cancelled");
            assert!(contents(root.path()) == before);
        }
    }
}
