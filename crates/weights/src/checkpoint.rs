//! A model's tensors by name, however they are stored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use dit_kernels::ecf8::{Compressed, Decoder, PublishedUnit, WeightStore};

use crate::container::{Shard, Stored};
use crate::error::{Error, Result};
use crate::folder::Listing;
use crate::header::TensorInfo;
use crate::index::Index;
use crate::published::{Arrays, Published, is_unit_array};

/// A safetensors file or a folder of shards: ordinary, written by [`compress`](crate::compress), or published by
/// the authors of ECF8 or DFloat11.
///
/// Opening reads the headers. A tensor's data is read and checked when it is asked for.
#[derive(Debug)]
pub struct Checkpoint {
    shards: Shards,
    published: Option<Published>,
    tensors: BTreeMap<String, Entry>,
    /// The unit read last, whose other matrices are usually wanted next.
    last_unit: Mutex<Option<(String, Arc<PublishedUnit>)>>,
}

#[derive(Debug)]
struct Entry {
    info: TensorInfo,
    /// For a matrix of a published unit, that unit and which of its elements.
    part_of: Option<(String, Range<usize>)>,
}

impl Checkpoint {
    /// Opens a safetensors file, an `index.json` with its shards, or the model that lies directly in a folder.
    ///
    /// A folder's index decides its shards, and a missing one is an error. With no index they are all its
    /// `.safetensors` files but variants and LoRAs.
    /// In a published folder, a file that holds decoded copies of the compressed matrices is passed over.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let shards = Shards::new(path, open_shards(path)?);
        let published = shards.published_settings()?;
        let unit_of =
            |name: &str, shards: &Shards| Some(published.as_ref()?.unit_of(name, shards)?.to_owned());

        let mut tensors = BTreeMap::new();
        let mut add = |entry: Entry| match tensors.insert(entry.info.name.clone(), entry) {
            Some(twin) => Err(Error::tensor(path, &twin.info.name, "two tensors have this name")),
            None => Ok(()),
        };
        let mut matrices = BTreeSet::new();
        if let Some(published) = &published {
            for unit in
                shards.places.keys().filter_map(|name| unit_of(name, &shards)).collect::<BTreeSet<_>>()
            {
                for (info, elements) in published.matrices(&unit, &shards)? {
                    matrices.insert(info.name.clone());
                    add(Entry { info, part_of: Some((unit.clone(), elements)) })?;
                }
            }
        }
        let is_copy = |shard: &Shard| {
            !shard.has_tensor(is_unit_array) && shard.has_tensor(|name| matrices.contains(name))
        };
        let shards = Shards::new(path, shards.all.into_iter().filter(|shard| !is_copy(shard)).collect());
        shards.refuse_twins()?;
        for info in shards.all.iter().flat_map(|shard| &shard.header().tensors) {
            if unit_of(&info.name, &shards).is_none() {
                add(Entry { info: info.clone(), part_of: None })?;
            }
        }
        Ok(Self { shards, published, tensors, last_unit: Mutex::new(None) })
    }

    /// Every tensor as it is when decoded, sorted by name. The authors' formats keep no shapes, so their
    /// matrices are flat until [`Self::take_shapes`] is called.
    pub fn tensors(&self) -> impl Iterator<Item = &TensorInfo> {
        self.tensors.values().map(|entry| &entry.info)
    }

    /// The type and shape of one tensor.
    pub fn info(&self, name: &str) -> Result<&TensorInfo> {
        self.entry(name).map(|entry| &entry.info)
    }

    /// The metadata of the original files.
    pub fn metadata(&self) -> BTreeMap<String, String> {
        self.shards.all.iter().flat_map(|shard| shard.header().metadata.clone()).collect()
    }

    /// Gives each matrix of a published unit the shape of its namesake in `model`, whatever type that has.
    pub fn take_shapes(&mut self, model: &Self) -> Result<()> {
        for Entry { info, part_of } in self.tensors.values_mut() {
            let Some((_, elements)) = part_of else { continue };
            let shape = &model.info(&info.name)?.shape;
            if shape.iter().product::<usize>() != elements.len() {
                let reason = format_args!("it has shape {shape:?}, expected {} elements", elements.len());
                return Err(Error::tensor(&model.shards.path, &info.name, reason));
            }
            info.shape.clone_from(shape);
        }
        Ok(())
    }

    /// The bytes of any tensor, decoded on the CPU if it is compressed.
    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.read_stored(name)?.into_plain(self.path(), name)
    }

    /// Whether the tensor is stored compressed.
    pub fn is_compressed(&self, name: &str) -> Result<bool> {
        if self.entry(name)?.part_of.is_some() {
            return Ok(true);
        }
        self.shards.locate(name).map(|(shard, index)| shard.holds_compressed(index))
    }

    /// A tensor still compressed, or `None` if it is stored as it is.
    pub fn read_compressed(&self, name: &str) -> Result<Option<Compressed>> {
        if !self.is_compressed(name)? {
            return Ok(None);
        }
        Ok(match self.read_stored(name)? {
            Stored::Compressed(tensor) => Some(tensor),
            Stored::Plain(_) => None,
        })
    }

    /// Puts every compressed tensor on `device`. [`Self::read`] gives the others.
    pub fn load<D: Decoder>(&self, device: &D) -> Result<WeightStore<D>> {
        let mut store = WeightStore::new(device)?;
        for name in self.tensors.keys() {
            if let Some(tensor) = self.read_compressed(name)? {
                store.insert(name, tensor).map_err(|cause| Error::tensor(self.path(), name, cause))?;
            }
        }
        *self.last_unit.lock().unwrap_or_else(PoisonError::into_inner) = None;
        Ok(store)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.shards.path
    }

    /// The tensors whose names start with `prefix`.
    pub(crate) fn tensors_under<'a>(&'a self, prefix: &str) -> impl Iterator<Item = &'a TensorInfo> {
        let from = self.tensors.range(prefix.to_owned()..);
        from.map(|(_, entry)| &entry.info).take_while(move |info| info.name.starts_with(prefix))
    }

    /// The files that hold its tensors.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        self.shards.all.iter().map(Shard::path)
    }

    pub(crate) fn read_stored(&self, name: &str) -> Result<Stored> {
        let (Some((unit, elements)), Some(published)) = (&self.entry(name)?.part_of, &self.published) else {
            let (shard, index) = self.shards.locate(name)?;
            return shard.read(index);
        };
        // The lock is not held while a unit is checked: a thread that waits on rayon may come here again.
        let last_unit = || self.last_unit.lock().unwrap_or_else(PoisonError::into_inner);
        let cached = last_unit().take().filter(|(cached, _)| cached == unit).map(|(_, parsed)| parsed);
        let parsed = cached.map_or_else(|| published.read_unit(unit, &self.shards).map(Arc::new), Ok)?;
        *last_unit() = Some((unit.clone(), parsed.clone()));
        let matrix =
            parsed.matrix(elements.clone()).map_err(|cause| Error::tensor(self.path(), name, cause))?;
        Ok(Stored::Compressed(matrix))
    }

    fn entry(&self, name: &str) -> Result<&Entry> {
        self.tensors.get(name).ok_or_else(|| Error::tensor(self.path(), name, MISSING))
    }
}

fn open_shards(path: &Path) -> Result<Vec<Shard>> {
    if path.is_dir() {
        return Listing::new(path, 1)?.open_model();
    }
    match Index::has_its_name(path).then(|| Index::read(path)).transpose()?.flatten() {
        Some(index) => index.open_shards(),
        None => Ok(vec![Shard::open(path)?]),
    }
}

const MISSING: &str = "there is no such tensor";

/// The files of a checkpoint, and which holds what.
#[derive(Debug)]
struct Shards {
    path: PathBuf,
    all: Vec<Shard>,
    /// The number of the shard, and that of the tensor in it.
    places: BTreeMap<String, (usize, usize)>,
}

impl Shards {
    fn new(path: &Path, all: Vec<Shard>) -> Self {
        let mut places = BTreeMap::new();
        for (number, shard) in all.iter().enumerate() {
            let tensors = shard.header().tensors.iter().enumerate();
            places.extend(tensors.map(|(index, tensor)| (tensor.name.clone(), (number, index))));
        }
        Self { path: path.to_owned(), all, places }
    }

    /// Fails if two files hold a tensor of the same name.
    fn refuse_twins(&self) -> Result<()> {
        for shard in &self.all {
            for TensorInfo { name, .. } in &shard.header().tensors {
                let other = self.locate(name)?.0.path();
                if other != shard.path() {
                    return Err(Error::tensor(
                        shard.path(),
                        name,
                        format_args!("{} holds it too", other.display()),
                    ));
                }
            }
        }
        Ok(())
    }

    /// The settings beside the files, if those hold the authors' units.
    fn published_settings(&self) -> Result<Option<Published>> {
        let Some(array) = self.places.keys().find(|name| is_unit_array(name)) else { return Ok(None) };
        let reason = if !self.path.is_dir() {
            "it belongs to an ECF8 or DFloat11 checkpoint; name the folder, which has the settings"
        } else if let Some(published) = Published::detect(&self.path)? {
            return Ok(Some(published));
        } else {
            "it needs dfloat_config.json, or a config.json with dfloat_config or dfloat11_config"
        };
        Err(Error::tensor(&self.path, array, reason))
    }

    fn locate(&self, name: &str) -> Result<(&Shard, usize)> {
        let &(shard, index) =
            self.places.get(name).ok_or_else(|| Error::tensor(&self.path, name, MISSING))?;
        Ok((&self.all[shard], index))
    }
}

impl Arrays for Shards {
    fn describe(&self, name: &str) -> Option<&TensorInfo> {
        self.locate(name).ok().map(|(shard, index)| &shard.header().tensors[index])
    }

    fn bytes(&self, name: &str) -> Result<Vec<u8>> {
        let (shard, index) = self.locate(name)?;
        shard.read(index)?.into_plain(shard.path(), name)
    }
}
