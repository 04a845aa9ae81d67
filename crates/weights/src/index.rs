//! The `index.json` that lists the shards of a model.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use serde::Deserialize;

use crate::container::Shard;
use crate::error::{Error, Result};
use crate::folder::file_name;
use crate::published::is_unit_array;
use crate::text::read_json;

/// Which file holds each tensor.
#[derive(Debug)]
pub(crate) struct Index {
    pub path: PathBuf,
    files: BTreeMap<String, PathBuf>,
}

impl Index {
    /// Such as `model.safetensors.index.json`, or its variant `model.safetensors.index.fp16.json`.
    pub fn has_its_name(path: &Path) -> bool {
        let name = file_name(path);
        let suffix = name.split_once(".safetensors.").map_or(&*name, |(_, suffix)| suffix);
        let is_marked = suffix.len() < name.len() && suffix.split('.').any(|part| part == "index");
        name == "index.json" || (is_marked && suffix.ends_with(".json"))
    }

    /// `None` for a bare `index.json` that is about something else.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Contents {
            weight_map: BTreeMap<String, String>,
        }
        if file_name(path) == "index.json"
            && read_json::<serde_json::Value>(path)?.is_some_and(|value| value.get("weight_map").is_none())
        {
            return Ok(None);
        }
        let missing = || Error::io("read", path)(std::io::ErrorKind::NotFound.into());
        let Contents { weight_map } = read_json(path)?.ok_or_else(missing)?;
        if weight_map.is_empty() {
            return Err(Error::input(path, "its weight_map lists no tensor"));
        }
        let locate = |(tensor, file): (String, String)| {
            let parts = Path::new(&file).components().filter(|part| *part != Component::CurDir);
            if !parts.clone().all(|part| matches!(part, Component::Normal(_))) {
                return Err(Error::tensor(path, &tensor, format_args!("{file:?} is outside the folder")));
            }
            Ok((tensor, path.with_file_name(parts.collect::<PathBuf>())))
        };
        let files = weight_map.into_iter().map(locate).collect::<Result<_>>()?;
        Ok(Some(Self { path: path.to_owned(), files }))
    }

    /// What the model's files are called: the part of the name before `.safetensors`.
    pub fn stem(&self) -> String {
        file_name(&self.path).split(".safetensors.").next().unwrap_or_default().to_owned()
    }

    pub fn is_variant(&self) -> bool {
        let stem = self.stem();
        stem != "index.json"
            && (stem.contains('.') || file_name(&self.path) != stem + ".safetensors.index.json")
    }

    /// Whether it describes a published ECF8 or DFloat11 checkpoint, and not the model which that was made from.
    pub fn lists_units(&self) -> bool {
        self.files.keys().any(|name| is_unit_array(name))
    }

    pub fn shards(&self) -> BTreeSet<&Path> {
        self.files.values().map(PathBuf::as_path).collect()
    }

    /// Opens the shards. Fails unless each is there, and holds the tensors that are listed for it.
    pub fn open_shards(&self) -> Result<Vec<Shard>> {
        let (paths, index) = (self.shards(), file_name(&self.path));
        if let Some(absent) = paths.iter().find(|path| !path.exists()) {
            return Err(Error::input(absent, format_args!("this shard is missing; {index} lists it")));
        }
        let shards = paths.into_iter().map(Shard::open).collect::<Result<Vec<_>>>()?;
        let held: BTreeSet<_> =
            shards.iter().flat_map(|shard| &shard.header().tensors).map(|tensor| &tensor.name).collect();
        match self.files.iter().find(|(name, _)| !held.contains(name)) {
            Some((name, file)) => {
                Err(Error::tensor(file, name, format_args!("it is missing; {index} lists it")))
            }
            None => Ok(shards),
        }
    }
}
