//! Views of an engine's cudarc memory.

use std::marker::PhantomData;
use std::sync::Arc;

use cudarc::driver::{CudaStream, DevicePtr, DevicePtrMut, SyncOnDrop};

use super::device::Cuda;
use super::loan::Loan;
use crate::element::Scalar;
use crate::error::{Error, Result};
use crate::layout::{Layout, RawView};
use crate::memory::Memory;
use crate::view::{View, ViewMut};

/// A cudarc slice lent to a [`Cuda`] device to read.
///
/// The slice's own stream waits for all the work that the device queues meanwhile. Dropping the loan tells
/// cudarc of that work, so that other streams wait for it too.
pub struct Lent<'a, T> {
    address: u64,
    len: usize,
    owner: u64,
    // Dropped in this order: the slice's stream waits for ours, and then records the slice's event.
    _loan: Option<Loan>,
    _access: SyncOnDrop<'a>,
    _stream: Arc<CudaStream>,
    element: PhantomData<&'a T>,
}

/// As [`Lent`], to write.
pub struct LentMut<'a, T>(Lent<'a, T>);

impl Cuda {
    /// Borrows a `CudaSlice` or `CudaView` of this GPU, after whatever last wrote it.
    ///
    /// ```no_run
    /// use dit_kernels::{Cuda, Layout, cudarc::driver::CudaSlice, bf16};
    ///
    /// fn example(q: &CudaSlice<bf16>) -> dit_kernels::Result<()> {
    ///     let gpu = Cuda::on_stream(q.stream().clone())?;
    ///     let q = gpu.lend(q)?;
    ///     let view = q.view(Layout::bshd([1, 24, 4096, 128]))?;
    ///     Ok(())
    /// }
    /// ```
    pub fn lend<'a, T: Scalar>(&'a self, slice: &'a impl DevicePtr<T>) -> Result<Lent<'a, T>> {
        Lent::new(self, slice.stream().clone(), slice.len(), |stream| slice.device_ptr(stream))
    }

    /// Borrows a `CudaSlice` or `CudaViewMut` of this GPU, after whatever last used it.
    pub fn lend_mut<'a, T: Scalar>(&'a self, slice: &'a mut impl DevicePtrMut<T>) -> Result<LentMut<'a, T>> {
        Lent::new(self, slice.stream().clone(), slice.len(), |stream| slice.device_ptr_mut(stream))
            .map(LentMut)
    }

    fn require_context_of(&self, stream: &CudaStream) -> Result<()> {
        let (theirs, ours) = (stream.context(), self.context());
        if theirs.cu_ctx() != ours.cu_ctx() {
            return Err(Error::incompatible(format_args!(
                "the slice belongs to a context of GPU {}, which is not this device's context on GPU {}",
                theirs.ordinal(),
                ours.ordinal()
            )));
        }
        Ok(())
    }
}

impl<'a, T: Scalar> Lent<'a, T> {
    /// cudarc records an event only on a stream of the context object that made it, so `access` is to the
    /// slice's own `stream`, and ours is ordered against that.
    fn new(
        device: &Cuda,
        stream: Arc<CudaStream>,
        len: usize,
        access: impl FnOnce(&'a CudaStream) -> (u64, SyncOnDrop<'a>),
    ) -> Result<Self> {
        device.require_context_of(&stream)?;
        // SAFETY: only the guard keeps the reference, and it is dropped before `stream`, here or as a field.
        let (address, access) = access(unsafe { &*Arc::as_ptr(&stream) });
        let is_ours = stream.cu_stream() == device.stream().cu_stream();
        let loan = (!is_ours).then(|| Loan::open(device, &stream)).transpose()?;
        let owner = device.identity();
        Ok(Self { address, len, owner, _loan: loan, _access: access, _stream: stream, element: PhantomData })
    }

    /// The elements as a tensor to read.
    pub fn view(&self, layout: Layout) -> Result<View<'_, T, Cuda>> {
        self.raw(layout).map(View::borrowing)
    }

    fn raw(&self, layout: Layout) -> Result<RawView> {
        RawView::within(self.address, self.len, T::DTYPE, layout, Some(self.owner))
    }
}

impl<T: Scalar> LentMut<'_, T> {
    /// The elements as a tensor to write.
    pub fn view_mut(&mut self, layout: Layout) -> Result<ViewMut<'_, T, Cuda>> {
        ViewMut::borrowing(self.0.raw(layout)?)
    }
}
