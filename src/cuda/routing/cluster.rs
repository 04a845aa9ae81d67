//! Launching the kernels that order tokens by content: features, then the tree from its root down.

use std::collections::BTreeSet;
use std::ops::Range;

use super::job::{Job, unfilled};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::cuda::params::cluster::ClusterParams;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::cluster::{SAMPLED_TOKENS, cut};
use crate::spec::Spec;

const DESCRIBED_PER_BLOCK: usize = 256;
/// As in csrc/routing/cluster/logits.cuh.
const CHANNEL_SLAB: usize = 64;
const PROJECTED_PER_BLOCK: usize = 2048;
/// The largest nodes that one warp splits, and that one block projects.
const SMALL_NODE: usize = 512;
const LARGE_NODE: usize = 4096;

/// The ordering kernels of one plan.
pub struct Clusterer {
    describe: Kernel,
    project: Kernel,
    partition: Kernel,
    split_large: Kernel,
    split_small: Kernel,
    node_sizes: Vec<usize>,
}

/// What they work in, as [`ClusterParams`] lists it.
pub struct ClusterScratch {
    channels: Buffer<f32, Cuda>,
    probes: Buffer<u16, Cuda>,
    feature_gains: Buffer<f32, Cuda>,
    features: Buffer<[i8; SAMPLED_TOKENS], Cuda>,
    projections: Buffer<i32, Cuda>,
    spare: Buffer<u32, Cuda>,
}

pub fn sequences(spec: &Spec) -> usize {
    spec.shape().batch * (spec.shape().heads + spec.shape().kv_heads)
}

/// The slots of the largest node at each depth where some are more than small.
fn node_sizes(roots: impl Iterator<Item = Range<usize>>, block: usize) -> Vec<usize> {
    let children = |node: &Range<usize>| {
        cut(node, block).filter(|_| node.len() > SMALL_NODE).map(|cut| [node.start..cut, cut..node.end])
    };
    let (mut nodes, mut sizes) = (Vec::from_iter(roots), Vec::new());
    while nodes.iter().any(|node| children(node).is_some()) {
        sizes.extend(nodes.iter().map(Range::len).max());
        // Nodes of one size and alignment split alike, so one of each kind is enough.
        let kinds = nodes.iter().filter_map(children).flatten().map(|node| (node.start % block, node.len()));
        nodes = BTreeSet::from_iter(kinds).into_iter().map(|(start, len)| start..start + len).collect();
    }
    sizes
}

impl ClusterScratch {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let (shape, sequences) = (spec.shape(), sequences(spec));
        let tokens = [shape.batch, shape.heads * shape.queries + shape.kv_heads * shape.keys];
        let width = shape.head_dim.next_multiple_of(CHANNEL_SLAB);
        Ok(Self {
            channels: unfilled(device, &[sequences, 2, width])?,
            probes: unfilled(device, &[sequences, SAMPLED_TOKENS, width])?,
            feature_gains: unfilled(device, &[sequences])?,
            features: unfilled(device, &tokens)?,
            projections: unfilled(device, &tokens)?,
            spare: unfilled(device, &tokens)?,
        })
    }

    pub fn params(&self, job: &Job) -> Result<ClusterParams> {
        Ok(ClusterParams {
            layer: job.layer()?,
            query_order: job.routing.query_order,
            key_order: job.routing.key_order,
            channels: self.channels.address(),
            probes: self.probes.address(),
            feature_gains: self.feature_gains.address(),
            features: self.features.address(),
            projections: self.projections.address(),
            spare: self.spare.address(),
            block: job.spec.cluster_unit() as u32,
            keep_mean_query: (!job.spec.tilts()).into(),
            ..ClusterParams::default()
        })
    }
}

impl Clusterer {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let keys = (0..spec.shape().batch).map(|batch| spec.key_blocks(batch).body);
        Ok(Self {
            node_sizes: node_sizes(keys.chain([spec.query_blocks().body]), spec.cluster_unit()),
            describe: device.kernel(&format!("cluster_features_{}", spec.dtype), "cluster_features")?,
            project: device.kernel("cluster_split", "cluster_project")?,
            partition: device.kernel("cluster_split", "cluster_partition")?,
            split_large: device.kernel("cluster_split", "cluster_split_large")?,
            split_small: device.kernel("cluster_split", "cluster_split_small")?,
        })
    }

    /// Fills the routing's orders.
    ///
    /// # Safety
    /// `params` are the job's, whose views were checked, and the sampling kernel has run with them.
    pub unsafe fn order(&self, job: &Job, params: ClusterParams) -> Result<()> {
        let (sequences, tokens) = (sequences(job.spec), job.spec.shape().queries.max(job.spec.shape().keys));
        let launch = |kernel, levels: Range<usize>, parts: usize| {
            let level = levels.start as u32;
            let params = ClusterParams { level, parts: parts as u32, ..params };
            let blocks = if levels.is_empty() { 0 } else { (sequences << level) * parts };
            // SAFETY: the caller checked q and k against the spec that sized the routing and the scratch. Each block
            // writes only its own sequence's, node's or part's slots, and `order` holds tokens before it is read.
            // `node_sizes` bounds the nodes, so each kernel's fit its shared memory.
            unsafe { job.device.launch(kernel, [blocks, 1, 1], &[&params]) }
        };
        launch(&self.describe, 0..1, tokens.div_ceil(DESCRIBED_PER_BLOCK))?;
        let (huge, large) =
            (self.node_sizes.iter().filter(|&&size| size > LARGE_NODE).count(), self.node_sizes.len());
        for (level, size) in self.node_sizes.iter().enumerate().take(huge) {
            launch(&self.project, level..level + 1, size.div_ceil(PROJECTED_PER_BLOCK))?;
            launch(&self.partition, level..level + 1, 1)?;
        }
        launch(&self.split_large, huge..large, 1)?;
        launch(&self.split_small, large..large + 1, 1)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::{SMALL_NODE, node_sizes};
    use crate::methods::cluster::cut;

    fn assert_within(node: Range<usize>, block: usize, sizes: &[usize]) {
        let Some(cut) = cut(&node, block).filter(|_| node.len() > SMALL_NODE) else { return };
        assert!(sizes.first().is_some_and(|&size| node.len() <= size), "{node:?} against {sizes:?}");
        assert_within(node.start..cut, block, &sizes[1..]);
        assert_within(cut..node.end, block, &sizes[1..]);
    }

    #[test]
    fn the_launches_cover_every_node() {
        for (tokens, block) in (0..3000)
            .step_by(7)
            .chain([2049, 4096, 4097, 118_800])
            .flat_map(|tokens| [(tokens, 64), (tokens, 128), (tokens, 1024)])
        {
            for text in [0, 1, 63, 77, 130] {
                let sizes = node_sizes(std::iter::once(text.min(tokens)..tokens), block);
                assert_within(text.min(tokens)..tokens, block, &sizes);
            }
        }
    }
}
