//! Starting long tiles first, where only the device knows their lengths.

use super::device::Cuda;
use super::kernel::Kernel;
use super::params::attention::{AttentionParams, TileQueue};
use crate::carving::Fill;
use crate::error::{Result, checked_size};
use crate::memory::Buffer;
use crate::methods::method::Selection;
use crate::spec::Spec;

/// With fewer keys, the longest tile costs less than another launch.
const LEAST_KEYS: usize = 8192;

/// The kernel that orders a plan's tiles.
pub struct Queuer {
    kernel: Kernel,
    tiles: usize,
}

/// The buffers behind [`TileQueue`].
pub struct Queue {
    tiles: Buffer<u32, Cuda>,
    lengths: Buffer<u32, Cuda>,
}

impl Queuer {
    /// `None` unless the rows of the mask can differ much in length. A head has `items` tiles.
    pub fn new(device: &Cuda, spec: &Spec, items: impl FnOnce() -> usize) -> Result<Option<Self>> {
        let is_uneven =
            matches!(spec.method().selection, Selection::Mask | Selection::Prism(_) | Selection::Auto(_));
        let shape = spec.shape();
        if !is_uneven || shape.keys < LEAST_KEYS {
            return Ok(None);
        }
        let tiles = checked_size("the tiles", &[shape.batch, shape.heads, items()])?;
        // The launch of the loop refuses a larger count.
        let fits = (1..=i32::MAX as usize).contains(&tiles);
        fits.then(|| Ok(Self { kernel: device.kernel("queue_tiles", "queue_tiles")?, tiles })).transpose()
    }

    pub fn queue(&self, device: &Cuda) -> Result<Queue> {
        Ok(Queue {
            tiles: Buffer::new(device, self.tiles, Fill::Anything)?,
            lengths: Buffer::new(device, self.tiles, Fill::Anything)?,
        })
    }

    /// Fills `queue` from the mask, and points `params` to it.
    ///
    /// # Safety
    /// This made `queue`, and `params` are those of its plan, with a mask that has been written.
    pub unsafe fn fill(&self, device: &Cuda, queue: &mut Queue, params: &mut AttentionParams) -> Result<()> {
        params.queue = TileQueue {
            tiles: queue.tiles.address(),
            lengths: queue.lengths.address(),
            count: self.tiles as u32,
        };
        // SAFETY: the caller vouches for the memory, and the one block gives each tile a place of its own.
        unsafe { device.launch(&self.kernel, [1, 1, 1], &[&*params]) }
    }
}
