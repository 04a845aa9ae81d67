//! Attending: a few heads at a time are packed, cut into items, and run through the loop.

use super::merge::merge_row;
use super::pack::Packer;
use super::packed::{PackedHead, PackedHeads, Packing};
use super::tile::Tile;
use super::work::{HeadWork, Lists, Target, partial_rows};
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, Operands, Tensor, slice_at_mut};
use crate::cpu::routes::Routes;
use crate::cpu::simd::Kernels;
use crate::cpu::workers::share;
use crate::error::Result;
use crate::methods::windows::WindowPattern;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

struct Worker {
    tile: Tile,
    lists: Lists,
}

pub(crate) struct AttendScratch {
    packing: Packing,
    pub packed: PackedHeads,
    /// For each query head of a pass, rows of an output followed by its log-sum-exp.
    partials: Aligned<f32>,
    workers: Vec<Worker>,
}

impl AttendScratch {
    pub fn new(kernels: &'static Kernels, spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, packing) = (spec.shape(), Packing::new(spec));
        let packed = PackedHeads::new(kernels, spec, threads)?;
        let worker = || Ok(Worker { tile: Tile::new(kernels, packing)?, lists: Lists::new(&packing)? });
        Ok(Self {
            packing,
            partials: Aligned::zeros(&[
                packed.per_pass(),
                shape.group(),
                partial_rows(spec),
                shape.head_dim + 1,
            ])?,
            workers: (0..threads).map(|_| worker()).collect::<Result<_>>()?,
            packed,
        })
    }
}

pub(crate) struct Attend<'a> {
    pub kernels: &'static Kernels,
    pub routes: Routes<'a>,
    pub windows: Option<&'a WindowPattern>,
    pub operands: Operands,
    pub o: Tensor,
    pub lse: Option<Tensor>,
}

impl Attend<'_> {
    /// # Safety
    /// `o` and `lse` are borrowed mutably, and `scratch` was made for this spec.
    pub unsafe fn run(&self, scratch: &mut AttendScratch) {
        let AttendScratch { packing, packed, partials, workers } = scratch;
        let (shape, packing) = (self.routes.spec.shape(), &*packing);
        let group = shape.group();
        let packer = Packer { kernels: self.kernels, packing, routes: self.routes, operands: &self.operands };
        let work = |head| HeadWork { routes: self.routes, packing, windows: self.windows, head };
        let (row_len, rows_per_head) = (shape.head_dim + 1, partial_rows(self.routes.spec));

        for pass in packed.passes(self.routes.spec) {
            let heads = packed.pack(&packer, pass.clone(), workers, |worker| &mut worker.tile.scores);
            let query_heads = pass.start * group..pass.end * group;
            let items = query_heads
                .clone()
                .map(work)
                .flat_map(|work| (0..work.items()).map(move |item| (work, item)));
            let (partials_address, partials_len) =
                (partials.as_mut_ptr().expose_provenance(), partials.len());
            share(workers, items, |worker, (work, item)| {
                let target = work.describe(item, &mut worker.lists);
                if let Target::Output = target {
                    let head = Head::nth(work.head, shape.heads);
                    worker.lists.queries.iter().for_each(|&query| self.o.prefetch(head, query as usize));
                }
                self.compute(&work, target, &heads[work.head / group - pass.start], worker);
                for (index, &query) in worker.lists.queries.iter().enumerate() {
                    let (row, lse) = worker.tile.result(index);
                    let partial_row = match target {
                        Target::Output => {
                            // SAFETY: the items of a head name each output row once.
                            unsafe { self.write(work.head, query as usize, row, lse) };
                            continue;
                        }
                        Target::Partial(first_row) => first_row + index,
                        Target::PatchText => query as usize,
                    };
                    let start = ((work.head - query_heads.start) * rows_per_head + partial_row) * row_len;
                    assert!(partial_row < rows_per_head && start + row_len <= partials_len);
                    let address = (partials_address + start * size_of::<f32>()) as u64;
                    // SAFETY: the assertion bounds the row, and the items of a head name each partial row once.
                    let partial = unsafe { slice_at_mut::<f32>(address, row_len) };
                    partial[..row.len()].copy_from_slice(row);
                    partial[row.len()] = lse;
                }
            });

            if rows_per_head > 0 {
                share(
                    workers,
                    query_heads.zip(partials.chunks(rows_per_head * row_len)),
                    |_, (head, partials)| {
                        // SAFETY: one task has each head, and the items wrote none of the rows that have partial results.
                        unsafe { self.join_partials(&work(head), partials) };
                    },
                );
            }
        }
    }

    fn compute(
        &self,
        work: &HeadWork,
        target: Target,
        packed: &PackedHead,
        Worker { tile, lists }: &mut Worker,
    ) {
        let spec = self.routes.spec;
        let q = match (target, &self.operands.patch_text) {
            (Target::PatchText, Some([q, _])) => q,
            _ => &self.operands.q,
        };
        let precision = self.routes.precision(work.batch());
        tile.run(packed, precision, (q, Head::nth(work.head, spec.shape().heads)), lists);
    }

    /// Merges split keys, or averages a text row over NPA's patches.
    ///
    /// # Safety
    /// As [`Self::write`], for every row of the head that has partial results.
    unsafe fn join_partials(&self, work: &HeadWork, partials: &[f32]) {
        let (spec, dim) = (self.routes.spec, self.routes.spec.shape().head_dim);
        let chosen = self.routes.chosen_rows(work.head);
        let (rows, parts) = match self.windows {
            Some(windows) => (spec.text().len(), windows.patches()),
            None if work.dense_rows_and_parts().1 > 1 => work.dense_rows_and_parts(),
            None => return,
        };
        for index in 0..rows {
            let parts_of_row = partials.chunks_exact(dim + 1).skip(index).step_by(rows).take(parts);
            let (row, mut lse) = (&mut [0.0; MAX_HEAD_DIM][..dim], f32::NEG_INFINITY);
            let token = match (self.windows, chosen) {
                (None, Some((_, list))) => {
                    parts_of_row.for_each(|part| lse = merge_row(row, lse, &part[..dim], part[dim]));
                    list[index] as usize
                }
                _ => {
                    let mean = |column: usize| {
                        (parts_of_row.clone().map(|part| f64::from(part[column])).sum::<f64>() / parts as f64)
                            as f32
                    };
                    row.iter_mut().enumerate().for_each(|(column, value)| *value = mean(column));
                    lse = mean(dim);
                    spec.text().token(index, spec.shape().queries)
                }
            };
            if chosen.is_none_or(|(flags, _)| flags[token] != 0) {
                // SAFETY: the caller's duty.
                unsafe { self.write(work.head, token, row, lse) };
            }
        }
    }

    /// # Safety
    /// As [`Tensor::write`].
    unsafe fn write(&self, head: usize, token: usize, row: &mut [f32], lse: f32) {
        self.o.clamp(row);
        let head = Head::nth(head, self.routes.spec.shape().heads);
        // SAFETY: the caller's duty.
        unsafe {
            self.o.write(head, token, row);
            if let Some(tensor) = &self.lse {
                tensor.write(head, token, &[lse + self.operands.bias_level(head.batch).largest]);
            }
        }
    }
}
