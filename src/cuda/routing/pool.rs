//! The means of runs of queries and keys, from which blocks are scored.

use half::bf16;

use super::job::{Job, zeros};
use super::sequence::{Sequence, launch};
use super::tilt::{TiltScratch, Tilter};
use crate::cuda::device::Cuda;
use crate::cuda::kernel::Kernel;
use crate::error::Result;
use crate::memory::Buffer;
use crate::methods::method::{Score, Selection};
use crate::spec::Spec;

pub struct Pooling {
    /// Slots per mean.
    pub run: usize,
    pool: Kernel,
    weigh_covariance: Option<Kernel>,
    /// Pools the keys in place of `pool`, to score the tail's error.
    tilter: Option<Tilter>,
}

/// Rows of high and low parts, as csrc/routing/triton/_means.py describes them.
pub struct Means {
    /// `[batch, heads, runs, 2, head_dim]`
    pub queries: Buffer<bf16, Cuda>,
    /// `[batch, kv_heads, runs, 2, head_dim]`
    pub keys: Buffer<bf16, Cuda>,
    /// `[batch, kv_heads, runs]`: added to each key mean's logit.
    pub bias: Buffer<f32, Cuda>,
    tilt: Option<TiltScratch>,
}

impl Means {
    pub fn size_in_bytes(&self) -> usize {
        self.queries.size_in_bytes()
            + self.keys.size_in_bytes()
            + self.bias.size_in_bytes()
            + self.tilt.as_ref().map_or(0, TiltScratch::size_in_bytes)
    }
}

impl Pooling {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let (dtype, width) = (spec.dtype, spec.shape().head_dim.next_power_of_two().max(64));
        let scores_by =
            |wanted| matches!(spec.method().selection, Selection::TopK(score, _) if score == wanted);
        let weigh_covariance = scores_by(Score::Covariance)
            .then(|| device.kernel(&format!("weigh_covariance_{dtype}_{}", spec.block()), "weigh_covariance"))
            .transpose()?;
        let run = spec.pooled_run();
        let tilter = scores_by(Score::TailError).then(|| Tilter::new(device, spec, run)).transpose()?;
        let pool = device.kernel(&format!("pool_{dtype}_{width}"), "pool")?;
        Ok(Self { run, pool, weigh_covariance, tilter })
    }

    /// The means of the queries and of the keys, over all heads.
    fn rows(&self, spec: &Spec) -> [usize; 2] {
        [spec.shape().query_shape(), spec.shape().key_shape()]
            .map(|[batch, heads, tokens, _]| batch * heads * tokens.div_ceil(self.run))
    }

    pub fn means(&self, device: &Cuda, spec: &Spec) -> Result<Means> {
        let ([queries, keys], dim) = (self.rows(spec), spec.shape().head_dim);
        Ok(Means {
            queries: zeros(device, &[queries, 2, dim])?,
            keys: zeros(device, &[keys, 2, dim])?,
            bias: zeros(device, &[keys])?,
            tilt: self.tilter.as_ref().map(|tilter| tilter.scratch(device, spec, false)).transpose()?,
        })
    }

    /// # Safety
    /// As for [`Backend::route`](crate::backend::Backend::route).
    pub unsafe fn fill(&self, job: &Job, [q, k, v]: &[Sequence; 3], means: &mut Means) -> Result<()> {
        let [queries, keys] = self.rows(job.spec).map(|rows| [rows, 1, 1]);
        let (run, bias) = (self.run as u32, means.bias.address());
        // SAFETY: the views were checked against the plan, and each program writes its own row of `means`.
        unsafe {
            launch(job, &self.pool, queries, &[q], &[&means.queries.address(), &0u64, &run])?;
            if let Some((tilter, scratch)) = self.tilter.as_ref().zip(means.tilt.as_mut()) {
                return tilter.pool_errors(job, scratch, means.keys.address(), bias);
            }
            launch(job, &self.pool, keys, &[k], &[&means.keys.address(), &bias, &run])?;
            self.weigh_covariance.map_or(Ok(()), |kernel| launch(job, &kernel, keys, &[k, v], &[&bias]))
        }
    }
}
