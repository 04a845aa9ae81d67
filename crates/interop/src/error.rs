//! One error type, sorted into the kinds that other ecosystems tell apart.

use std::fmt::Display;

use dit_kernels::ecf8;

/// The result of a call through a binding.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or failed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    is_refusal: bool,
}

/// What a binding chooses its exception or status code by. Exhaustive, so that each must handle a new kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    /// A tensor has the wrong element type.
    Type,
    /// Any other bad argument.
    Value,
    /// The device cannot honour a valid request.
    Unsupported,
    /// An allocation was refused.
    OutOfMemory,
    /// The device or its driver is missing or failed.
    Device,
    /// Compressed data contradicts itself.
    Damaged,
    /// The operating system refused an operation on a file.
    File(std::io::ErrorKind),
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), is_refusal: false }
    }

    /// An error of [`ErrorKind::Device`] for a call that was turned away before it queued anything.
    pub(crate) fn refusal(message: impl Display) -> Self {
        Self { is_refusal: true, ..Self::new(ErrorKind::Device, message) }
    }

    /// An error of [`ErrorKind::Value`].
    pub fn value(message: impl Display) -> Self {
        Self::new(ErrorKind::Value, message)
    }

    /// The kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether this [`ErrorKind::Device`] says that the kernels cannot run here, so that another kernel may do the job.
    pub fn is_refusal(&self) -> bool {
        self.is_refusal
    }
}

impl From<dit_kernels::Error> for Error {
    fn from(error: dit_kernels::Error) -> Self {
        let kind = match error {
            _ if error.is_refusal() => return Self::refusal(error),
            dit_kernels::Error::Unsupported(_) => ErrorKind::Unsupported,
            dit_kernels::Error::OutOfMemory { .. } => ErrorKind::OutOfMemory,
            dit_kernels::Error::Device(_) => ErrorKind::Device,
            _ => ErrorKind::Value,
        };
        Self::new(kind, error)
    }
}

impl From<ecf8::Error> for Error {
    fn from(error: ecf8::Error) -> Self {
        match error {
            ecf8::Error::Device(error) => error.into(),
            ecf8::Error::Damaged(_) => Self::new(ErrorKind::Damaged, error),
            _ => Self::value(error),
        }
    }
}

impl From<dit_kernels_weights::Error> for Error {
    fn from(error: dit_kernels_weights::Error) -> Self {
        match error {
            dit_kernels_weights::Error::Coding(error) => error.into(),
            dit_kernels_weights::Error::Io { ref cause, .. } => {
                Self::new(ErrorKind::File(cause.kind()), error)
            }
            _ => Self::value(error),
        }
    }
}
