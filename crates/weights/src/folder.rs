//! Which files of a folder make up its model. docs/reference/weight-format.md states the rules.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use regex_lite::Regex;
use walkdir::{DirEntry, WalkDir};

use crate::container::Shard;
use crate::error::{Error, Result};
use crate::index::Index;
use crate::published::Published;

/// Folders that hold a download's bookkeeping, often with a second copy of the weights.
const SKIPPED: [&str; 2] = [".git", ".cache"];
/// What diffusers and transformers call a model's files.
const USUAL_STEMS: [&str; 2] = ["diffusion_pytorch_model", "model"];

pub(crate) fn file_name(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}

/// macOS keeps a file's attributes in a twin named `._…` on drives that have no place for them.
fn is_attribute_twin(path: &Path) -> bool {
    file_name(path).starts_with("._")
}

pub(crate) fn is_safetensors(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "safetensors") && !is_attribute_twin(path)
}

/// What lies in a folder, sorted. Links are followed, as a download cache consists of them.
pub(crate) struct Listing {
    folder: PathBuf,
    pub files: Vec<PathBuf>,
    dangling_links: Vec<PathBuf>,
}

impl Listing {
    /// Goes down `depth` levels.
    pub fn new(folder: &Path, depth: usize) -> Result<Self> {
        let is_wanted =
            |entry: &DirEntry| entry.depth() == 0 || !SKIPPED.iter().any(|&name| entry.file_name() == name);
        let walk = WalkDir::new(folder).max_depth(depth).follow_links(true).sort_by_file_name();
        let mut listing = Self { folder: folder.to_owned(), files: Vec::new(), dangling_links: Vec::new() };
        for entry in walk.into_iter().filter_entry(is_wanted) {
            match entry {
                Ok(entry) if entry.file_type().is_file() => listing.files.push(entry.into_path()),
                Ok(_) => (),
                Err(cause) => match cause.path().filter(|path| path.is_symlink() && !path.exists()) {
                    Some(link) => listing.dangling_links.push(link.to_owned()),
                    None => return Err(Error::input(folder, cause)),
                },
            }
        }
        Ok(listing)
    }

    /// Fails unless the model in this folder and those in the folders below are complete. Returns the safetensors
    /// files that lie beside an index and are not listed by it.
    pub fn check_models(&self) -> Result<BTreeSet<PathBuf>> {
        let all = || self.files.iter().chain(&self.dangling_links);
        let of_models = all().filter(|path| is_safetensors(path) || Index::has_its_name(path));
        let mut unlisted = BTreeSet::new();
        for folder in of_models.filter_map(|path| path.parent()).collect::<BTreeSet<_>>() {
            let listing = Self::new(folder, 1)?;
            let indexes = listing.indexes()?;
            if indexes.is_empty() {
                listing.check_unindexed()?;
                continue;
            }
            indexes.iter().try_for_each(|index| index.open_shards().map(drop))?;
            let listed: BTreeSet<_> = indexes.iter().flat_map(Index::shards).collect();
            unlisted.extend(listing.safetensors().filter(|file| !listed.contains(file)).map(Path::to_owned));
        }
        self.require_safetensors().map(|()| unlisted)
    }

    /// Opens the shards of the one model that lies directly in the folder.
    pub fn open_model(&self) -> Result<Vec<Shard>> {
        let mut indexes = self.indexes()?;
        keep_preferred(&mut indexes, |index| USUAL_STEMS.contains(&&*index.stem()));
        match &indexes[..] {
            [] => self.open_unindexed(),
            [index] => index.open_shards(),
            [first, second, ..] => {
                let (first, second) = (file_name(&first.path), file_name(&second.path));
                let reason = format_args!("it has both {first} and {second}; name the one to open");
                Err(Error::input(&self.folder, reason))
            }
        }
    }

    fn safetensors(&self) -> impl Iterator<Item = &Path> + Clone {
        self.files.iter().map(PathBuf::as_path).filter(|file| is_safetensors(file))
    }

    fn require_safetensors(&self) -> Result<()> {
        let missing = || Error::input(&self.folder, "the folder has no .safetensors file");
        self.safetensors().next().map(drop).ok_or_else(missing)
    }

    /// The indexes that decide: those of variants only if there is no other.
    fn indexes(&self) -> Result<Vec<Index>> {
        let paths = self.files.iter().filter(|path| Index::has_its_name(path) && !is_attribute_twin(path));
        let mut indexes =
            paths.filter_map(|path| Index::read(path).transpose()).collect::<Result<Vec<_>>>()?;
        if matches!(Published::detect(&self.folder), Ok(Some(_))) {
            indexes.retain(Index::lists_units);
        }
        // Downloading one variant, or merging the shards, leaves indexes behind that have none of their files.
        let has_files = |index: &Index| index.shards().iter().any(|shard| shard.exists());
        let is_replaced = |index: &Index| {
            let stem = index.stem() + ".";
            self.safetensors()
                .any(|file| file_name(file).starts_with(&stem) && !file_name(file).contains("-of-"))
        };
        indexes.retain(|index| has_files(index) || !is_replaced(index));
        keep_preferred(&mut indexes, has_files);
        let has_plain_file = |index: &Index| {
            let name = format!("{}.safetensors", index.stem().split('.').next().unwrap_or_default());
            self.folder.join(name).is_file()
        };
        indexes.retain(|index| !(index.is_variant() && has_plain_file(index)));
        keep_preferred(&mut indexes, |index| !index.is_variant());
        Ok(indexes)
    }

    /// With no index, the names still tell of a shard that is missing.
    fn check_unindexed(&self) -> Result<()> {
        let is_lost = |link: &&PathBuf| is_safetensors(link) && self.safetensors().next().is_none();
        if let Some(link) = self.dangling_links.iter().find(is_lost) {
            return Err(Error::input(link, "this file is missing; the link leads nowhere"));
        }
        let numbered = Regex::new(r"^(.*-)\d{5}(-of-(\d{5})\..*)$").expect("a valid pattern");
        for file in self.safetensors().filter(|file| !self.is_variant(file)) {
            let name = file_name(file);
            let Some((_, [before, after, count])) = numbered.captures(&name).map(|found| found.extract())
            else {
                continue;
            };
            let shard = |number: u32| file.with_file_name(format!("{before}{number:05}{after}"));
            let first = u32::from(!shard(0).exists());
            let numbers = first..first + count.parse::<u32>().expect("five digits");
            if let Some(absent) = numbers.map(shard).find(|shard| !shard.exists()) {
                return Err(Error::input(
                    &absent,
                    format_args!("this shard is missing; {name} is of its set"),
                ));
            }
        }
        Ok(())
    }

    /// Whether `file` is named like another but for a tag such as `.fp16`.
    fn is_variant(&self, file: &Path) -> bool {
        let name = file_name(file);
        let stem = name.trim_end_matches(".safetensors");
        let Some((base, tag)) = stem.rsplit_once('.') else { return false };
        let number = tag.find('-').map_or("", |at| &tag[at..]);
        let is_tag = tag.starts_with(|first: char| first.is_ascii_alphabetic());
        is_tag
            && ["", number]
                .iter()
                .any(|number| file.with_file_name(format!("{base}{number}.safetensors")).is_file())
    }

    fn open_unindexed(&self) -> Result<Vec<Shard>> {
        self.check_unindexed()?;
        self.require_safetensors()?;
        let mut shards = Vec::new();
        let (variants, others): (Vec<_>, Vec<_>) = self.safetensors().partition(|file| self.is_variant(file));
        for file in others {
            shards.push(Shard::open(file)?);
        }
        // A name such as `blocks.norm.safetensors` beside `blocks.safetensors` is no variant if its tensors are new.
        let names =
            |shard: &Shard| Vec::from_iter(shard.header().tensors.iter().map(|tensor| tensor.name.clone()));
        let known: BTreeSet<_> = shards.iter().flat_map(names).collect();
        let variants = variants.into_iter().filter_map(|file| Shard::open(file).ok());
        shards.extend(variants.filter(|shard| !shard.has_tensor(|name| known.contains(name))));
        keep_preferred(&mut shards, |shard| !is_adapter(shard));
        Ok(shards)
    }
}

/// Whether the file is a LoRA or the like, as PEFT, diffusers, kohya or LyCORIS name their tensors.
fn is_adapter(shard: &Shard) -> bool {
    const PARTS: [&str; 7] = ["lora_A", "lora_B", "lora_up", "lora_down", "lora", "hada_w1_a", "lokr_w1"];
    const BESIDE: [&str; 5] = ["alpha", "diff", "diff_b", "dora_scale", "lora_magnitude_vector"];
    let is_part = |name: &str| name.split('.').any(|part| PARTS.contains(&part));
    let belongs = |name: &str| {
        is_part(name) || name.contains("lora") || name.split('.').any(|part| BESIDE.contains(&part))
    };
    // Some models have low-rank layers of their own, among their other tensors.
    shard.has_tensor(is_part) && !shard.has_tensor(|name| !belongs(name))
}

/// Drops the items that are not preferred, unless that would leave none.
fn keep_preferred<T>(items: &mut Vec<T>, is_preferred: impl Fn(&T) -> bool) {
    if items.iter().any(&is_preferred) {
        items.retain(is_preferred);
    }
}
