//! What comes before routing and attending: locating the segments of a packed call, and splitting a bias into padding and
//! the rest. Both happen on the device, and a call that has neither launches nothing here.

use std::mem::offset_of;

use super::device::Cuda;
use super::kernel::Kernel;
use super::params::item_tensor::ItemTensor;
use super::params::key_mask;
use super::params::prepare_keys::PrepareKeysParams;
use super::params::segments::{CausalRuns, LimitFault, Limits, SegmentParams};
use super::params::tensor::Tensor;
use super::routing::Job;
use crate::backend::RawRouting;
use crate::call::{Call, RawOutputs};
use crate::carving::Fill;
use crate::element::DType;
use crate::error::{Result, checked_size};
use crate::faults::Record;
use crate::key_bias::{BiasLevel, Biases, PADDING_DEPTH};
use crate::layout::{Layout, RawView};
use crate::memory::Buffer;
use crate::spec::Spec;

const _: () = assert!(size_of::<key_mask::BiasLevel>() == size_of::<BiasLevel>());

/// Enough to fill a few thousand rows that belong to no segment, in little more than the time of a launch.
const FILLING_BLOCKS: usize = 32;

const _: () = assert!(offset_of!(Record, limit) + size_of::<LimitFault>() == size_of::<Record>());

/// The tensors that have a place for each segment, in the order of `SegmentParams::offsets`.
#[derive(Clone, Copy)]
pub enum Operand {
    Q,
    Out,
    Lse,
    K,
    V,
    KeyMask,
    KeyBias,
}

const OPERANDS: usize = Operand::KeyBias as usize + 1;

/// The addresses of the tables that `SegmentParams` describes. All are 0 for a call that is not packed.
#[derive(Debug, Clone, Copy, Default)]
pub struct SegmentTables {
    count: u64,
    offsets: u64,
    pub query_lengths: u64,
    pub key_lengths: u64,
    pub key_spans: u64,
}

impl SegmentTables {
    /// One of the call's tensors, with its items where they are.
    pub fn place(&self, operand: Operand, tensor: Tensor) -> ItemTensor {
        ItemTensor {
            offsets: self.offsets + operand as u64 * self.count * size_of::<u64>() as u64,
            ..tensor.into()
        }
    }

    /// q, k and v. Refuses views that the kernels cannot read.
    pub fn qkv(&self, call: &Call) -> Result<[ItemTensor; 3]> {
        Ok([
            self.place(Operand::Q, Tensor::of_vectors("q", &call.q)?),
            self.place(Operand::K, Tensor::of_vectors("k", &call.k)?),
            self.place(Operand::V, Tensor::of_vectors("v", &call.v)?),
        ])
    }
}

/// What a call is about to do.
#[derive(Clone, Copy)]
pub enum Stage<'a> {
    Routing { keep_order: bool },
    Attending(&'a RawOutputs),
}

/// The kernels of one plan.
pub struct ItemReader {
    locate: Option<Kernel>,
    prepare_keys: Kernel,
}

/// What they write. The buffers of segments are empty unless the plan is packed.
pub struct Items {
    offsets: Buffer<u64, Cuda>,
    lengths: Buffer<u32, Cuda>,
    key_spans: Buffer<[u32; 3], Cuda>,
    live: Buffer<u8, Cuda>,
    relative: Buffer<f32, Cuda>,
    levels: Buffer<BiasLevel, Cuda>,
}

impl Items {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let batch = spec.shape().batch;
        let keys = checked_size("the keys' biases", &[batch, spec.shape().keys])?;
        let segments = if spec.is_packed() { batch } else { 0 };
        Ok(Self {
            offsets: Buffer::new(device, OPERANDS * segments, Fill::Anything)?,
            lengths: Buffer::new(device, 2 * segments, Fill::Anything)?,
            key_spans: Buffer::new(device, segments, Fill::Anything)?,
            live: Buffer::new(device, keys, Fill::Anything)?,
            relative: Buffer::new(device, keys, Fill::Anything)?,
            levels: Buffer::new(device, batch, Fill::Anything)?,
        })
    }

    fn tables(&self) -> SegmentTables {
        let count = self.key_spans.len() as u64;
        SegmentTables {
            count,
            offsets: self.offsets.address(),
            query_lengths: self.lengths.address(),
            key_lengths: self.lengths.address() + count * size_of::<u32>() as u64,
            key_spans: self.key_spans.address(),
        }
    }
}

impl ItemReader {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let kernel = |name| device.kernel(name, name);
        let locate = spec.is_packed().then(|| kernel("locate_segments")).transpose()?;
        Ok(Self { locate, prepare_keys: kernel("prepare_keys")? })
    }

    /// The call as the other kernels take it, which points into `items`.
    ///
    /// # Safety
    /// As for the methods of [`Backend`](crate::backend::Backend). `items` were made for the same spec.
    pub unsafe fn read(
        &self,
        &Job { device, spec, tables, call, routing }: &Job,
        stage: Stage,
        items: &mut Items,
    ) -> Result<Call> {
        let mut call = Call { segments: items.tables(), ..*call };
        // Dense attention routes nothing, so within one `run` this is all left to attending.
        let is_routed = spec.routes_tokens();
        let is_routing = matches!(stage, Stage::Routing { .. });
        if is_routing && call.just_routed && !is_routed {
            return Ok(call);
        }
        if let Some(kernel) = &self.locate {
            let params = segment_params(spec, (&call, routing), stage, items)?;
            // SAFETY: the limits and the outputs were checked against the plan and the call, and the tables have the plan's
            // size. The kernel checks each limit before it uses it.
            unsafe {
                device.launch(kernel, [if is_routing { 1 } else { FILLING_BLOCKS }, 1, 1], &[&params])?
            };
        }
        let [batch, _, keys, _] = spec.shape().key_shape();
        // The mask of a packed call is moved too, so that it has a row for each segment.
        if (call.key_bias.is_none() && (call.key_mask.is_none() || !spec.is_packed())) || batch * keys == 0 {
            return Ok(call);
        }
        if is_routing || !(call.just_routed && is_routed) {
            let params = PrepareKeysParams {
                given_mask: call.segments.place(Operand::KeyMask, by_key(call.key_mask)),
                given_bias: call.segments.place(Operand::KeyBias, by_key(call.key_bias)),
                key_lengths: tables.key_lengths(&call),
                live: items.live.address(),
                biases: items.relative.address(),
                levels: items.levels.address(),
                keys: keys as u32,
                is_bf16: call.key_bias.is_some_and(|bias| bias.dtype == DType::BF16).into(),
                padding_depth: PADDING_DEPTH,
            };
            // SAFETY: the mask and the bias were checked to have every key, and each block writes only its own item's rows.
            unsafe { device.launch(&self.prepare_keys, [batch, 1, 1], &[&params])? };
        }
        call.key_mask =
            Some(RawView::new(items.live.address(), DType::U8, Layout::bhsd([batch, 1, 1, keys]), None)?);
        call.biases = Some(Biases { relative: items.relative.address(), levels: items.levels.address() });
        Ok(call)
    }
}

/// A mask or a bias, with a token for each key.
fn by_key(view: Option<RawView>) -> Tensor {
    let of = |RawView { address, dtype, layout, .. }| Tensor {
        data: address,
        batch_stride: (layout.strides()[0] * dtype.size()) as u64,
        head_stride: 0,
        token_stride: dtype.size() as u32,
    };
    view.map(of).unwrap_or_default()
}

fn segment_params(
    spec: &Spec,
    (call, routing): (&Call, &RawRouting),
    stage: Stage,
    items: &Items,
) -> Result<SegmentParams> {
    let (bounds, [q, k, v]) = (call.bounds(spec), call.segments.qkv(call)?);
    let [queries, keys] = [0, 1].map(|side| Limits {
        entries: call.limits.map_or(0, |limits| limits[side].address),
        total: bounds[side].total as u32,
        longest: bounds[side].longest as u32,
    });
    let ([out, lse], routes, reuses_routing) = match stage {
        Stage::Routing { keep_order } => (Default::default(), true, keep_order),
        Stage::Attending(outputs) => (Tensor::of_outputs(outputs)?, call.just_routed, !call.just_routed),
    };
    let [out_rows, lse_rows, mask, bias] =
        [out, lse, by_key(call.key_mask), by_key(call.key_bias)].map(ItemTensor::from);
    let operands = [q, out_rows, lse_rows, k, v, mask, bias];
    let runs = spec.settings.runs.map(|runs| CausalRuns {
        len: runs.len as u32,
        first_end: runs.first_end() as u32,
        count: runs.count() as u32,
    });
    Ok(SegmentParams {
        queries,
        keys,
        segments: spec.shape().batch as u32,
        block: spec.block() as u32,
        runs: runs.unwrap_or_default(),
        token_strides: operands.map(|tensor| tensor.token_stride),
        batch_strides: operands.map(|tensor| tensor.batch_stride),
        offsets: items.offsets.address(),
        lengths: items.lengths.address(),
        routed_lengths: routing.lengths,
        reuses_routing: (reuses_routing && spec.routes_tokens()).into(),
        routes: routes.into(),
        key_spans: items.key_spans.address(),
        fault: routing.faults + offset_of!(Record, limit) as u64,
        out,
        lse,
        heads: spec.shape().heads as u32,
        head_dim: spec.shape().head_dim as u32,
    })
}
