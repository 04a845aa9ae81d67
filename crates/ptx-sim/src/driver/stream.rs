//! Streams, events and graph capture.

use super::call::{Out, Outcome, Status, THREAD, ensure};
use super::device::PRIMARY_CONTEXT;
use crate::global::lock;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// Live objects of one kind. Handles are never reused, so a stale one is an error.
pub(super) struct Handles<T>(Mutex<BTreeMap<usize, T>>);

impl<T> Handles<T> {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub(super) fn insert(&self, object: T) -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0x1000);
        let handle = NEXT.fetch_add(16, Ordering::Relaxed);
        lock(&self.0).insert(handle, object);
        handle
    }

    pub(super) fn with<R>(&self, handle: usize, action: impl FnOnce(&mut T) -> R) -> Outcome<R> {
        lock(&self.0).get_mut(&handle).map(action).ok_or(Status::InvalidHandle)
    }

    pub(super) fn remove(&self, handle: usize) -> Outcome<T> {
        lock(&self.0).remove(&handle).ok_or(Status::InvalidHandle)
    }
}

type Graph = Vec<Arc<dyn Fn() -> Outcome + Send + Sync>>;

/// Each stream's graph, while it is capturing.
static STREAMS: Handles<Option<Graph>> = Handles::new();
/// For each stream, the number of its latest capture.
static CAPTURES: Mutex<BTreeMap<usize, u64>> = Mutex::new(BTreeMap::new());
static GRAPHS: Handles<Graph> = Handles::new();
static EVENTS: Handles<Option<Instant>> = Handles::new();

fn is_capturing(stream: usize) -> Outcome<bool> {
    // The null, legacy and per-thread default streams always exist.
    if stream <= 2 { Ok(false) } else { STREAMS.with(stream, |graph| graph.is_some()) }
}

/// For calls that have no place in a graph that is to be replayed.
pub(super) fn outside_capture(stream: usize) -> Outcome {
    ensure(!is_capturing(stream)?, Status::CaptureUnsupported)
}

/// Does `work` now, or adds it to the graph that `stream` is capturing.
pub(super) fn enqueue(stream: usize, work: impl Fn() -> Outcome + Send + Sync + 'static) -> Outcome {
    if !is_capturing(stream)? {
        return work();
    }
    STREAMS.with(stream, |graph| graph.get_or_insert_default().push(Arc::new(work)))
}

fn elapsed_milliseconds(start: usize, end: usize) -> Outcome<f32> {
    let time = |event| EVENTS.with(event, |time| *time)?.ok_or(Status::InvalidHandle);
    Ok(time(end)?.duration_since(time(start)?).as_secs_f32() * 1e3)
}

entry_points! {
    fn cuStreamCreate(stream: Out<usize>, _flags: u32) {
        stream.write(STREAMS.insert(None))
    }
    fn cuStreamDestroy_v2(stream: usize) on stream {
        STREAMS.remove(stream)?
    }
    fn cuStreamGetCtx(stream: usize, context: Out<usize>) on stream {
        is_capturing(stream)?;
        context.write(PRIMARY_CONTEXT)
    }
    fn cuStreamSynchronize(stream: usize) on stream {
        outside_capture(stream)?
    }
    fn cuStreamWaitEvent(stream: usize, event: usize, _flags: u32) on stream {
        is_capturing(stream)?;
        EVENTS.with(event, |_| ())?
    }
    fn cuEventCreate(event: Out<usize>, _flags: u32) {
        event.write(EVENTS.insert(None))
    }
    fn cuEventDestroy_v2(event: usize) {
        EVENTS.remove(event)?
    }
    fn cuEventRecord(event: usize, stream: usize) on stream {
        is_capturing(stream)?;
        EVENTS.with(event, |time| *time = Some(Instant::now()))?
    }
    fn cuEventQuery(event: usize) {
        EVENTS.with(event, |_| ())?
    }
    fn cuEventSynchronize(event: usize) {
        EVENTS.with(event, |_| ())?
    }
    fn cuEventElapsedTime(milliseconds: Out<f32>, start: usize, end: usize) {
        milliseconds.write(elapsed_milliseconds(start, end)?)
    }
    fn cuEventElapsedTime_v2(milliseconds: Out<f32>, start: usize, end: usize) {
        milliseconds.write(elapsed_milliseconds(start, end)?)
    }
    fn cuStreamBeginCapture_v2(stream: usize, _mode: u32) on stream {
        ensure(!is_capturing(stream)?, Status::IllegalState)?;
        STREAMS.with(stream, |graph| *graph = Some(Graph::new())).or(Err(Status::CaptureUnsupported))?;
        let mut captures = lock(&CAPTURES);
        let number = captures.values().max().map_or(1, |latest| latest + 1);
        captures.insert(stream, number);
        THREAD.with(|thread| thread.captures.update(|count| count + 1))
    }
    fn cuStreamGetCaptureInfo_v2(stream: usize, status: Out<u32>, number: Out<u64>, graph: usize, nodes: usize, count: usize) on stream {
        ensure([graph, nodes, count] == [0; 3], Status::NotSupported)?;
        status.write(is_capturing(stream)?.into());
        number.write(lock(&CAPTURES).get(&stream).copied().unwrap_or(0))
    }
    fn cuThreadExchangeStreamCaptureMode(mode: &mut u32) {
        *mode = THREAD.with(|thread| thread.capture_mode.replace(*mode))
    }
    fn cuStreamIsCapturing(stream: usize, status: Out<u32>) on stream {
        status.write(is_capturing(stream)?.into())
    }
    fn cuStreamEndCapture(stream: usize, graph: Out<usize>) on stream {
        graph.write(GRAPHS.insert(STREAMS.with(stream, Option::take)?.ok_or(Status::IllegalState)?));
        THREAD.with(|thread| thread.captures.update(|count| count.saturating_sub(1)))
    }
    fn cuGraphInstantiateWithFlags(executable: Out<usize>, graph: usize, _flags: u64) {
        executable.write(GRAPHS.insert(GRAPHS.with(graph, |graph| graph.clone())?))
    }
    fn cuGraphLaunch(executable: usize, stream: usize) on stream {
        let graph = GRAPHS.with(executable, |graph| graph.clone())?;
        enqueue(stream, move || graph.iter().try_for_each(|work| work()))?
    }
    fn cuGraphDestroy(graph: usize) {
        GRAPHS.remove(graph)?
    }
    fn cuGraphExecDestroy(executable: usize) {
        GRAPHS.remove(executable)?
    }
}
