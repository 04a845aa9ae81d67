//! The errors of reading and writing weight files.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use dit_kernels::ecf8;

/// The result of reading or writing weight files.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a weight file could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused an operation on a file.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried, such as `read`.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The operating system's answer.
        cause: io::Error,
    },
    /// A file or folder as a whole is not what it should be.
    #[error("{}: {reason}", path.display())]
    Input {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// One tensor is missing or damaged.
    #[error("{}: tensor {name:?}: {reason}", path.display())]
    Tensor {
        /// The file or folder.
        path: PathBuf,
        /// The tensor, or the unit of a published checkpoint.
        name: String,
        /// What is wrong with it.
        reason: String,
    },
    /// The output path is unusable, for example because it is the input.
    #[error("cannot write {}: {reason}", path.display())]
    Output {
        /// The output path.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The [`Coder`](crate::Coder) asked to stop.
    #[error("the conversion was cancelled")]
    Cancelled,
    /// A failure of the device that is not about one tensor.
    #[error(transparent)]
    Coding(#[from] ecf8::Error),
}

impl Error {
    /// An adapter for `map_err` that names the file and what was being done to it.
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }

    pub(crate) fn input(path: &Path, reason: impl Display) -> Self {
        Self::Input { path: path.to_owned(), reason: reason.to_string() }
    }

    pub(crate) fn tensor(path: &Path, name: &str, reason: impl Display) -> Self {
        Self::Tensor { path: path.to_owned(), name: name.to_owned(), reason: reason.to_string() }
    }

    pub(crate) fn output(path: &Path, reason: impl Display) -> Self {
        Self::Output { path: path.to_owned(), reason: reason.to_string() }
    }
}
