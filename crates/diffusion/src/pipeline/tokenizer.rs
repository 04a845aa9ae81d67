//! Text as token numbers.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::files::config;
use crate::files::folder::Folder;

const WHOLE: &str = "tokenizer.json";
/// CLIP's pieces: its marks, English contractions, words, single digits, and runs of anything else.
const CLIP_PIECES: &str =
    r"<\|startoftext\|>|<\|endoftext\|>|'s|'t|'re|'ve|'m|'ll|'d|\p{L}+|\p{N}|[^\s\p{L}\p{N}]+";

pub(super) struct Tokenizer {
    inner: tokenizers::Tokenizer,
    path: PathBuf,
    /// The size of the encoder's table.
    vocabulary: usize,
}

impl Tokenizer {
    pub fn open(folder: &Folder, vocabulary: usize) -> Result<Self> {
        Self::parse(&folder.text(WHOLE)?, folder.path(WHOLE), vocabulary)
    }

    /// The published folders have only CLIP's vocabulary and merges.
    pub fn open_clip(folder: &Folder, vocabulary: usize, marks: [&str; 2]) -> Result<Self> {
        if folder.has(WHOLE) {
            return Self::open(folder, vocabulary);
        }
        let words = config::read(folder, "vocab.json", |_: &Value| Ok(()))?;
        let merges = folder.text("merges.txt")?;
        let merges: Vec<&str> =
            merges.lines().filter(|line| !line.is_empty() && !line.starts_with("#version")).collect();
        let added = marks.map(|mark| {
            json!({"id": words[mark].as_u64().unwrap_or(0), "content": mark, "special": true,
                   "single_word": false, "lstrip": false, "rstrip": false, "normalized": false})
        });
        let whole = json!({
            "added_tokens": added,
            "normalizer": {"type": "Sequence", "normalizers": [{"type": "NFC"}, {"type": "Lowercase"}]},
            "pre_tokenizer": {"type": "Sequence", "pretokenizers": [
                {"type": "Split", "pattern": {"Regex": CLIP_PIECES}, "behavior": "Removed", "invert": true},
                {"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true},
            ]},
            "model": {"type": "BPE", "vocab": words, "merges": merges, "unk_token": marks[1],
                      "end_of_word_suffix": "</w>"},
        });
        Self::parse(&whole.to_string(), folder.path(""), vocabulary)
    }

    fn parse(text: &str, path: PathBuf, vocabulary: usize) -> Result<Self> {
        let mut inner: tokenizers::Tokenizer = text.parse().map_err(|error| Error::file(&path, error))?;
        inner.with_padding(None).with_truncation(None).map_err(|error| Error::file(&path, error))?;
        Ok(Self { inner, path, vocabulary })
    }

    pub fn id(&self, token: &str) -> Result<u32> {
        let missing = || Error::file(&self.path, format_args!("the token {token} is missing"));
        self.known(self.inner.token_to_id(token).ok_or_else(missing)?)
    }

    /// The tokens of `text`, without marks for the start and the end.
    pub fn ids(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = self.inner.encode(text, false).map_err(|error| Error::file(&self.path, error))?;
        encoding.get_ids().iter().map(|&id| self.known(id)).collect()
    }

    fn known(&self, id: u32) -> Result<u32> {
        if id as usize >= self.vocabulary {
            let reason = format_args!("token {id} lies beyond the {} of its text encoder", self.vocabulary);
            return Err(Error::file(&self.path, reason));
        }
        Ok(id)
    }
}
