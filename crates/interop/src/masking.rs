//! Which keys a query sees, beyond what the method says: padding, a bias, and the segments of packed sequences.

use dit_kernels::{Cpu, DType, Device, Dynamic, Inputs, Shape};

use crate::attend::Call;
use crate::error::{Error, Result};
use crate::tensor::{FLOATS, Place, Role, Tensor, attention_shape};

/// Up to this many tokens, room for a segment is a power of two. Above it, room grows by quarters of one.
const COARSE_ROOM: usize = 4096;
const LEAST_ROOM: usize = 128;

/// Without a stated maximum, every segment has room for all tokens, unless that makes more than this and the host can look.
const MOST_UNSEEN_TOKENS: usize = 1 << 18;

/// The further arguments of [`Engine::attend_with`](crate::Engine::attend_with). [`Inputs`] explains them.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Masking {
    /// u8 `[keys]` or `[batch or 1, keys]`, where 0 marks padding.
    pub key_mask: Option<Tensor>,
    /// Floats of such a shape, which are added to the logits.
    pub key_bias: Option<Tensor>,
    /// With these, q, k, v and the output are `[all tokens, heads, head_dim]`, and the log-sum-exp `[heads, all tokens]`.
    pub segments: Option<Segments>,
}

/// The segments of packed sequences.
#[derive(Debug, Clone, Copy)]
pub struct Segments {
    limits: [Tensor; 2],
    longest: [usize; 2],
    shape: Shape,
}

impl Segments {
    /// For queries and then keys: the tensor, its i32 `[segments + 1]` limits, and the most tokens of one segment if known.
    ///
    /// # Safety
    ///
    /// Limits that are on the host describe memory that can be read now.
    pub unsafe fn new(
        [q, k]: [&Tensor; 2],
        limits: [Tensor; 2],
        longest: [Option<usize>; 2],
    ) -> Result<Self> {
        let mut shape = attention_shape(&q.packed(Role::Tokens)?, &k.packed(Role::Tokens)?)?;
        let [entries, key_entries] = limits.each_ref().map(Tensor::limit_count);
        let (entries, key_entries) = (entries?, key_entries?);
        if entries != key_entries {
            return Err(Error::value(format_args!(
                "cu_seqlens_q has {entries} entries and cu_seqlens_k {key_entries}, expected as many of each"
            )));
        }
        shape.batch = entries - 1;
        let mut most = [shape.queries, shape.keys];
        for ((most, stated), limits) in most.iter_mut().zip(longest).zip(&limits) {
            let is_wasteful = shape.batch > 2 && shape.batch.saturating_mul(*most) > MOST_UNSEEN_TOKENS;
            *most = match stated {
                Some(stated) => stated.min(room_for(*most)),
                None if is_wasteful && limits.place() == Place::Cpu => {
                    // SAFETY: the caller's duty.
                    unsafe { longest_on_host(limits) }?.min(*most)
                }
                None => *most,
            };
        }
        [shape.queries, shape.keys] = most.map(room_for);
        Ok(Self { limits, longest: most, shape })
    }

    /// What to plan for, with [`Attention::packed`](dit_kernels::Attention::packed). The lengths are rounded up, so that
    /// calls with like maxima share a plan.
    pub fn shape(&self) -> Shape {
        self.shape
    }
}

fn room_for(tokens: usize) -> usize {
    match tokens {
        ..=COARSE_ROOM => tokens.next_power_of_two().max(LEAST_ROOM),
        _ => tokens.checked_next_multiple_of((1 << tokens.ilog2()) / 4).unwrap_or(tokens),
    }
}

/// # Safety
/// `limits` are host memory that can be read now.
unsafe fn longest_on_host(limits: &Tensor) -> Result<usize> {
    // SAFETY: the caller's duty.
    let count = unsafe { limits.view::<Cpu>(Role::Limits) }?.typed::<i32>()?.layout().shape()[3];
    // SAFETY: likewise, and making the view checked that so many i32 lie aligned and adjacent there.
    let limits: &[i32] = unsafe {
        std::slice::from_raw_parts(std::ptr::with_exposed_provenance(limits.address() as usize), count)
    };
    Ok(limits.windows(2).map(|pair| pair[0].abs_diff(pair[1]) as usize).max().unwrap_or(0))
}

impl Masking {
    pub(crate) fn tensors(&self) -> impl Iterator<Item = &Tensor> + Clone {
        self.key_mask
            .iter()
            .chain(&self.key_bias)
            .chain(self.segments.iter().flat_map(|segments| &segments.limits))
    }

    /// Gives the tensors of a packed call the batch of one that the kernels take.
    pub(crate) fn reshape(&self, call: &mut Call) -> Result<()> {
        if self.segments.is_some() {
            for tensor in call.qkv.iter_mut().chain([&mut call.o]) {
                *tensor = tensor.packed(Role::Tokens)?;
            }
            call.lse = call.lse.map(|lse| lse.packed(Role::LogSumExp)).transpose()?;
        }
        Ok(())
    }

    /// # Safety
    /// As for [`Engine::attend`](crate::Engine::attend), and every tensor is on `D`.
    pub(crate) unsafe fn add_to<'a, D: Device>(
        &self,
        mut inputs: Inputs<'a, Dynamic, D>,
    ) -> Result<Inputs<'a, Dynamic, D>> {
        // SAFETY: the caller's duties are the same.
        let read = |tensor: &Tensor, types, role| unsafe { tensor.expect_dtype(types)?.view::<D>(role) };
        if let Some(mask) = &self.key_mask {
            inputs = inputs.key_mask(read(mask, &[DType::U8], Role::PerKey)?.typed()?);
        }
        if let Some(bias) = &self.key_bias {
            inputs = inputs.key_bias(read(bias, FLOATS, Role::PerKey)?);
        }
        if let Some(Segments { limits, longest: [queries, keys], .. }) = &self.segments {
            let [of_queries, of_keys] =
                limits.each_ref().map(|limits| read(limits, &[DType::I32], Role::Limits));
            inputs = inputs.cu_seqlens(of_queries?.typed()?, of_keys?.typed()?).max_seqlens(*queries, *keys);
        }
        Ok(inputs)
    }
}

#[cfg(test)]
mod tests {
    use super::room_for;

    #[test]
    fn few_sizes_of_room_serve_all_lengths_and_long_ones_waste_little() {
        let mut rooms: Vec<usize> = (0..=131_072).map(room_for).collect();
        for (tokens, &room) in rooms.iter().enumerate() {
            assert!(room >= tokens && (tokens <= 4096 || 4 * room <= 5 * tokens), "{room} for {tokens}");
        }
        rooms.dedup();
        assert_eq!(rooms.len(), 26);
    }
}
