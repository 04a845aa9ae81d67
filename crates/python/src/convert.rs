//! Converting files and folders, while the calling thread shows progress and listens for Ctrl-C.

use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use dit_kernels_interop::Place;
use dit_kernels_weights::{self as files, Coder, Summary};
use pyo3::prelude::*;

use crate::attention::engine;
use crate::error::raise;

/// How often signals are handled while nothing is reported.
const PATIENCE: Duration = Duration::from_millis(20);

/// The worker's end of a conversion.
struct Watched<'a> {
    version: u32,
    rounds_float32: bool,
    /// The bytes done and their total. A report is sent only when it is received, so the worker cannot run ahead.
    reports: mpsc::SyncSender<(u64, u64)>,
    last: (u64, u64),
    cancelled: &'a AtomicBool,
}

impl Coder for Watched<'_> {
    fn progress(&mut self, done: u64, total: u64) {
        self.last = (done, total);
        // Nobody listens after a cancellation.
        let _ = self.reports.send(self.last);
    }

    fn is_cancelled(&mut self) -> bool {
        // Once this is received, the report before it has been dealt with, and may have cancelled.
        let _ = self.reports.send(self.last);
        self.cancelled.load(Ordering::SeqCst)
    }

    fn newest_version(&self) -> u32 {
        self.version
    }

    fn rounds_float32(&self) -> bool {
        self.rounds_float32
    }
}

/// Python handles signals only on its main thread, so `work` gets another. Any exception cancels it.
fn watch(
    progress: &Bound<PyAny>,
    (version, rounds_float32): (u32, bool),
    work: impl FnOnce(&mut dyn Coder) -> files::Result<Summary> + Send,
) -> PyResult<Summary> {
    let (py, engine, cancelled) = (progress.py(), engine(Place::Cpu, None)?, AtomicBool::new(false));
    let (reports, received) = mpsc::sync_channel(0);
    let (mut coder, received) = (
        Watched { version, rounds_float32, reports, last: (0, 0), cancelled: &cancelled },
        Mutex::new(received),
    );
    std::thread::scope(|scope| {
        let worker =
            std::thread::Builder::new().spawn_scoped(scope, move || engine.on_host(|| work(&mut coder)))?;
        let mut shown = None;
        let mut listen = || loop {
            let report =
                py.detach(|| received.lock().expect("only this thread locks").recv_timeout(PATIENCE));
            py.check_signals()?;
            match report {
                Ok(report) if shown.replace(report) != Some(report) => drop(progress.call1(report)?),
                Err(RecvTimeoutError::Disconnected) => return PyResult::Ok(()),
                _ => (),
            }
        };
        let listened = listen();
        cancelled.store(true, Ordering::SeqCst);
        drop(received);
        let result = py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        listened.and(result.map_err(raise))
    })
}

/// Returns the bytes that stayed float32, and those of the input.
#[pyfunction]
pub(crate) fn compress_file(
    source: PathBuf,
    target: PathBuf,
    version: u32,
    rounds_float32: bool,
    progress: &Bound<PyAny>,
) -> PyResult<(u64, u64)> {
    let summary =
        watch(progress, (version, rounds_float32), |coder| files::compress(&source, &target, coder))?;
    Ok((summary.float32_bytes, summary.input_bytes))
}

#[pyfunction]
pub(crate) fn decompress_file(source: PathBuf, target: PathBuf, progress: &Bound<PyAny>) -> PyResult<()> {
    watch(progress, (u32::MAX, false), |coder| files::decompress(&source, &target, None, coder)).map(drop)
}
