//! Output that appears completely or not at all.
//!
//! On Linux a file has no name while it is written, so that not even a killed process leaves anything behind.
//! Elsewhere it has a hidden name, which is removed on any error.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use tempfile::{Builder, TempDir, TempPath};

use crate::error::{Error, Result};

const HIDDEN_PREFIX: &str = ".ditk-";
/// The most files of a folder that are held open without a name; a process may be allowed as few as 256.
const MOST_OPEN_FILES: usize = 200;

/// A file that gets its name only when [`commit`](Self::commit) succeeds.
///
/// Dropping it earlier leaves nothing behind, and an older file of that name as it was.
///
/// ```
/// # use std::io::Write;
/// # let folder = tempfile::tempdir()?;
/// # let (input, output) = (folder.path().join("in"), folder.path().join("out"));
/// let mut file = dit_kernels_weights::OutputFile::create(&output, &[&input])?;
/// file.write_all(b"result")?;
/// file.commit()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct OutputFile {
    file: File,
    hidden_name: Option<TempPath>,
    path: PathBuf,
}

impl OutputFile {
    /// Starts writing `path`, unless it is one of `inputs` under any name.
    pub fn create(path: &Path, inputs: &[&Path]) -> Result<Self> {
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            return Err(Error::output(path, "it exists and is not a regular file"));
        }
        refuse_inputs(path, inputs)?;
        Self::create_in(folder_of(path), path.to_owned())
    }

    /// Flushes the file to disk and gives it its name.
    pub fn commit(self) -> Result<()> {
        let path = self.path.clone();
        self.commit_as(&path)
    }

    /// As [`Self::commit`], unless `go_on` fails. It is asked after flushing, which takes long.
    pub(crate) fn commit_if(self, go_on: impl FnOnce() -> Result<()>) -> Result<()> {
        self.file.sync_all().map_err(Error::io("write", &self.path))?;
        go_on()?;
        self.commit()
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn size(&self) -> Result<u64> {
        self.file.metadata().map(|metadata| metadata.len()).map_err(Error::io("write", &self.path))
    }

    fn create_in(folder: &Path, path: PathBuf) -> Result<Self> {
        if let Ok(file) = unnamed::create(folder) {
            return Ok(Self { file, hidden_name: None, path });
        }
        let named = Builder::new().prefix(HIDDEN_PREFIX).make_in(folder, |name| File::create_new(name));
        let (file, hidden_name) = named.map_err(Error::io("create", &path))?.into_parts();
        Ok(Self { file, hidden_name: Some(hidden_name), path })
    }

    fn commit_as(self, name: &Path) -> Result<()> {
        self.file.sync_all().map_err(Error::io("write", &self.path))?;
        // Linking cannot replace a file, so an unnamed one gets a hidden name first.
        let link = || {
            let linked = Builder::new()
                .prefix(HIDDEN_PREFIX)
                .make_in(folder_of(name), |to| unnamed::link(&self.file, to));
            linked.map(|linked| linked.into_temp_path())
        };
        let hidden_name = self.hidden_name.map_or_else(link, Ok);
        hidden_name.and_then(|hidden| Ok(hidden.persist(name)?)).map_err(Error::io("create", &self.path))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Seek for OutputFile {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.file.seek(position)
    }
}

/// As [`OutputFile`], for a folder. It can replace only an empty one.
pub(crate) struct OutputFolder {
    path: PathBuf,
    /// With their names in the folder.
    open_files: Vec<(PathBuf, OutputFile)>,
    /// The folder under a hidden name, made as late as possible.
    staging: Option<TempDir>,
}

impl OutputFolder {
    pub fn create(path: &Path, input: &Path) -> Result<Self> {
        refuse_inputs(path, &[input])?;
        if path.exists() && !fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none()) {
            return Err(Error::output(path, "it exists and is not an empty folder"));
        }
        // Renaming goes neither through a link nor onto ".".
        let path = path.canonicalize().unwrap_or_else(|_| path.components().collect());
        Ok(Self { path, open_files: Vec::new(), staging: None })
    }

    /// Starts the file at the relative path `name`.
    pub fn add(&mut self, name: &Path) -> Result<&mut OutputFile> {
        if self.open_files.len() == MOST_OPEN_FILES {
            self.staging = Some(self.stage()?);
        }
        let file = OutputFile::create_in(folder_of(&self.path), self.path.join(name))?;
        self.open_files.push((name.to_owned(), file));
        Ok(&mut self.open_files.last_mut().expect("one was just added").1)
    }

    /// Asks `go_on` now and then.
    pub fn copy(&mut self, from: &Path, name: &Path, mut go_on: impl FnMut() -> Result<()>) -> Result<()> {
        const PIECE_BYTES: u64 = 64 << 20;
        let (source, out) = (File::open(from).map_err(Error::io("read", from))?, self.add(name)?);
        while io::copy(&mut (&source).take(PIECE_BYTES), &mut out.file).map_err(Error::io("copy", from))? > 0
        {
            go_on()?;
        }
        Ok(())
    }

    pub fn commit_if(mut self, go_on: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut staging = self.stage()?;
        go_on()?;
        // Windows renames onto no folder, not even an empty one. One with anything in it is not removed.
        if cfg!(windows) && self.path.is_dir() {
            fs::remove_dir(&self.path).map_err(Error::io("replace", &self.path))?;
        }
        fs::rename(staging.path(), &self.path).map_err(Error::io("create", &self.path))?;
        staging.disable_cleanup(true);
        Ok(())
    }

    /// Moves the open files into the hidden folder.
    fn stage(&mut self) -> Result<TempDir> {
        // Flushing takes long, so it is done while an interruption still leaves nothing.
        for (_, out) in &self.open_files {
            out.file.sync_all().map_err(Error::io("write", &out.path))?;
        }
        let create = || Builder::new().prefix(HIDDEN_PREFIX).tempdir_in(folder_of(&self.path));
        let staging = self.staging.take().map_or_else(create, Ok).map_err(Error::io("create", &self.path))?;
        for (name, file) in self.open_files.drain(..) {
            let name = staging.path().join(name);
            fs::create_dir_all(folder_of(&name)).map_err(Error::io("create", &file.path))?;
            file.commit_as(&name)?;
        }
        Ok(staging)
    }
}

fn refuse_inputs(path: &Path, inputs: &[&Path]) -> Result<()> {
    match inputs.iter().find(|input| same_file::is_same_file(input, path).unwrap_or(false)) {
        Some(input) => {
            Err(Error::output(path, format_args!("that would overwrite the input {}", input.display())))
        }
        None => Ok(()),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;
    use std::path::Path;

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};

    /// Fails on file systems that have no unnamed files, and where /proc is missing.
    pub fn create(folder: &Path) -> io::Result<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = rustix::fs::open(folder, flags, Mode::from_raw_mode(0o666))?.into();
        std::fs::metadata(proc_path(&file)).map(|_| file)
    }

    pub fn link(file: &File, name: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, proc_path(file), CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn proc_path(file: &File) -> String {
        format!("/proc/self/fd/{}", file.as_raw_fd())
    }
}

#[cfg(not(target_os = "linux"))]
mod unnamed {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub fn create(_folder: &Path) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn link(_file: &File, _name: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
