//! State that a layer keeps between denoising steps.

use std::ptr::NonNull;

use dit_kernels::{Precision, RowPolicy};
use dit_kernels_interop::{Error, Routing, RowPicker};

use crate::pointers::{Growing, copy_out, create, destroy, required, slice, unless_zero};
use crate::status::{DitkStatus, guard};

/// An order of tokens and a selection of blocks, on the device. Keep one for each layer and guidance branch.
pub struct DitkRouting(pub(crate) Routing);

/// Chooses the rows to recompute: all at first, then those whose query drifted most, and the oldest.
pub struct DitkRowPicker(pub(crate) RowPicker);

/// The settings of a row picker.
#[repr(C)]
pub struct DitkRowPolicy {
    /// `sizeof(DitkRowPolicy)`.
    pub struct_size: usize,
    /// The fraction of rows refreshed per step: by default 0.5.
    pub fraction: f64,
    /// A row that has been left out this many times in a row is forced in: by default 4.
    pub max_age: u32,
    /// What one step of age adds to a row's relative drift.
    pub age_weight: f32,
    /// Non-zero if each head has its own rows.
    pub per_head: usize,
    /// The start and the end of each range of rows that is refreshed at every step, such as text.
    pub pinned: *const usize,
    /// The number of ranges in `pinned`.
    pub pinned_count: usize,
}

// SAFETY: it starts with its size, holds only numbers and pointers, and ends with a `usize`.
unsafe impl Growing for DitkRowPolicy {}

/// An empty routing. It takes its device and sizes from the calls that it is given to.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_routing_new(out: *mut *mut DitkRouting) -> DitkStatus {
    // SAFETY: the caller vouches for `out`.
    unsafe { create(out, || Ok(DitkRouting(Routing::new()))) }
}

/// The fraction that the routing computes exactly. This waits for the GPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_routing_density(routing: *const DitkRouting, density: *mut f64) -> DitkStatus {
    // SAFETY: the caller vouches for the handle and for the place of the result.
    guard(|| unsafe {
        let place = required("density", NonNull::new(density))?;
        place.write(required("the routing", routing.as_ref())?.0.snapshot()?.density());
        Ok(())
    })
}

/// For "auto": the relative L1 error that routing measured for one batch item, and whether it chose "int8". Either
/// result may be NULL. This waits for the GPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_routing_estimate(
    routing: *const DitkRouting,
    batch_item: usize,
    error: *mut f64,
    int8: *mut u32,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handle and for the places of the results.
    guard(|| unsafe {
        let snapshot = required("the routing", routing.as_ref())?.0.snapshot()?;
        let errors = snapshot.estimated_errors();
        let Some(&estimate) = errors.get(batch_item) else {
            return Err(Error::value(format_args!(
                "there is no estimate for batch item {batch_item}: the routing has {}, as only auto makes them",
                errors.len()
            )));
        };
        let is_int8 = snapshot.precisions()[batch_item] == Precision::Int8;
        NonNull::new(error).into_iter().for_each(|place| place.write(estimate));
        NonNull::new(int8).into_iter().for_each(|place| place.write(is_int8.into()));
        Ok(())
    })
}

/// Copies the selection, in the method's order, to exactly `batch * heads * query blocks * key blocks` bytes
/// on the host. This waits for the GPU.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_routing_block_mask(
    routing: *const DitkRouting,
    mask: *mut u8,
    size: usize,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handle and for the buffer.
    guard(|| unsafe {
        copy_out(&required("the routing", routing.as_ref())?.0.snapshot()?.block_mask()?, mask, size)
    })
}

/// Frees a routing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_routing_free(routing: *mut DitkRouting) {
    // SAFETY: the caller gives the handle up.
    unsafe { destroy(routing) }
}

/// A picker with no history. Keep one for each layer and guidance branch. `policy` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_row_picker_new(
    policy: *const DitkRowPolicy,
    out: *mut *mut DitkRowPicker,
) -> DitkStatus {
    // SAFETY: the caller vouches for the policy, its ranges and `out`.
    unsafe {
        create(out, || {
            let mut settings = RowPolicy::default();
            if let Some(policy) = DitkRowPolicy::read("the policy", policy)? {
                settings.fraction = unless_zero(policy.fraction).unwrap_or(settings.fraction);
                settings.max_age = unless_zero(policy.max_age).unwrap_or(settings.max_age);
                (settings.age_weight, settings.per_head) = (policy.age_weight, policy.per_head != 0);
                let pinned = slice("pinned", policy.pinned.cast::<[usize; 2]>(), policy.pinned_count)?;
                settings.pinned = pinned.iter().map(|&[start, end]| start..end).collect();
            }
            Ok(DitkRowPicker(RowPicker::new(settings)))
        })
    }
}

/// Forgets the history, as a new prompt or a new output tensor requires.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_row_picker_reset(picker: *mut DitkRowPicker) -> DitkStatus {
    // SAFETY: the caller vouches for the handle.
    guard(|| required("the picker", unsafe { picker.as_mut() }).map(|picker| picker.0.reset()))
}

/// Frees a picker.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_row_picker_free(picker: *mut DitkRowPicker) {
    // SAFETY: the caller gives the handle up.
    unsafe { destroy(picker) }
}
