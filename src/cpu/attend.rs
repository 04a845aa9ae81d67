//! Attending: a few heads at a time are packed, cut into items, and run through the loop.

use super::aligned::Aligned;
use super::host::{Head, Operands, Tensor, slice_at_mut};
use super::merge::merge_row;
use super::pack::{PackedHead, Packer, Packing};
use super::routes::Routes;
use super::simd::Kernels;
use super::tile::Tile;
use super::work::{HeadWork, Lists, Target, partial_rows};
use super::workers::share;
use crate::error::Result;
use crate::methods::windows::WindowPattern;
use crate::shape::MAX_HEAD_DIM;
use crate::spec::Spec;

/// Heads are packed in passes of about this many bytes per thread: enough work to share, and still in cache.
const PASS_BYTES: usize = 4 << 20;

struct Worker {
    tile: Tile,
    lists: Lists,
}

pub(super) struct AttendScratch {
    packing: Packing,
    heads: Vec<PackedHead>,
    /// For each query head of a pass, rows of an output followed by its log-sum-exp.
    partials: Aligned<f32>,
    workers: Vec<Worker>,
}

impl AttendScratch {
    pub fn new(kernels: &'static Kernels, spec: &Spec, threads: usize) -> Result<Self> {
        let (shape, packing) = (spec.shape(), Packing::new(spec));
        let rows = packing.rows.max(shape.head_dim) + shape.group() * partial_rows(spec);
        let pass = (threads * PASS_BYTES / size_of::<f32>() / packing.format.stride / rows).max(1);
        let pass = pass.min(shape.batch * shape.kv_heads);
        let worker = || Ok(Worker { tile: Tile::new(kernels, packing)?, lists: Lists::new(&packing)? });
        Ok(Self {
            packing,
            heads: (0..pass).map(|_| PackedHead::new(kernels, spec, &packing)).collect::<Result<_>>()?,
            partials: Aligned::zeros(&[pass, shape.group(), partial_rows(spec), shape.head_dim + 1])?,
            workers: (0..threads).map(|_| worker()).collect::<Result<_>>()?,
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        let workers =
            self.workers.iter().map(|worker| worker.tile.size_in_bytes() + worker.lists.size_in_bytes());
        self.heads.iter().map(PackedHead::size_in_bytes).chain(workers).sum::<usize>()
            + size_of_val(&*self.partials)
    }
}

pub(super) struct Attend<'a> {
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
        let AttendScratch { packing, heads, partials, workers } = scratch;
        let (shape, packing) = (self.routes.spec.shape(), &*packing);
        let (kv_heads, group) = (shape.batch * shape.kv_heads, shape.group());
        let packer = Packer { kernels: self.kernels, packing, routes: self.routes, operands: &self.operands };
        let work = |head| HeadWork { routes: self.routes, packing, windows: self.windows, head };
        let (row_len, rows_per_head) = (shape.head_dim + 1, partial_rows(self.routes.spec));

        for first in (0..kv_heads).step_by(heads.len().max(1)) {
            let count = heads.len().min(kv_heads - first);
            packer.pack(first, &mut heads[..count], workers, |worker| &mut worker.tile.scores);

            let query_heads = first * group..(first + count) * group;
            let items = query_heads
                .clone()
                .map(work)
                .flat_map(|work| (0..work.items()).map(move |item| (work, item)));
            let (partials_address, partials_len) =
                (partials.as_mut_ptr().expose_provenance(), partials.len());
            share(workers, items, |worker, (work, item)| {
                let target = work.describe(item, &mut worker.lists);
                self.compute(&work, target, &heads[work.head / group - first], worker);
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
                tensor.write(head, token, &[lse]);
            }
        }
    }
}
