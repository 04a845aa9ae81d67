//! Summing up a routing on the host.

use super::host::{Head, Tensor, slice_at};
use super::routes::Routes;
use crate::summary::Summing;

/// # Safety
/// As for [`Backend::summarise`](crate::backend::Backend::summarise).
pub(super) unsafe fn summarise(summing: &Summing) {
    let &Summing { spec, routing, share, counts_mask, counts_rows, place, .. } = summing;
    // SAFETY: the caller's duty.
    let (shape, routes, out) = unsafe { (spec.shape(), Routes::new(spec, routing), Tensor::new(place.out)) };
    let room = shape.heads * spec.mask_shape()[2] * spec.mask_words();
    for item in summing.items.clone() {
        let mut density = share;
        if counts_mask {
            // SAFETY: `Routing::new` gave the mask this size, since the method selects blocks.
            let mask = unsafe { &slice_at::<u32>(routing.mask, shape.batch * room)[item * room..][..room] };
            let kept =
                |words: &[u32]| words.iter().map(|word| u64::from(word.count_ones())).sum::<u64>() as f32;
            density = if spec.is_packed() {
                // SAFETY: `Routing::new` gave a packed routing these lengths.
                let lengths = unsafe { slice_at::<u32>(routing.lengths, 2 * shape.batch) };
                let [rows, columns] =
                    [item, shape.batch + item].map(|at| (lengths[at] as usize).div_ceil(spec.block()));
                // A segment's mask is laid out for its own lengths.
                let (own, pairs) =
                    (&mask[..shape.heads * rows * columns.div_ceil(32)], shape.heads * rows * columns);
                if pairs == 0 { 1.0 } else { kept(own) / pairs as f32 }
            } else {
                share * kept(mask)
            };
        }
        if counts_rows {
            let heads =
                (item * shape.heads..(item + 1) * shape.heads).filter_map(|head| routes.chosen_rows(head));
            density *= heads.map(|(_, list)| list.len()).sum::<usize>() as f32
                / (shape.heads * shape.queries) as f32;
        }
        let error = routes.verdict(item).map_or(place.fixed_error, |verdict| verdict.estimated_error);
        let (row, mut earlier) = (Head { batch: item, head: 0 }, [0.0; 2]);
        if place.adds {
            out.read(row, 0, &mut earlier);
        }
        let figures = [(earlier[0] + place.weight * density).min(1.0), earlier[1] + place.weight * error];
        // SAFETY: the caller has borrowed the summary mutably.
        unsafe { out.write(row, 0, &figures) };
    }
}
