//! Threads that end with their engine, so that a host can unload the library or check for leaks afterwards.

use std::sync::{OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use dit_kernels::Allocator;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, ErrorKind, Result};

const MOST_THREADS: usize = 1024;
/// About what it costs to sleep and be woken.
const POLLING: Duration = Duration::from_micros(50);

/// One thread for each core that this process may use.
pub fn default_threads() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(MOST_THREADS)))
}

/// Its fields drop in order: the pool tells the threads to stop, they are awaited, and their records go.
pub(crate) struct Pool {
    pool: ThreadPool,
    _threads: Vec<Joined>,
    _sweep: Sweep,
}

/// Frees what rayon's queues keep for each thread that has ended, which valgrind would report as possibly lost.
struct Sweep;

impl Drop for Sweep {
    fn drop(&mut self) {
        // One epoch unlinks a record, the next retires it, and it is freed two later.
        (0..4).for_each(|_| crossbeam_epoch::pin().flush());
    }
}

struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        // rayon passes a task's panic to its caller, so the thread itself has none to report.
        let _ = self.0.take().map(JoinHandle::join);
    }
}

impl Pool {
    pub fn new(count: usize) -> Result<Self> {
        if !(1..=MOST_THREADS).contains(&count) {
            return Err(Error::value(format_args!(
                "the number of threads is {count}, expected 1 to {MOST_THREADS}"
            )));
        }
        let mut threads = Vec::new();
        let builder = ThreadPoolBuilder::new().num_threads(count).spawn_handler(|worker| {
            threads.push(Joined(Some(
                thread::Builder::new().name("dit-kernels".into()).spawn(|| worker.run())?,
            )));
            Ok(())
        });
        let refused =
            |error| Error::new(ErrorKind::Device, format_args!("cannot start {count} threads: {error}"));
        Ok(Self { pool: builder.build().map_err(refused)?, _threads: threads, _sweep: Sweep })
    }

    pub fn install<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match Allocator::current() {
            Some(allocator) => self.install_allocating(&allocator, work),
            None => self.pool.install(work),
        }
    }

    /// The waiting thread does the allocating, because a framework keeps its profiler and modes for each thread.
    fn install_allocating<R: Send>(&self, allocator: &Allocator, work: impl FnOnce() -> R + Send) -> R {
        let (ask, requests) = mpsc::channel();
        let forward = move |bytes| {
            let (reply, answer) = mpsc::sync_channel(1);
            ask.send((bytes, reply)).ok()?;
            answer.recv().ok()?
        };
        // SAFETY: it gives only what `allocator` gives.
        let proxy = unsafe {
            if allocator.is_in_stream_order() {
                Allocator::in_stream_order(forward)
            } else {
                Allocator::new(forward)
            }
        };
        let mut result = None;
        self.pool.in_place_scope(|scope| {
            let result = &mut result;
            scope.spawn(move |_| *result = Some(proxy.scope(work)));
            // The requests end when the task drops the proxy, also if it panics.
            while let Some((bytes, reply)) = receive(&requests) {
                let _ = reply.send(allocator.allocate(bytes).ok());
            }
        });
        result.expect("the scope passes on a panic of its task")
    }
}

/// The next message, or `None` once there are no senders. It polls at first, so that a short call needs no waking.
fn receive<T>(messages: &mpsc::Receiver<T>) -> Option<T> {
    let start = Instant::now();
    while start.elapsed() < POLLING {
        match messages.try_recv() {
            Err(mpsc::TryRecvError::Empty) => thread::yield_now(),
            other => return other.ok(),
        }
    }
    messages.recv().ok()
}
