//! Compressing and restoring files and model folders.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use crate::checkpoint::Checkpoint;
use crate::coder::Coder;
use crate::container::Shard;
use crate::error::{Error, Result};
use crate::file::SafetensorsFile;
use crate::folder::{Listing, is_safetensors};
use crate::header::Header;
use crate::output::{OutputFile, OutputFolder};
use crate::published::{SETTINGS_FILES, is_unit_array};
use crate::transcode::{Summary, Transcoder};

/// Compresses a safetensors file into a file, or a model folder into a folder.
///
/// In a folder every `.safetensors` file, at any depth, is compressed under its own name, and all other files
/// are copied; a shard that is missing is an error. The output appears completely or not at all. It may replace an older file, but neither the input
/// nor a folder that has anything in it.
pub fn compress(input: impl AsRef<Path>, output: impl AsRef<Path>, coder: &mut dyn Coder) -> Result<Summary> {
    let (input, output) = (input.as_ref(), output.as_ref());
    let model = Model::open(input)?;
    if let Some(shard) = model.shards.iter().find(|shard| shard.is_compressed()) {
        return Err(Error::input(shard.path(), "it is compressed already"));
    }
    model.mirror(output, coder, |transcoder, shard, out| transcoder.compress(shard, out))
}

/// Undoes [`compress`], byte for byte, or decodes a folder published by the authors of ECF8 or DFloat11.
///
/// A published folder becomes the one file `output` if that ends in `.safetensors`, or else a folder with
/// `model.safetensors` and the model's other files. Its matrices are flat, unless `shapes` names a file or folder
/// that has tensors of the same names.
pub fn decompress(
    input: impl AsRef<Path>,
    output: impl AsRef<Path>,
    shapes: Option<&Path>,
    coder: &mut dyn Coder,
) -> Result<Summary> {
    let (input, output) = (input.as_ref(), output.as_ref());
    if is_published(input)? {
        return restore_published(input, output, shapes, coder);
    }
    let model = Model::open(input)?;
    if !model.shards.iter().any(Shard::is_compressed) {
        return Err(Error::input(input, "not compressed by ditk, and not an ECF8 or DFloat11 folder either"));
    }
    if shapes.is_some() {
        return Err(Error::input(
            input,
            "it records its shapes; only ECF8 and DFloat11 folders take a model's",
        ));
    }
    model.mirror(output, coder, |transcoder, shard, out| {
        transcoder.restore(
            shard.path(),
            shard.header_text(),
            &shard.header().tensors,
            |index| shard.read(index),
            out,
        )
    })
}

/// The input: one file, or everything in a folder.
struct Model<'a> {
    path: &'a Path,
    shards: Vec<Shard>,
    other_files: Vec<PathBuf>,
}

impl<'a> Model<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        if !path.is_dir() {
            return Ok(Self { path, shards: vec![Shard::open(path)?], other_files: Vec::new() });
        }
        let listing = Listing::new(path, usize::MAX)?;
        let unlisted = listing.check_models()?;
        let mut model = Self { path, shards: Vec::new(), other_files: Vec::new() };
        for file in listing.files {
            // What is no part of a model may be anything, such as the stand-in for a file that was not downloaded.
            if !is_safetensors(&file) || (unlisted.contains(&file) && SafetensorsFile::open(&file).is_err()) {
                model.other_files.push(file);
            } else {
                model.shards.push(Shard::open(&file)?);
            }
        }
        Ok(model)
    }

    /// Writes the same files to `output`, with each shard as `convert` makes it.
    fn mirror(
        &self,
        output: &Path,
        coder: &mut dyn Coder,
        convert: impl Fn(&mut Transcoder, &Shard, &mut OutputFile) -> Result<()>,
    ) -> Result<Summary> {
        let mut transcoder =
            Transcoder::new(coder, self.shards.iter().flat_map(|shard| &shard.header().tensors));
        transcoder.summary.input_bytes = total_size(self.shards.iter().map(Shard::path))?;
        if !self.path.is_dir() {
            let mut out = OutputFile::create(output, &[self.path])?;
            convert(&mut transcoder, &self.shards[0], &mut out)?;
            return out.commit_if(|| transcoder.go_on()).map(|()| transcoder.summary);
        }
        let mut folder = OutputFolder::create(output, self.path)?;
        for shard in &self.shards {
            convert(&mut transcoder, shard, folder.add(relative(self.path, shard.path()))?)?;
        }
        for file in &self.other_files {
            folder.copy(file, relative(self.path, file), || transcoder.go_on())?;
        }
        folder.commit_if(|| transcoder.go_on()).map(|()| transcoder.summary)
    }
}

/// Whether `input`, or a file directly in it, holds the authors' units.
fn is_published(input: &Path) -> Result<bool> {
    let files = if input.is_dir() { Listing::new(input, 1)?.files } else { vec![input.to_owned()] };
    // A file that cannot be opened is reported later, if it belongs to the model.
    let mut shards = files.iter().filter_map(|file| Shard::open(file).ok());
    Ok(shards.any(|shard| !shard.is_compressed() && shard.has_tensor(is_unit_array)))
}

fn restore_published(
    input: &Path,
    output: &Path,
    shapes: Option<&Path>,
    coder: &mut dyn Coder,
) -> Result<Summary> {
    let mut checkpoint = Checkpoint::open(input)?;
    let files = Listing::new(input, 1)?.files;
    let mut inputs = files.clone();
    if let Some(model) = shapes {
        let model = Checkpoint::open(model)?;
        checkpoint.take_shapes(&model)?;
        inputs.extend(model.files().map(Path::to_owned));
    }
    let mut header =
        Header { tensors: checkpoint.tensors().cloned().collect(), metadata: checkpoint.metadata() };
    // Wide types first keeps every tensor aligned.
    header.tensors.sort_by_key(|tensor| Reverse(tensor.dtype.bitsize()));

    let mut transcoder = Transcoder::new(coder, header.tensors.iter());
    transcoder.summary.input_bytes = total_size(checkpoint.files())?;
    let read = |index: usize| checkpoint.read_stored(&header.tensors[index].name);
    let mut restore =
        |out: &mut OutputFile| transcoder.restore(input, &header.to_text(), &header.tensors, read, out);
    if is_safetensors(output) {
        let mut out = OutputFile::create(output, &inputs.iter().map(PathBuf::as_path).collect::<Vec<_>>())?;
        restore(&mut out)?;
        out.commit_if(|| transcoder.go_on())?;
    } else {
        let mut folder = OutputFolder::create(output, input)?;
        restore(folder.add(Path::new("model.safetensors"))?)?;
        for file in files.iter().filter(|file| !is_safetensors(file)) {
            let name = relative(input, file);
            if !describes_compressed_files(&name.to_string_lossy()) {
                folder.copy(file, name, || transcoder.go_on())?;
            }
        }
        folder.commit_if(|| transcoder.go_on())?;
    }
    Ok(transcoder.summary)
}

fn describes_compressed_files(name: &str) -> bool {
    SETTINGS_FILES.contains(&name) || name.ends_with(".safetensors.index.json")
}

fn relative<'a>(folder: &Path, file: &'a Path) -> &'a Path {
    file.strip_prefix(folder).expect("the file was found in the folder")
}

fn total_size<'a>(files: impl Iterator<Item = &'a Path>) -> Result<u64> {
    files.map(|file| file.metadata().map(|metadata| metadata.len()).map_err(Error::io("read", file))).sum()
}
