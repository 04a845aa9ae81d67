//! Each batch item's density and estimated error, written on the device as part of a call.

use std::ops::Range;

use crate::backend::RawRouting;
use crate::device::Device;
use crate::error::Result;
use crate::layout::RawView;
use crate::snapshot::pattern_pairs;
use crate::spec::Spec;

/// A run of one group's batch items that have as many keys, for a device to sum up.
pub struct Summing<'a> {
    pub(crate) spec: &'a Spec,
    pub(crate) routing: &'a RawRouting,
    pub(crate) items: Range<usize>,
    /// The density is this, times the set bits of the mask if [`Self::counts_mask`], times the share of chosen rows.
    /// For packed sequences the device finds it from their lengths.
    pub(crate) share: f32,
    pub(crate) counts_mask: bool,
    pub(crate) counts_rows: bool,
    pub(crate) place: Place,
}

/// Where a group's figures go.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// f32 `[the group's items, 1, 1, 2]`.
    pub out: RawView,
    /// The part of an item's heads that the group has.
    pub weight: f32,
    /// Whether earlier groups have written `out`.
    pub adds: bool,
    /// For a method without verdicts.
    pub fixed_error: f32,
}

/// # Safety
/// As for the methods of [`Backend`](crate::backend::Backend). The routing has been filled.
pub(crate) unsafe fn summarise<D: Device>(
    device: &D,
    spec: &Spec,
    routing: &RawRouting,
    place: Place,
) -> Result<()> {
    let (shape, by_blocks) = (spec.shape(), spec.method().selects_blocks());
    let mut first = 0;
    while first < shape.batch {
        let keys = spec.key_length(first);
        let end = (first..shape.batch).find(|&item| spec.key_length(item) != keys).unwrap_or(shape.batch);
        let is_empty = shape.queries == 0 || keys == 0;
        let share = match (is_empty, by_blocks) {
            (true, _) => 1.0,
            (_, true) => {
                ((shape.heads * spec.mask_shape()[2]) as f64 * spec.key_blocks(first).count as f64).recip()
            }
            (_, false) => pattern_pairs(spec, routing.windows, first) / (shape.queries as f64 * keys as f64),
        };
        let (counts_mask, counts_rows) =
            (by_blocks && !is_empty, spec.method().chosen_rows && shape.queries > 0);
        let summing = Summing {
            spec,
            routing,
            items: first..end,
            share: share as f32,
            counts_mask,
            counts_rows,
            place,
        };
        // SAFETY: the caller's duties are the same.
        unsafe { device.summarise(&summing)? };
        first = end;
    }
    Ok(())
}
