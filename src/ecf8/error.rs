//! The errors of weight compression.

use super::format::Format;

/// The result of compressing or decoding weights.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why weights could not be compressed or decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The compressed data contradicts itself.
    #[error("damaged data: {0}")]
    Damaged(String),
    /// An argument does not fit the tensor.
    #[error("{0}")]
    Invalid(String),
    /// A device refused a view, ran out of memory or failed.
    #[error(transparent)]
    Device(#[from] crate::error::Error),
}

impl Error {
    pub(super) fn expect_whole_elements(format: Format, size: usize) -> Result<()> {
        if size.is_multiple_of(format.size()) {
            return Ok(());
        }
        Err(Self::Invalid(format!("{size} bytes are not a whole number of {format:?} elements")))
    }

    pub(super) fn expect_output_size(found: usize, expected: usize) -> Result<()> {
        if found == expected {
            return Ok(());
        }
        Err(Self::Invalid(format!("the output has {found} bytes, expected {expected}")))
    }
}

/// Returns [`Error::Damaged`] with the formatted reason unless the condition holds.
macro_rules! ensure_intact {
    ($condition:expr, $($reason:tt)+) => {
        if !$condition {
            return Err($crate::ecf8::error::Error::Damaged(format!($($reason)+)));
        }
    };
}
pub(super) use ensure_intact;
