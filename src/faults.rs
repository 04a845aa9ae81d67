//! Bad input that only a GPU's kernels can see, since the host cannot read it without waiting.

use std::sync::{Arc, Mutex, PoisonError};

use bytemuck::{Pod, Zeroable};

use crate::device::Device;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::rows::bad_row;
use crate::segments::{Bounds, changed_lengths};
use crate::spec::Spec;

/// The first fault of each kind. All zeros mean that there is none.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
pub(crate) struct Record {
    /// One more than the place of a bad entry in a row list, and its value.
    pub row: [i64; 2],
    /// A `LimitFault` of csrc/common/params/segments.h.
    pub limit: [u32; 6],
}

/// A [`Record`] on the device. It lies outside a workspace's block, which may be gone before anyone asks.
pub(crate) struct Faults<D: Device> {
    record: Mutex<Buffer<Record, D>>,
    pub address: u64,
    queries: usize,
}

impl<D: Device> Faults<D> {
    /// `None` if the layer takes neither rows nor limits.
    pub fn new(device: &D, spec: &Spec) -> Result<Option<Arc<Self>>> {
        if !spec.method().chosen_rows && !spec.is_packed() {
            return Ok(None);
        }
        let (record, queries) = (Buffer::zeros(device, 1)?, spec.shape().queries);
        Ok(Some(Arc::new(Self { address: record.address(), record: Mutex::new(record), queries })))
    }

    /// Waits for the device's stream, then reports and clears what has been recorded.
    pub fn take(&self) -> Result<()> {
        let mut buffer = self.record.lock().unwrap_or_else(PoisonError::into_inner);
        let record = buffer.to_vec()?[0];
        if record == Record::zeroed() {
            return Ok(());
        }
        buffer.write(&[Record::zeroed()])?;
        let Record { row: [after_place, row], limit: [kind, index, value, previous, total, longest] } =
            record;
        let bounds = Bounds { total: total as usize, longest: longest as usize };
        match kind {
            0 => Err(bad_row((after_place as usize).saturating_sub(1), row, self.queries)),
            1 | 2 => bounds.check(kind as usize - 1, index as usize, [previous as i32, value as i32]),
            _ => Err(changed_lengths(index as usize)),
        }
    }
}
