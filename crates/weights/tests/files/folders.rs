//! Folders as downloads, caches and people leave them.

use std::fs;
use std::path::PathBuf;

use dit_kernels_weights::{Checkpoint, Dtype};
use tempfile::{TempDir, tempdir};

use crate::harness::*;

const SHARDS: [&str; 2] = ["model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors"];
const INDEX: &str = "model.safetensors.index.json";

struct Folder(TempDir);

impl Folder {
    fn empty() -> Self {
        Self(tempdir().unwrap())
    }

    /// The tensors `a` and `b`, with the value 1.
    fn sharded() -> Self {
        let folder = Self::empty();
        folder.save(SHARDS[0], &["a"], 1);
        folder.save(SHARDS[1], &["b"], 1);
        folder.write(INDEX, index(SHARDS));
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("pipeline/transformer").join(name)
    }

    fn save(&self, name: &str, tensors: &[&str], value: u8) {
        let tensor = |&name: &&str| (name.to_owned(), (Dtype::U8, vec![1], vec![value]));
        save(&self.path(name), &tensors.iter().map(tensor).collect(), metadata());
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    fn add_clutter(&self) {
        self.save("model.fp16.safetensors", &["a", "b"], 2);
        self.save("style.safetensors", &["a.lora_A.weight", "a.lora_B.weight", "a.alpha"], 2);
        for twin in [SHARDS[0], INDEX] {
            self.write(&format!("._{twin}"), b"\0\x05\x16\x07\0\x02\0\0");
        }
        #[cfg(unix)]
        for link in ["README.md", "pruned.safetensors"] {
            std::os::unix::fs::symlink("../../blobs/removed", self.path(link)).unwrap();
        }
    }

    /// Before and after compression.
    #[track_caller]
    fn assert_holds(&self, value: u8) {
        let [pipeline, packed, restored] =
            ["pipeline", "packed", "restored"].map(|name| self.0.path().join(name));
        compress(&pipeline, &packed).unwrap();
        decompress(&packed, &restored).unwrap();
        let mut expected = contents(&pipeline);
        expected.retain(|name, _| pipeline.join(name).exists());
        assert!(contents(&restored) == expected);
        for folder in [pipeline, packed] {
            let checkpoint = Checkpoint::open(folder.join("transformer")).unwrap();
            let found =
                checkpoint.tensors().map(|info| (&*info.name, checkpoint.read(&info.name).unwrap()[0]));
            assert_eq!(found.collect::<Vec<_>>(), [("a", value), ("b", value)]);
        }
    }

    #[track_caller]
    fn assert_refused(&self, expected: &str) {
        assert_fails(Checkpoint::open(self.path("")), expected);
        assert_fails(compress(&self.0.path().join("pipeline"), &self.0.path().join("packed")), expected);
        assert_eq!(fs::read_dir(self.0.path()).unwrap().count(), 1);
    }
}

fn index([a, b]: [&str; 2]) -> String {
    format!("{{\"metadata\": {{}},\r\n\"weight_map\": {{\"a\": \"{a}\", \"b\": \"{b}\"}}}}")
}

#[test]
fn the_index_decides() {
    let folder = Folder::sharded();
    folder.add_clutter();
    folder.save("other.safetensors", &["c"], 2);
    folder.write("model.bf16.safetensors", "a pointer to a file that was not downloaded");
    folder.write("model.safetensors.index.fp16.json", index(["model.fp16.safetensors", "absent"]));
    folder.assert_holds(1);
}

#[test]
fn with_no_index_variants_and_loras_are_left_out() {
    let folder = Folder::empty();
    folder.save("model.safetensors", &["a"], 1);
    folder.save("model.head.safetensors", &["b"], 1);
    folder.add_clutter();
    folder.assert_holds(1);
}

#[test]
fn a_variant_that_is_alone_is_the_model() {
    let variants = ["model.fp16-00001-of-00002.safetensors", "model.fp16-00002-of-00002.safetensors"];
    let add_variant = |folder: &Folder| {
        folder.save(variants[0], &["a"], 2);
        folder.save(variants[1], &["b"], 2);
        folder.write("model.safetensors.index.fp16.json", index(variants));
    };
    let folder = Folder::sharded();
    add_variant(&folder);
    let named = Checkpoint::open(folder.path("model.safetensors.index.fp16.json")).unwrap();
    assert_eq!(named.read("b").unwrap(), [2]);
    SHARDS.iter().for_each(|shard| folder.remove(shard));
    folder.assert_holds(2);

    let folder = Folder::empty();
    add_variant(&folder);
    folder.save("model.safetensors", &["a", "b"], 1);
    folder.assert_holds(1);
}

#[test]
fn a_missing_shard_or_tensor_is_named() {
    let missing = format!("{}: this shard is missing", SHARDS[1]);
    let folder = Folder::sharded();
    folder.add_clutter();
    folder.save(SHARDS[1], &["c"], 1);
    folder.assert_refused("tensor \"b\": it is missing");
    folder.remove(SHARDS[1]);
    folder.assert_refused(&missing);
    folder.remove(INDEX);
    folder.assert_refused(&missing);

    let folder = Folder::sharded();
    SHARDS.iter().for_each(|shard| folder.remove(shard));
    folder.assert_refused(&format!("{}: this shard is missing", SHARDS[0]));
    #[cfg(unix)]
    {
        folder.remove(INDEX);
        std::os::unix::fs::symlink("removed", folder.path("model.safetensors")).unwrap();
        folder.assert_refused("model.safetensors: this file is missing");
    }
}

#[test]
fn an_index_may_be_saved_by_any_editor() {
    let marked = format!("\u{feff}{}", index(SHARDS));
    for bytes in [marked.encode_utf16().flat_map(u16::to_le_bytes).collect(), marked.into_bytes()] {
        let folder = Folder::sharded();
        folder.write(INDEX, bytes);
        folder.assert_holds(1);
    }
}

#[test]
fn a_bad_index_is_named() {
    let folder = Folder::sharded();
    for (text, expected) in [
        ("{", "index.json: EOF"),
        ("{}", "missing field `weight_map`"),
        (r#"{"weight_map": {}}"#, "lists no tensor"),
        (&index([SHARDS[0], "../b.safetensors"]), "is outside the folder"),
    ] {
        folder.write(INDEX, text);
        folder.assert_refused(expected);
    }
    folder.remove(INDEX);
    ["high", "low"]
        .iter()
        .for_each(|stem| folder.write(&format!("{stem}.safetensors.index.json"), index(SHARDS)));
    assert_fails(Checkpoint::open(folder.path("")), "name the one to open");
}
