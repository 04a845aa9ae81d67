//! Launching the kernels that fill a routing and prepare the operands of attention.

mod auto;
mod cluster;
mod job;
mod mask;
mod pack;
mod pool;
mod quantised;
mod rows;
mod select;
mod sequence;
mod tail;

pub use self::auto::is_plainly_dense;
use self::auto::{Chooser, ChooserScratch, has_guards};
use self::cluster::{ClusterScratch, Clusterer};
pub use self::job::Job;
use self::mask::MaskWriter;
use self::pack::{Packed, Packer, attention_needs_packing};
use self::rows::RowWriter;
pub use self::rows::pick_rows;
use self::select::{Scores, Selector};
use super::device::Cuda;
use super::kernel::Kernel;
use super::params::attention::AttentionParams;
use super::params::cluster::{ClusterParams, SampleParams};
use super::params::pack::Pooled;
use crate::error::Result;
use crate::spec::Spec;

/// The routing kernels of one plan.
pub struct Router {
    rows: Option<RowWriter>,
    clusterer: Option<Clusterer>,
    mask: Option<MaskWriter>,
    selector: Option<Selector>,
    chooser: Option<Chooser>,
    sample: Option<Kernel>,
    packer: Option<Packer>,
}

/// What those kernels work in.
pub struct RouterScratch {
    clusters: Option<ClusterScratch>,
    scores: Option<Scores>,
    choices: Option<ChooserScratch>,
    packed: Packed,
}

/// Whether one pass over k and v serves both halves of the call. Without a tail it cannot: rounding to bytes must
/// then wait for the mask, so as to ignore what no query sees.
fn packs_while_routing(job: &Job) -> bool {
    job.call.just_routed && job.spec.tail_group().is_some()
}

impl Router {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let (method, selector) = (spec.method(), Selector::new(device, spec)?);
        let samples = spec.orders_by_content() || attention_needs_packing(spec);
        let packs = selector.is_some() || attention_needs_packing(spec);
        Ok(Self {
            rows: method.chosen_rows.then(|| RowWriter::new(device, spec)).transpose()?,
            clusterer: spec.orders_by_content().then(|| Clusterer::new(device, spec)).transpose()?,
            // `auto` writes its own mask, so its plan needs no table and no wait.
            mask: (method.selects_blocks() && method.auto_budget().is_none())
                .then(|| MaskWriter::new(device, spec))
                .transpose()?,
            selector,
            chooser: method.auto_budget().map(|_| Chooser::new(device, spec)).transpose()?,
            sample: samples
                .then(|| device.kernel(&format!("sample_{}", spec.dtype), "sample"))
                .transpose()?,
            packer: packs.then(|| Packer::new(device, spec)).transpose()?,
        })
    }

    pub fn scratch(&self, device: &Cuda, spec: &Spec) -> Result<RouterScratch> {
        Ok(RouterScratch {
            clusters: self.clusterer.as_ref().map(|_| ClusterScratch::new(device, spec)).transpose()?,
            scores: self.selector.as_ref().map(|selector| selector.scores(device, spec)).transpose()?,
            choices: self.chooser.as_ref().map(|_| ChooserScratch::new(device, spec)).transpose()?,
            packed: Packed::new(device, spec)?,
        })
    }

    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route).
    pub unsafe fn route(&self, job: &Job, keep_order: bool, scratch: &mut RouterScratch) -> Result<()> {
        if let (Some(writer), Some(rows)) = (&self.rows, job.call.rows) {
            // SAFETY: the caller's duties are the same.
            unsafe { writer.store(job, rows)? };
        }
        if let Some(chooser) = self.chooser.as_ref().filter(|_| job.is_plainly_dense()) {
            // SAFETY: the caller's duties are the same.
            return unsafe { chooser.keep_every_block(job, keep_order) };
        }
        let (spec, RouterScratch { clusters, scores, choices, packed, .. }) = (job.spec, scratch);
        let clusters =
            clusters.as_ref().filter(|_| !keep_order).map(|clusters| clusters.params(job)).transpose()?;
        let scores = scores.as_mut().filter(|_| !spec.keeps_every_block(job.call.budget));
        let means =
            scores.as_ref().map(|scores| &scores.means).or(choices.as_ref().map(|choices| &choices.means));
        let pooled =
            means.map(|means| Pooled { marks_outsized: has_guards(job).into(), ..means.params(spec) });
        // `auto` attends from its probes while it routes.
        let for_attention = packs_while_routing(job) || choices.is_some();
        let needs_profiles = for_attention || pooled.is_some_and(|pooled| pooled.weighs_error != 0);
        let histograms = choices.as_ref().map_or(0, |choices| choices.histograms.address());
        // SAFETY: the caller's duties are the same, and each kernel is queued after those whose results it reads.
        unsafe {
            self.sample(job, clusters, needs_profiles.then_some(&*packed), histograms)?;
            if let Some((clusterer, clusters)) = self.clusterer.as_ref().zip(clusters) {
                clusterer.order(job, clusters)?;
            }
            if let Some(packer) = self.packer.as_ref().filter(|_| for_attention || pooled.is_some()) {
                let probes = choices.as_ref().map(|choices| choices.probes(job));
                let pack = packer.pack(job, packed, pooled, probes, for_attention)?;
                if let Some((chooser, choices)) = self.chooser.as_ref().zip(choices.as_mut()) {
                    return chooser.choose(job, pack, choices);
                }
            }
            match (&self.mask, self.selector.as_ref().zip(scores)) {
                (Some(mask), Some((selector, scores))) => selector.select(job, mask.target(job), scores),
                (Some(mask), None) => mask.store(job),
                (None, _) => Ok(()),
            }
        }
    }

    /// Packs the present keys and values, unless routing just has, and points `params` to the result.
    ///
    /// # Safety
    /// As for [`Backend::attend`](crate::backend::Backend::attend).
    pub unsafe fn pack(
        &self,
        job: &Job,
        scratch: &mut RouterScratch,
        params: &mut AttentionParams,
    ) -> Result<()> {
        scratch.packed.lend_to(job, params);
        let is_due = attention_needs_packing(job.spec) && !packs_while_routing(job);
        let Some(packer) = self.packer.as_ref().filter(|_| is_due) else { return Ok(()) };
        // SAFETY: the caller's duties are the same, and the profiles are written first.
        unsafe {
            self.sample(job, None, Some(&scratch.packed), 0)?;
            packer.pack(job, &mut scratch.packed, None, None, true).map(drop)
        }
    }

    /// Calibrates the order by content, writes the profiles of `packed` and clears `histograms`, as far as each is given.
    ///
    /// # Safety
    /// The job's views were checked against the plan that sized them.
    unsafe fn sample(
        &self,
        job: &Job,
        clusters: Option<ClusterParams>,
        packed: Option<&Packed>,
        histograms: u64,
    ) -> Result<()> {
        let Some(kernel) = self.sample.as_ref().filter(|_| clusters.is_some() || packed.is_some()) else {
            return Ok(());
        };
        let key_heads = job.spec.shape().batch * job.spec.shape().kv_heads;
        let blocks = if clusters.is_some() { cluster::sequences(job.spec) } else { key_heads };
        let (spec, only_for_rounding) = (job.spec, clusters.is_none() && job.spec.tail_group().is_none());
        let params = SampleParams {
            histograms,
            only_for_rounding: only_for_rounding.into(),
            block_mask: if only_for_rounding { job.routing.mask } else { 0 },
            mask_words_per_head: (spec.shape().group() * spec.mask_shape()[2] * spec.mask_words()) as u64,
            mask_words: spec.mask_words() as u32,
            block_log2: spec.block().ilog2(),
            key_order: job.tables.orders(spec, job.routing)[1],
            cluster: clusters.unwrap_or(ClusterParams { layer: job.layer()?, ..ClusterParams::default() }),
            profiles: packed.map_or(0, |packed| packed.profiles.address()),
        };
        // SAFETY: the caller vouches for the memory, and each block writes only its own sequence's part.
        unsafe { job.device.launch(kernel, [blocks, 1, 1], &[&params]) }
    }
}
