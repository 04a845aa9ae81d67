//! Launching the pass over q, k and v that pools, summarises and quantises them.

use super::job::{Job, unfilled};
use super::quantised::QuantisedHeads;
use super::tail::{Centroids, TailStatistics};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::attention::AttentionParams;
use crate::cuda::params::pack::{PackParams, Pooled, Probes};
use crate::cuda::params::tensor::Tensor;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::method::Precision;
use crate::spec::Spec;

/// In a block of either kernel.
pub const WARPS: usize = 8;
/// The slots that a block takes at a time, and the channels of each side of the first moment that it sums.
const BLOCK_SLOTS: usize = 16 * WARPS;
const MOMENT_WIDTH: usize = 128;
/// The floats in a `Profile` of csrc/common/profile.cuh.
const PROFILE_LEN: usize = 6 * 256;

pub struct Packer {
    pack: Kernel,
    finish_tail: Option<Kernel>,
}

/// What the pass leaves for the attention kernel. What the plan does not need is empty.
pub struct Packed {
    pub profiles: Buffer<f32, Cuda>,
    tail: TailStatistics,
    quantised: QuantisedHeads,
    quantised_text: QuantisedHeads,
}

/// Whether the attention kernel reads anything but the caller's tensors and the routing.
pub fn attention_needs_packing(spec: &Spec) -> bool {
    spec.tail_group().is_some() || spec.method().precision == Precision::Int8
}

/// The head dimension, rounded up to one that the pass is compiled for.
pub fn width(spec: &Spec) -> usize {
    spec.shape().head_dim.next_power_of_two().max(64)
}

impl Packed {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let profiled = if attention_needs_packing(spec) { spec.shape().kv_heads } else { 0 };
        Ok(Self {
            profiles: unfilled(device, &[spec.shape().batch, profiled, PROFILE_LEN])?,
            tail: TailStatistics::new(device, spec)?,
            quantised: QuantisedHeads::of_layer(device, spec)?,
            quantised_text: QuantisedHeads::of_patch_text(device, spec)?,
        })
    }

    /// Points the attention kernel here.
    pub fn lend_to(&self, job: &Job, params: &mut AttentionParams) {
        params.profiles = self.profiles.address();
        params.tail = self.tail.terms(job.spec, job.routing);
        (params.quantised, params.quantised_text) = (self.quantised.params(), self.quantised_text.params());
    }
}

impl Packer {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let kernel = |name| device.kernel(&format!("{name}_{}_{}", spec.dtype, width(spec)), name);
        let finishes = spec.tail_group().is_some()
            && (spec.method().tail.has_first_order() || spec.may_use_int8(device));
        Ok(Self { pack: kernel("pack")?, finish_tail: finishes.then(|| kernel("finish_tail")).transpose()? })
    }

    /// Fills `pooled` and `probes` if they are given, and with `for_attention` all of `packed` but the profiles.
    /// Returns where it all lies.
    ///
    /// # Safety
    /// The job's views were checked against the plan that sized these three. The routing has its orders, and
    /// the profiles have been written if attention or `pooled` needs them.
    pub unsafe fn pack(
        &self,
        job: &Job,
        packed: &mut Packed,
        pooled: Option<Pooled>,
        probes: Option<Probes>,
        for_attention: bool,
    ) -> Result<PackParams> {
        let (spec, shape) = (job.spec, job.spec.shape());
        let [query_order, key_order] = job.tables.orders(spec, job.routing);
        let mut params = PackParams {
            layer: job.layer()?,
            query_order,
            key_order,
            profiles: packed.profiles.address(),
            pooled: pooled.unwrap_or_default(),
            summary: packed.tail.summary(spec, for_attention),
            quantised: if for_attention { packed.quantised.params() } else { Default::default() },
            probes: probes.unwrap_or_default(),
            query_slots: shape.queries as u32,
            key_slots: shape.keys as u32,
            ..PackParams::default()
        };
        // SAFETY: the caller vouches for the memory, and each block writes only the rows of its own slots.
        unsafe { self.launch(job, &mut params)? };
        if !for_attention {
            return Ok(params);
        }
        if let Some(kernel) = &self.finish_tail {
            let matrix = if params.summary.moments == 0 { 0 } else { width(spec) / WARPS };
            let centroids = if spec.may_use_int8(job.device) { Centroids::of(spec).count } else { 0 };
            let grid = [shape.batch * shape.kv_heads, matrix + centroids.div_ceil(BLOCK_SLOTS), 1];
            // SAFETY: it reads what the pass has just written, and each block writes its own rows.
            unsafe { job.device.launch(kernel, if shape.keys == 0 { [0; 3] } else { grid }, &[&params])? };
        }
        // SAFETY: the caller's duties are the same.
        unsafe { self.pack_patch_text(job, packed, params)? };
        Ok(params)
    }

    /// In 8 bits, rounds each patch's own text.
    ///
    /// # Safety
    /// As for [`Self::pack`], whose `params` these are.
    unsafe fn pack_patch_text(&self, job: &Job, packed: &mut Packed, mut params: PackParams) -> Result<()> {
        let spec = job.spec;
        let Some([q, k]) =
            job.call.patch_text.filter(|_| spec.may_use_int8(job.device) && spec.text().len() > 0)
        else {
            return Ok(());
        };
        let (rows, slots_per_patch) = (q.layout.shape()[2], QuantisedHeads::slots_per_patch(spec));
        params.layer.q = Tensor::of_vectors("the patch text's q", &q)?.into();
        params.layer.k = Tensor::of_vectors("the patch text's k", &k)?.into();
        params.quantised = packed.quantised_text.params();
        (params.query_slots, params.slots_per_patch) = (rows as u32, slots_per_patch as u32);
        params.key_slots = (rows / spec.text().len() * slots_per_patch) as u32;
        // SAFETY: the text was checked to have these rows, and `packed` has room for the most patches.
        unsafe { self.launch(job, &mut params) }
    }

    /// Shares the slots among blocks, and launches those.
    ///
    /// # Safety
    /// All that `params` points to has the size that csrc/common/params/pack.h states.
    unsafe fn launch(&self, job: &Job, params: &mut PackParams) -> Result<()> {
        let shape = job.spec.shape();
        let takes_queries = params.pooled.queries != 0 || params.quantised.queries != 0;
        let query_parts = if takes_queries { (params.query_slots as usize).div_ceil(BLOCK_SLOTS) } else { 0 };
        let (key_parts, slabs) = match params.summary.moments {
            0 => ((params.key_slots as usize).div_ceil(BLOCK_SLOTS), 1),
            _ => (TailStatistics::parts(job.spec), width(job.spec).div_ceil(MOMENT_WIDTH).pow(2)),
        };
        (params.query_parts, params.key_parts) = (query_parts as u32, key_parts as u32);
        let blocks = shape.batch * (shape.kv_heads * key_parts + shape.heads * query_parts);
        // SAFETY: the caller's duties are the same.
        unsafe { job.device.launch(&self.pack, [blocks, slabs, 1], &[params]) }
    }
}
