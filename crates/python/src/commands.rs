//! The commands of `ditk`.

use std::ffi::OsString;

use anyhow::bail;
use dit_kernels_cli::{Finding, Wheel};
use pyo3::prelude::*;

/// The function `findings` of `_doctor.py`.
struct Examiner<'py>(Bound<'py, PyAny>);

impl Wheel for Examiner<'_> {
    fn examine(
        &self,
        only: &str,
        report: &mut dyn FnMut(Finding) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for finding in self.0.call1((only,))?.try_iter()? {
            let (kind, name, detail, ms): (String, String, String, f64) = finding?.extract()?;
            report(match kind.as_str() {
                "device" => Finding::Device { name },
                "passed" => Finding::Checked { name, error: None },
                "failed" => Finding::Checked { name, error: Some(detail) },
                "skipped" => Finding::Skipped { name, reason: detail },
                "timed" => Finding::Timed { method: name, shape: detail, ms },
                _ => bail!("{kind:?} is no kind of finding"),
            })?;
        }
        Ok(())
    }
}

/// Runs a command line, whose first word is the program's name, and returns the exit status.
#[pyfunction]
pub(crate) fn run_command(words: Vec<OsString>, examine: Bound<PyAny>) -> u8 {
    dit_kernels_cli::run(words, Some(&Examiner(examine)))
}
