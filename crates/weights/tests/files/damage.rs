//! Files that have been cut, altered or forged.

use std::fs;
use std::path::PathBuf;

use dit_kernels_weights::{Result, Summary};
use tempfile::{TempDir, tempdir};

use crate::harness::*;

struct Files {
    folder: TempDir,
    plain: PathBuf,
    packed: PathBuf,
}

impl Files {
    fn new() -> Self {
        Self::of(&model(801))
    }

    fn of(tensors: &Tensors) -> Self {
        let folder = tempdir().unwrap();
        let (plain, packed) = (folder.path().join("plain"), folder.path().join("packed"));
        compress(&save(&plain, tensors, metadata()), &packed).unwrap();
        Self { folder, plain, packed }
    }

    /// Restores the compressed file as it is now, and checks that nothing but the original can come of it.
    fn restore(&self) -> Result<Summary> {
        let restored = self.folder.path().join("restored");
        let result = decompress(&self.packed, &restored);
        if result.is_ok() {
            assert_eq!(fs::read(&restored).unwrap(), fs::read(&self.plain).unwrap());
            fs::remove_file(restored).unwrap();
        }
        assert_eq!(fs::read_dir(self.folder.path()).unwrap().count(), 2);
        result
    }

    fn restore_from(&self, bytes: &[u8]) -> Result<Summary> {
        fs::write(&self.packed, bytes).unwrap();
        self.restore()
    }

    fn restore_edited(&self, edit: impl FnOnce(&mut Tensors, &mut Metadata)) -> Result<Summary> {
        let (mut tensors, mut metadata) = load(&self.packed);
        edit(&mut tensors, &mut metadata);
        save(&self.packed, &tensors, metadata);
        self.restore()
    }
}

#[test]
fn any_changed_bit_or_length_is_noticed() {
    assert_damage_is_noticed(&Files::new());
}

#[test]
fn any_changed_bit_or_length_is_noticed_in_version_2() {
    let mut tensors = model_of_version_2(1201);
    tensors.retain(|name, _| name == "e5m2");
    let files = Files::of(&tensors);
    assert_eq!(load(&files.packed).1["ditk.format_version"], "2");
    assert_damage_is_noticed(&files);

    let relabelled = Files::of(&tensors).restore_edited(|_, metadata| {
        metadata.insert("ditk.format_version".into(), "1".into());
    });
    assert_fails(relabelled, "it needs format version 2, but the file has version 1");
}

fn assert_damage_is_noticed(files: &Files) {
    let intact = fs::read(&files.packed).unwrap();
    let data_start = 8 + u64::from_le_bytes(intact[..8].try_into().unwrap()) as usize;
    for at in 0..intact.len() {
        let mut bytes = intact.clone();
        bytes[at] ^= 1 << (at % 8);
        let [flipped, cut] = [&bytes, &intact[..at]].map(|bytes| files.restore_from(bytes));
        // `restore` has checked that a change in the header, if it passes, makes no difference.
        if at >= data_start {
            assert_fails(flipped, ": tensor \"");
            assert_fails(cut, "\": the file is truncated");
        } else {
            assert_fails(cut, "truncated, or not a safetensors file");
        }
    }
    assert_fails(files.restore_from(&[&intact[..], &[0]].concat()), "1 stray bytes");
}

#[test]
fn each_edit_is_named() {
    type Edit = fn(&mut Tensors, &mut Metadata);
    let cases: [(Edit, &str); 7] = [
        (|_, metadata| drop(metadata.insert("ditk.format_version".into(), "3".into())), "format version 3"),
        (|_, metadata| drop(metadata.remove("ditk.format_version")), "ditk.format_version is missing"),
        (|_, metadata| metadata.get_mut("ditk.tensor_crc32").unwrap().clear(), "it has no checksum"),
        (|tensors, _| tensors.get_mut("mlp.weight").unwrap().2[300] ^= 1, "\"mlp.weight\": damaged data"),
        (|tensors, _| drop(tensors.remove("scale")), "\"scale\": it is missing"),
        (|tensors, _| tensors.get_mut("half").unwrap().1 = vec![20, 2], "\"half\": its type or shape"),
        (
            |tensors, _| drop(tensors.insert("more".into(), tensors["half"].clone())),
            "\"more\": the original has no",
        ),
    ];
    for (edit, expected) in cases {
        assert_fails(Files::new().restore_edited(edit), expected);
    }
    // Saving it again with another writer reorders the tensors, which does no harm.
    Files::new().restore_edited(|_, _| ()).unwrap();
}

#[test]
fn forged_sizes_are_not_allocated() {
    const PETABYTE: u64 = 1 << 50;
    let header = format!(
        r#"{{"mlp.weight":{{"dtype":"F8_E4M3","shape":[{PETABYTE}],"data_offsets":[0,{PETABYTE}]}}}}"#
    );
    let with_length = |length: u64| [&length.to_le_bytes(), header.as_bytes()].concat();
    assert_fails(Files::new().restore_from(&with_length(PETABYTE)), "its header claims");
    assert_fails(Files::new().restore_from(&with_length(header.len() as u64)), "the file is truncated");

    let with_true_checksums = Files::new().restore_edited(|tensors, metadata| {
        tensors.retain(|name, _| name == "mlp.weight");
        let checksum = |bytes: &[u8]| format!("{:08x}", crc32fast::hash(bytes));
        metadata.insert("ditk.tensor_crc32".into(), checksum(&tensors["mlp.weight"].2));
        metadata.insert("ditk.original_header_crc32".into(), checksum(header.as_bytes()));
        metadata.insert("ditk.original_header".into(), header.clone());
    });
    assert_fails(with_true_checksums, "it decodes to 801 bytes");
}

#[test]
fn the_wrong_kind_of_input_is_named() {
    let Files { folder, plain, packed } = Files::new();
    let out = folder.path().join("out");
    assert_fails(compress(&packed, &out), "compressed already");
    assert_fails(decompress(&plain, &out), "not compressed by ditk");
    assert_fails(compress(folder.path(), &out), "no .safetensors file");
    assert_fails(decompress(&folder.path().join("absent"), &out), "cannot read");
}
