//! [`Cuda`] as a back end: routing kernels, then the attention kernel.

use super::attention::{Attender, AttenderScratch};
use super::device::Cuda;
use super::items::{ItemReader, Items, Stage};
use super::merge::{merge, merge_kernel};
use super::params::tensor::Tensor;
use super::routing::{self, Job, Router, RouterScratch, is_plainly_dense};
use super::summary::{summarise, summary_kernel};
use super::tables::Tables;
use crate::backend::{Backend, PlanIdentity, RawRouting, RowStep};
use crate::call::{Call, RawOutputs};
use crate::device::Device;
use crate::error::Result;
use crate::layout::RawView;
use crate::memory::Memory;
use crate::methods::method::Method;
use crate::spec::{Settings, Spec};
use crate::summary::Summing;

pub struct Prepared {
    attender: Attender,
    /// For `auto`: the same layer under dense attention, for calls that could gain nothing.
    dense: Option<(Spec, Attender)>,
    router: Router,
    tables: Tables,
    reader: ItemReader,
}

pub struct Scratch {
    router: RouterScratch,
    attender: AttenderScratch,
    dense: Option<AttenderScratch>,
    items: Items,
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

    /// The loops differ in how values are packed, and in which queries share their keys.
    fn plan_identity(&self) -> PlanIdentity {
        (self.identity(), self.first_loop().name)
    }

    fn fallback(&self) -> Option<Self> {
        self.with_next_loop()
    }

    fn why_slower_than_stock(&self, spec: &Spec) -> Option<String> {
        spec.why_slower_than_stock(self)
    }

    fn prepare(&self, spec: &Spec) -> Result<Prepared> {
        let attender = Attender::new(self, spec)?;
        merge_kernel(self, spec.dtype)?;
        summary_kernel(self)?;
        let dense = spec.method().auto_budget().map(|_| {
            let method = Method::dense().with_chosen_rows(spec.method().chosen_rows);
            let spec = Spec::new(Settings { method, ..spec.settings.clone() }, spec.dtype)?;
            Attender::new(self, &spec).map(|attender| (spec, attender))
        });
        Ok(Prepared {
            attender,
            dense: dense.transpose()?,
            router: Router::new(self, spec)?,
            tables: Tables::new(self, spec)?,
            reader: ItemReader::new(self, spec)?,
        })
    }

    fn is_plainly_dense(&self, spec: &Spec) -> bool {
        is_plainly_dense(spec, None)
    }

    fn scratch(&self, spec: &Spec, prepared: &Prepared, _: usize) -> Result<Scratch> {
        Ok(Scratch {
            items: Items::new(self, spec)?,
            router: prepared.router.scratch(self, spec)?,
            attender: prepared.attender.scratch(self, spec)?,
            dense: prepared
                .dense
                .as_ref()
                .map(|(spec, attender)| attender.scratch(self, spec))
                .transpose()?,
        })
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
        // SAFETY: the caller's duties are the same.
        let call = &unsafe { prepared.reader.read(&job, Stage::Routing { keep_order }, &mut scratch.items)? };
        let job = Job { call, ..job };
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
        let Prepared { attender, dense, router, tables, reader } = prepared;
        let job = Job { device: self, spec, tables, call, routing };
        // SAFETY: the caller's duties are the same.
        let call = &unsafe { reader.read(&job, Stage::Attending(outputs), &mut scratch.items)? };
        let job = Job { call, ..job };
        let is_dense = call.just_routed && job.is_plainly_dense();
        let (spec, attender, own) = match dense.as_ref().zip(scratch.dense.as_mut()) {
            Some(((spec, attender), own)) if is_dense => (spec, attender, own),
            _ => (spec, attender, &mut scratch.attender),
        };
        let mut params = attender.params(spec, tables, call, routing, outputs, own)?;
        // SAFETY: the caller checked the views against `spec`, whose dense form has the same shape, and `params` checked
        // their alignment.
        unsafe {
            if !is_dense {
                router.pack(&job, &mut scratch.router, &mut params)?;
            }
            attender.launch(self, spec, params, own)
        }
    }

    unsafe fn summarise(&self, summing: &Summing) -> Result<()> {
        // SAFETY: the caller's duties are the same.
        unsafe { summarise(self, summing) }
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
