//! JSON files. A byte-order mark and unknown keys are ignored.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::folder::Folder;
use crate::error::{Error, Result, require};

/// Far beyond any real model, and small enough that products of three sizes cannot overflow.
const MAX_SIZE: usize = 1 << 20;

/// Parses and validates a file, and names it in every error.
pub(crate) fn read<T: DeserializeOwned>(
    folder: &Folder,
    name: &str,
    validate: impl FnOnce(&T) -> Result<()>,
) -> Result<T> {
    let path = folder.path(name);
    let text = folder.text(name)?;
    let value = serde_json::from_str(&text).map_err(|error| Error::file(&path, error))?;
    validate(&value).map_err(|error| Error::file(&path, error))?;
    Ok(value)
}

/// As [`read`], for a file that must not describe another class than `class`.
pub(crate) fn of_class<T: DeserializeOwned>(
    folder: &Folder,
    name: &str,
    class: &str,
    validate: impl FnOnce(&T) -> Result<()>,
) -> Result<T> {
    #[derive(Deserialize)]
    struct Declared {
        #[serde(rename = "_class_name")]
        class: Option<String>,
    }
    read(folder, name, |declared: &Declared| {
        let found = declared.class.as_deref().unwrap_or(class);
        require(found == class, "the architecture", found, class)
    })?;
    read(folder, name, validate)
}

pub(crate) fn require_size(name: &str, size: usize) -> Result<()> {
    require((1..=MAX_SIZE).contains(&size), name, size, format_args!("1 to {MAX_SIZE}"))
}
