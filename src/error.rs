//! The errors of planning and running attention.

use std::fmt::Display;

/// The result of every fallible attention call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or failed. The message names the value and what was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument has a value that it may not have.
    #[error("{name} is {value}, expected {expected}")]
    Invalid {
        /// The argument.
        name: String,
        /// Its value.
        value: String,
        /// What would have been accepted.
        expected: String,
    },
    /// A tensor does not have the shape that the plan needs.
    #[error("{tensor} has shape {found:?}, expected {expected}")]
    Shape {
        /// The tensor's role.
        tensor: &'static str,
        /// Its shape.
        found: [usize; 4],
        /// The shape needed.
        expected: String,
    },
    /// Options or values that are each valid have no meaning together.
    #[error("{0}")]
    Incompatible(String),
    /// The device cannot honour a valid request.
    #[error("{0}")]
    Unsupported(String),
    /// A size does not fit the address space.
    #[error("the size of {0} overflows the address space")]
    Overflow(String),
    /// An allocation was refused.
    #[error("cannot allocate {bytes} bytes")]
    OutOfMemory {
        /// The size asked for.
        bytes: usize,
    },
    /// The device or its driver is missing, too old, or reported a failure.
    #[error("{0}")]
    Device(String),
}

/// How the message of a refusal starts. Programs match on [`Error::Device`] for these, so they have no variant.
const REFUSAL: &str = "cannot use the GPU: ";

impl Error {
    /// Whether this [`Error::Device`] says that the kernels cannot run here, and not that they ran and failed: the
    /// driver is missing or old, the GPU is not supported, or the driver refused a module. Another kernel may do the job.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Device(message) if message.starts_with(REFUSAL))
    }

    #[cfg(feature = "cuda")]
    pub(crate) fn refusal(reason: impl Display) -> Self {
        Self::Device(format!("{REFUSAL}{reason}"))
    }

    pub(crate) fn invalid(name: impl Display, value: impl Display, expected: impl Display) -> Self {
        Self::Invalid { name: name.to_string(), value: value.to_string(), expected: expected.to_string() }
    }

    pub(crate) fn incompatible(reason: impl Display) -> Self {
        Self::Incompatible(reason.to_string())
    }
}

/// The product of `factors`, refused if it could not be the size of an allocation.
pub(crate) fn checked_size(what: &str, factors: &[usize]) -> Result<usize> {
    factors
        .iter()
        .try_fold(1usize, |size, &factor| size.checked_mul(factor))
        .filter(|&size| isize::try_from(size).is_ok())
        .ok_or_else(|| Error::Overflow(format!("{what} {factors:?}")))
}
