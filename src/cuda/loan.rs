//! Ordering our stream against the stream that owns a lent slice.
//!
//! Safe code can forget a guard, so the owner is made to wait after each piece of work, not when the loan ends.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cudarc::driver::sys::{CUevent_wait_flags, CUstream, CUstreamCaptureStatus};
use cudarc::driver::{CudaEvent, CudaStream, DriverError, result};

use super::device::Cuda;
use super::driver::During;
use crate::error::Result;
use crate::memory::Memory;

const ORDERING: &str = "ordering the stream of a lent slice";

struct Lender {
    /// The identity of the devices that accept the slice's views.
    borrower: u64,
    stream: Arc<CudaStream>,
    event: CudaEvent,
}

static LENDERS: Mutex<Vec<Arc<Lender>>> = Mutex::new(Vec::new());
/// Its length, so that calls take no lock while nothing is lent across streams.
static OPEN_LOANS: AtomicUsize = AtomicUsize::new(0);

fn lenders() -> MutexGuard<'static, Vec<Arc<Lender>>> {
    LENDERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// While it lives, or for ever if it is forgotten, a slice's stream waits for all that a device queues.
pub(super) struct Loan(Arc<Lender>, Cuda);

impl Loan {
    /// Makes `device` wait for what `stream`, another stream of its context, has queued so far.
    pub(super) fn open(device: &Cuda, stream: &Arc<CudaStream>) -> Result<Self> {
        let event = stream.record_event(None).during(ORDERING)?;
        device.stream().wait(&event).during(ORDERING)?;
        let lender = Arc::new(Lender { borrower: device.identity(), stream: stream.clone(), event });
        lenders().push(lender.clone());
        OPEN_LOANS.fetch_add(1, Ordering::SeqCst);
        Ok(Self(lender, device.clone()))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        // Entering the device once more covers graphs that were replayed during the loan. Only a context that
        // has already failed can fail here.
        let _ = self.1.enter(|_| Ok(()));
        lenders().retain(|lender| !Arc::ptr_eq(lender, &self.0));
        OPEN_LOANS.fetch_sub(1, Ordering::SeqCst);
    }
}

/// Makes the streams that have lent to `device` wait for `stream`, a live stream of the current context.
pub(super) fn hold_lenders(device: &Cuda, stream: CUstream) -> Result<()> {
    if OPEN_LOANS.load(Ordering::SeqCst) == 0 {
        return Ok(());
    }
    let hold = |lender: &Arc<Lender>| -> Result<(), DriverError> {
        let event = lender.event.cu_event();
        // SAFETY: the lender keeps its event and its stream alive, and the caller vouches for `stream`.
        unsafe {
            // Nothing runs during a capture, and waiting would draw the lender's stream into it.
            if result::stream::is_capturing(stream)? != CUstreamCaptureStatus::CU_STREAM_CAPTURE_STATUS_NONE {
                return Ok(());
            }
            result::event::record(event, stream)?;
            result::stream::wait_event(
                lender.stream.cu_stream(),
                event,
                CUevent_wait_flags::CU_EVENT_WAIT_DEFAULT,
            )
        }
    };
    lenders().iter().filter(|lender| lender.borrower == device.identity()).try_for_each(hold).during(ORDERING)
}
