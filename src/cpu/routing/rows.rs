//! Choosing rows: the caller's lists, and the drift-and-age policy.

use rayon::prelude::*;

use super::rank::{best, rank};
use crate::backend::{NEVER_COMPUTED, RawRouting, RowStep};
use crate::call::Rows;
use crate::cpu::host::{Head, Tensor, slice_at, slice_at_mut};
use crate::element::DType;
use crate::error::Result;
use crate::layout::{Layout, RawView};
use crate::methods::rows::bad_row;
use crate::shape::{MAX_HEAD_DIM, Shape};

/// Writes the routing's flags, lists and counts.
///
/// # Safety
/// `rows` is borrowed, and `routing` is borrowed mutably and has row buffers for `shape`.
pub(crate) unsafe fn store_rows(shape: Shape, rows: Rows, routing: &RawRouting) -> Result<()> {
    let (heads, queries) = (shape.batch * shape.heads, shape.queries);
    let (Rows::List(view) | Rows::Flags(view)) = rows;
    // SAFETY: the caller's duties; these are the sizes that `Routing::new` allocates.
    let (source, flags, lists, counts) = unsafe {
        (
            Tensor::new(view),
            slice_at_mut::<u8>(routing.row_flags, heads * queries),
            slice_at_mut::<u32>(routing.row_list, heads * queries),
            slice_at_mut::<u32>(routing.row_counts, heads),
        )
    };
    let per_head = flags.chunks_mut(queries.max(1)).zip(lists.chunks_mut(queries.max(1))).zip(counts);
    for (index, ((flags, list), count)) in per_head.enumerate() {
        let head = Head::nth(index, shape.heads);
        match source.dtype() {
            DType::I32 => flag_listed(source.row::<i32>(head, 0), flags)?,
            DType::I64 => flag_listed(source.row::<i64>(head, 0), flags)?,
            _ => flags
                .iter_mut()
                .zip(source.row::<u8>(head, 0))
                .for_each(|(flag, &given)| *flag = given.min(1)),
        }
        let chosen = (0..).zip(&*flags).filter(|(_, flag)| **flag != 0);
        *count =
            list.iter_mut().zip(chosen).map(|(entry, (row, _))| *entry = row).fold(0, |count, ()| count + 1);
    }
    Ok(())
}

fn flag_listed<I: Copy + Into<i64>>(rows: &[I], flags: &mut [u8]) -> Result<()> {
    flags.fill(0);
    let queries = flags.len();
    for (place, row) in rows.iter().map(|&row| row.into()).enumerate() {
        match usize::try_from(row).ok().and_then(|row| flags.get_mut(row)) {
            None | Some(1) => return Err(bad_row(place, row, queries)),
            Some(flag) => *flag = 1,
        }
    }
    Ok(())
}

/// # Safety
/// As [`Backend::pick_rows`](crate::backend::Backend::pick_rows).
pub(crate) unsafe fn pick_rows(step: &RowStep) -> Result<()> {
    let [batch, heads, queries, dim] = step.q.layout.shape();
    let (len, heads_per_list) = (batch * step.lists * queries, heads / step.lists);
    if len == 0 {
        return Ok(());
    }
    let last = RawView::new(step.last_queries, step.q.dtype, Layout::bhsd(step.q.layout.shape()), None)?;
    // SAFETY: the views are borrowed, and the buffers have the sizes that `RowStep` states.
    let (q, last, given, pinned, ages, ranks, flags) = unsafe {
        (
            Tensor::new(step.q),
            Tensor::new(last),
            step.given_scores.map(|scores| Tensor::new(scores)),
            slice_at::<u8>(step.pinned, queries),
            slice_at_mut::<u32>(step.ages, len),
            slice_at_mut::<u64>(step.scratch, len),
            slice_at_mut::<u8>(step.flags, len),
        )
    };
    let heads_of =
        |list: usize| (list * heads_per_list..(list + 1) * heads_per_list).map(|head| Head::nth(head, heads));
    if step.first {
        ages.fill(NEVER_COMPUTED);
    }

    let rows = ranks.par_iter_mut().zip(&mut *flags).zip(&*ages).enumerate().with_min_len(256);
    rows.for_each(|(index, ((ranked, flag), &age))| {
        let (list, row) = (index / queries, index % queries);
        *flag = u8::from(age >= step.max_age || pinned[row] != 0);
        let score = || match &given {
            Some(scores) => scores.row::<f32>(Head::nth(list, step.lists), 0)[row],
            None => drift(&q, &last, heads_of(list), row) + step.age_weight * age as f32,
        };
        // Forced rows rank first, so that the budget pays for them, and NaN ranks next.
        *ranked = match (*flag == 0).then(score) {
            None => row as u64,
            Some(score) if score.is_nan() => 1 << 32 | row as u64,
            Some(score) => rank(score, row),
        };
    });
    for (ranks, flags) in ranks.chunks_mut(queries).zip(flags.chunks_mut(queries)) {
        best(ranks, step.budget).for_each(|row| flags[row] = 1);
    }

    ages.par_iter_mut().zip(&*flags).enumerate().with_min_len(256).for_each(|(index, (age, &flag))| {
        *age = if flag == 0 { *age + 1 } else { 0 };
        let values = &mut [0.0; MAX_HEAD_DIM][..dim];
        for head in heads_of(index / queries).filter(|_| flag != 0) {
            q.read(head, index % queries, values);
            // SAFETY: the picker is borrowed mutably, and each index names other rows.
            unsafe { last.write(head, index % queries, values) };
        }
    });
    Ok(())
}

fn drift(q: &Tensor, last: &Tensor, heads: impl Iterator<Item = Head>, row: usize) -> f32 {
    let dim = q.shape()[3];
    let (now, then) = (&mut [0.0; MAX_HEAD_DIM][..dim], &mut [0.0; MAX_HEAD_DIM][..dim]);
    let (mut moved, mut size) = ([0.0f32; 8], [0.0f32; 8]);
    for head in heads {
        q.read(head, row, now);
        last.read(head, row, then);
        for (now, then) in now.as_chunks::<8>().0.iter().zip(then.as_chunks::<8>().0) {
            for lane in 0..8 {
                moved[lane] += (now[lane] - then[lane]).powi(2);
                size[lane] += then[lane].powi(2);
            }
        }
    }
    moved.iter().sum::<f32>().sqrt() / (size.iter().sum::<f32>().sqrt() + 1e-6)
}
