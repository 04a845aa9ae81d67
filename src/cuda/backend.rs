//! [`Cuda`] as a back end: routing kernels, then the attention kernel.

use super::attention::{Attender, PartialResults};
use super::device::Cuda;
use super::merge::{merge, merge_kernel};
use super::params::tensor::Tensor;
use super::routing::{self, Job, Router, RouterScratch};
use super::tables::Tables;
use crate::backend::{Backend, RawRouting, RowStep};
use crate::call::{Call, RawOutputs};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::layout::RawView;
use crate::spec::Spec;

pub struct Prepared {
    attender: Attender,
    router: Router,
    tables: Tables,
}

pub struct Scratch {
    router: RouterScratch,
    partials: PartialResults,
}

impl Device for Cuda {
    fn name(&self) -> String {
        self.description().into()
    }

    fn synchronize(&self) -> Result<()> {
        self.wait()
    }
}

impl Backend for Cuda {
    type Prepared = Prepared;
    type Scratch = Scratch;

    fn prepare(&self, spec: &Spec) -> Result<Prepared> {
        if spec.method().auto_budget().is_some() {
            return Err(Error::Unsupported("the GPU has no auto yet: use cluster, or the CPU".into()));
        }
        let attender = Attender::new(self, spec)?;
        merge_kernel(self, spec.dtype)?;
        Ok(Prepared { attender, router: Router::new(self, spec)?, tables: Tables::new(self, spec)? })
    }

    fn scratch(&self, spec: &Spec, prepared: &Prepared) -> Result<Scratch> {
        let router = prepared.router.scratch(self, spec)?;
        Ok(Scratch { router, partials: prepared.attender.partial_results(self, spec)? })
    }

    fn scratch_bytes(scratch: &Scratch) -> usize {
        scratch.router.size_in_bytes() + scratch.partials.size_in_bytes()
    }

    unsafe fn route(
        &self,
        spec: &Spec,
        prepared: &Prepared,
        call: &Call,
        routing: &RawRouting,
        keep_order: bool,
        scratch: &mut Scratch,
    ) -> Result<()> {
        for (name, view) in [("q", &call.q), ("k", &call.k), ("v", &call.v)] {
            Tensor::of_vectors(name, view)?;
        }
        let job = Job { device: self, spec, tables: &prepared.tables, call, routing };
        // SAFETY: the caller's duties are the same, and the alignment was checked above.
        unsafe { prepared.router.route(&job, keep_order, &mut scratch.router) }
    }

    unsafe fn attend(
        &self,
        spec: &Spec,
        prepared: &Prepared,
        call: &Call,
        routing: &RawRouting,
        outputs: &RawOutputs,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Prepared { attender, router, tables } = prepared;
        let mut params = attender.params(spec, tables, call, routing, outputs, &scratch.partials)?;
        // SAFETY: the caller checked the views against `spec`, and `params` checked their alignment.
        unsafe {
            router.pack(
                &Job { device: self, spec, tables, call, routing },
                &mut scratch.router,
                &mut params,
            )?;
            attender.launch(self, spec, &params)
        }
    }

    fn check(&self, scratch: &mut Scratch) -> Result<()> {
        self.wait()?;
        scratch.router.take_fault()
    }

    unsafe fn merge(&self, into: [RawView; 2], other: [RawView; 2]) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { merge(self, into, other) }
    }

    unsafe fn pick_rows(&self, step: &RowStep) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { routing::pick_rows(self, step) }
    }
}
