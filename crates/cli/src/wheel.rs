//! What the Python package adds to the commands.

use anyhow::Result;

/// The package that runs the commands in place of the `ditk` program.
pub trait Wheel {
    /// Checks and times the framework's side of the GPUs for `doctor`, as far as the names contain `only`.
    fn examine(&self, only: &str, report: &mut dyn FnMut(Finding) -> Result<()>) -> Result<()>;
}

/// A line of `doctor`'s report.
#[allow(missing_docs, reason = "the fields' names say it all")]
pub enum Finding {
    /// What the findings that follow were made on.
    Device { name: String },
    /// A check, which failed if there is an error.
    Checked { name: String, error: Option<String> },
    /// A check or a timing that cannot run here.
    Skipped { name: String, reason: String },
    /// One call of a method, ours or a peer's, at a model's shape.
    Timed { method: String, shape: String, ms: f64 },
}
