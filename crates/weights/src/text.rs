//! Text files that people edit.

use std::io;
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// The text in `bytes` without its byte-order mark, if it is UTF-8, or UTF-16 as Windows PowerShell writes it.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

/// The contents of a JSON file, or `None` if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let bytes = match std::fs::read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(Error::io("read", path))?,
    };
    let text = decode_text(&bytes).ok_or_else(|| Error::input(path, "not UTF-8 or UTF-16 text"))?;
    serde_json::from_str(&text).map(Some).map_err(|cause| Error::input(path, cause))
}
