//! A folder on disk, or one built into the program.

use std::path::{Path, PathBuf};

use dit_kernels_weights::decode_text;

use crate::error::{Error, Result};

/// Files by their paths within a folder.
pub(crate) type BuiltIn = &'static [(&'static str, &'static [u8])];

#[derive(Clone)]
pub(crate) struct Folder {
    root: PathBuf,
    built_in: Option<BuiltIn>,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        if !path.is_dir() {
            return Err(Error::file(path, if path.exists() { "not a folder" } else { "no such folder" }));
        }
        Ok(Self { root: path.to_owned(), built_in: None })
    }

    pub fn built_in(files: BuiltIn) -> Self {
        Self { root: PathBuf::new(), built_in: Some(files) }
    }

    pub fn child(&self, name: &str) -> Result<Self> {
        match self.built_in {
            Some(_) => Ok(Self { root: self.path(name), ..*self }),
            None => Self::open(&self.path(name)),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn has(&self, name: &str) -> bool {
        if self.built_in.is_some() { self.built_in_bytes(name).is_some() } else { self.path(name).is_file() }
    }

    pub fn built_in_bytes(&self, name: &str) -> Option<&'static [u8]> {
        self.built_in?.iter().find(|(path, _)| Path::new(path) == self.path(name)).map(|&(_, bytes)| bytes)
    }

    /// A text file, without its byte-order mark.
    pub fn text(&self, name: &str) -> Result<String> {
        let path = self.path(name);
        let bytes = match self.built_in_bytes(name) {
            Some(bytes) => bytes.to_vec(),
            None => std::fs::read(&path).map_err(|error| Error::file(&path, error))?,
        };
        decode_text(&bytes).ok_or_else(|| Error::file(&path, "not UTF-8 or UTF-16 text"))
    }
}
