//! Joining partial results by their log-sum-exp.

use rayon::prelude::*;

use crate::cpu::host::{Head, Tensor};
use crate::shape::MAX_HEAD_DIM;

/// Joins `other` into `row`, and returns the joint log-sum-exp. The values of an empty side are not read.
pub(crate) fn merge_row(row: &mut [f32], lse: f32, other: &[f32], other_lse: f32) -> f32 {
    match (lse == f32::NEG_INFINITY, other_lse == f32::NEG_INFINITY) {
        (true, true) => row.fill(0.0),
        (true, false) => row.copy_from_slice(other),
        (false, true) => return lse,
        (false, false) => {
            let max = f64::from(lse.max(other_lse));
            let [mass, other_mass] = [lse, other_lse].map(|lse| (f64::from(lse) - max).exp());
            let total = mass + other_mass;
            let (weight, other_weight) = (mass / total, other_mass / total);
            for (value, &other) in row.iter_mut().zip(other) {
                *value = (f64::from(*value) * weight + f64::from(other) * other_weight) as f32;
            }
            return (max + total.ln()) as f32;
        }
    }
    other_lse
}

/// # Safety
/// `o` and `lse` are borrowed mutably.
pub(crate) unsafe fn merge([o, lse]: [Tensor; 2], [other_o, other_lse]: [Tensor; 2]) {
    let [batch, heads, tokens, dim] = o.shape();
    (0..batch * heads * tokens).into_par_iter().with_min_len(1024).for_each(|index| {
        let (head, token) = (Head::nth(index / tokens, heads), index % tokens);
        let (row, other) = (&mut [0.0; MAX_HEAD_DIM][..dim], &mut [0.0; MAX_HEAD_DIM][..dim]);
        o.read(head, token, row);
        other_o.read(head, token, other);
        let joint = merge_row(row, lse.row(head, token)[0], other, other_lse.row(head, token)[0]);
        // SAFETY: each index names another row, and the rows of a mutable view do not overlap.
        unsafe {
            o.write(head, token, row);
            lse.write(head, token, &[joint]);
        }
    });
}
