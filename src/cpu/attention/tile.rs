//! The attention loop: an online softmax of a tile of queries over lists of packed rows.
//!
//! ```text
//! for each step of keys:
//!     for each strip of queries:
//!         scores = keys · queries;  raise the running maximum
//!         scores = exp(scores − maximum);  decay = exp(old maximum − maximum)
//!         sum    = sum · decay + Σ scores
//!         output = output · decay + values · scores
//! ```

use super::packed::{PackedHead, Packing, QuantisedHead};
use super::quantiser::{ByteFormat, Quantiser};
use super::work::Lists;
use crate::cpu::aligned::Aligned;
use crate::cpu::host::{Head, Tensor};
use crate::cpu::row_format::IN_ORDER;
use crate::cpu::simd::eight::each;
use crate::cpu::simd::prefetch;
use crate::cpu::simd::{Kernels, Lanes, MAX_LANES, Matrix, NarrowKernels, PANEL_ROWS, Panel, Running, Strip};
use crate::element::DType;
use crate::error::Result;
use crate::methods::method::Precision;
use crate::shape::MAX_HEAD_DIM;

/// The most queries in a tile. They and their outputs stay in the second-level cache.
pub(crate) const MAX_QUERIES: usize = 128;

/// Keys per step in f32. A multiple of the micro-kernel's six, and few enough that a strip's scores stay in the first
/// level.
const KEYS_PER_STEP: usize = 66;

/// The type in which a tile multiplies the rows of a packed head, and those rows.
#[derive(Clone, Copy)]
pub(crate) enum Rows<'a> {
    F32(&'a [f32]),
    /// Rows of f32 that hold values of bf16.
    Bf16(&'static NarrowKernels, &'a [f32]),
    /// Until [`Tile::leave_bytes`], scores and outputs are in the quantiser's units.
    Bytes(&'a QuantisedHead),
}

/// What a strip has besides its queries and outputs.
#[derive(Clone, Copy)]
struct State {
    running: Running,
    /// What a unit of each query's bytes is worth, and the part of its scores that they leave out.
    scales: Lanes,
    offsets: Lanes,
}

pub(crate) struct Tile {
    kernels: &'static Kernels,
    packing: Packing,
    strips: usize,
    queries: Aligned<f32>,
    /// The queries again, as words of bytes or of bf16.
    narrow_queries: Aligned<f32>,
    outputs: Aligned<f32>,
    /// The outputs again, divided by their sums, as rows.
    results: Aligned<f32>,
    states: Vec<State>,
    panel: Panel,
    pub scores: Aligned<f32>,
}

impl Tile {
    pub fn new(kernels: &'static Kernels, packing: Packing) -> Result<Self> {
        let state = State { running: Running::EMPTY, scales: [0.0; MAX_LANES], offsets: [0.0; MAX_LANES] };
        Ok(Self {
            kernels,
            packing,
            strips: 0,
            queries: Aligned::zeros(&[MAX_QUERIES, packing.format.dim])?,
            narrow_queries: Aligned::zeros(&[MAX_QUERIES, packing.format.dim / 2])?,
            outputs: Aligned::zeros(&[MAX_QUERIES, packing.format.dim])?,
            results: Aligned::zeros(&[MAX_QUERIES, packing.format.dim])?,
            states: vec![state; MAX_QUERIES / kernels.lanes],
            panel: Panel::new(packing.format.dim)?,
            scores: Aligned::zeros(&[KEYS_PER_STEP.max(MAX_HEAD_DIM), kernels.lanes])?,
        })
    }

    fn strip_len(&self) -> usize {
        self.kernels.lanes * self.packing.format.dim
    }

    /// Attends from the listed queries of a head of `q` to the listed rows. Only the queries' list is left as it was.
    pub fn run(&mut self, packed: &PackedHead, precision: Precision, q: (&Tensor, Head), lists: &mut Lists) {
        let exact = self.start(packed, precision, q, &lists.queries);
        self.attend_to(packed, exact, lists);
        self.finish();
    }

    /// Loads the given rows of `q`. Returns the rows that they will meet as exact keys.
    pub fn start<'a>(
        &mut self,
        packed: &'a PackedHead,
        precision: Precision,
        (q, head): (&Tensor, Head),
        tokens: &[u32],
    ) -> Rows<'a> {
        let bytes = packed.quantised.as_ref().filter(|_| precision == Precision::Int8).map(Rows::Bytes);
        let bf16 =
            self.kernels.bf16.filter(|_| q.dtype() == DType::BF16).map(|bf16| Rows::Bf16(bf16, &packed.rows));
        let exact = bytes.or(bf16).unwrap_or(Rows::F32(&packed.rows));
        self.load(q, head, tokens, exact);
        exact
    }

    /// Attends afresh from the queries of [`Self::start`], which gave `exact`, to the listed rows, for [`Self::sums`].
    pub fn sum_over(&mut self, packed: &PackedHead, exact: Rows, lists: &mut Lists) {
        self.attend_to(packed, exact, lists);
        let (lanes, strip_len, dim) = (self.kernels.lanes, self.strip_len(), self.packing.format.dim);
        let strips = self.outputs.chunks_exact(strip_len).zip(self.results.chunks_exact_mut(strip_len));
        for (data, rows) in strips.take(self.strips) {
            self.kernels.transpose(Matrix { data, stride: lanes, width: lanes }, dim, rows, dim);
        }
    }

    /// A strip's outputs as rows, not yet divided by the sums of their weights, and those sums.
    pub fn sums(&self, strip: usize) -> (&[f32], &Running) {
        (&self.results[strip * self.strip_len()..][..self.strip_len()], &self.states[strip].running)
    }

    fn attend_to(&mut self, packed: &PackedHead, exact: Rows, lists: &mut Lists) {
        let (format, len, floats) =
            (self.packing.format, self.strips * self.strip_len(), Rows::F32(&packed.rows));
        let quantised = if let Rows::Bytes(head) = exact { Some(head) } else { None };
        packed.sort_keys(lists, quantised.is_some());
        self.states[..self.strips].iter_mut().for_each(|state| state.running = Running::EMPTY);
        self.outputs[..len].fill(0.0);

        // A centroid would lose too much in bf16.
        self.attend(quantised.map_or(floats, Rows::Bytes), &lists.tail);
        if let Some(first_row) = self.packing.first_order.filter(|_| !lists.tail.is_empty()) {
            match quantised {
                Some(QuantisedHead { matrix: Some(data), .. }) => {
                    self.add_first_order(Matrix { data, stride: format.dim, width: format.dim });
                }
                Some(head) => self
                    .add_first_order_in_bytes(&head.rows[first_row * ByteFormat::new(format.dim).stride..]),
                None => self.add_first_order(format.values(&packed.rows[first_row * format.stride..])),
            }
        }
        self.attend(exact, &lists.keys);
        if let Some(head) = quantised {
            self.leave_bytes(&head.quantiser);
            self.attend(floats, &lists.large_keys);
        }
    }

    /// The queries can then meet `rows`, and any in f32.
    fn load(&mut self, q: &Tensor, head: Head, tokens: &[u32], rows: Rows) {
        let (kernels, strip_len, dim) = (self.kernels, self.strip_len(), self.packing.format.dim);
        let (lanes, factor) = (kernels.lanes, self.packing.scale.on_queries);
        tokens.iter().for_each(|&token| q.prefetch(head, token as usize));
        let strips =
            self.queries.chunks_exact_mut(strip_len).zip(self.narrow_queries.chunks_exact_mut(strip_len / 2));
        for ((tokens, (strip, narrow)), state) in tokens.chunks(lanes).zip(strips).zip(&mut self.states) {
            let spare = &mut self.scores[..strip_len];
            kernels.vectorised(
                #[inline(always)]
                || {
                    tokens
                        .iter()
                        .zip(spare.chunks_exact_mut(dim))
                        .for_each(|(&token, row)| q.read(head, token as usize, row));
                    spare[tokens.len() * dim..].fill(0.0);
                    spare.iter_mut().for_each(|value| *value *= factor);
                },
            );
            kernels.transpose(Matrix { data: spare, stride: dim, width: dim }, lanes, strip, lanes);
            match rows {
                Rows::F32(_) => {}
                Rows::Bf16(bf16, _) => bf16.pair_channels(strip, narrow),
                Rows::Bytes(QuantisedHead { quantiser, .. }) => {
                    [state.scales, state.offsets] = quantiser.queries(strip, spare, narrow)
                }
            }
        }
        self.strips = tokens.len().div_ceil(lanes);
    }

    /// Takes the listed rows into the softmax.
    fn attend(&mut self, packed: Rows, rows: &[u32]) {
        if rows.is_empty() {
            return;
        }
        let (kernels, format, strip_len) = (self.kernels, self.packing.format, self.strip_len());
        let (lanes, factor) = (kernels.lanes, self.packing.scale.log2_factor());
        let (narrow, [keys, values]) = match packed {
            Rows::F32(rows) => (None, [format.keys(rows), format.values(rows)]),
            Rows::Bf16(bf16, rows) => (Some(bf16), [format.keys(rows), format.values(rows)]),
            Rows::Bytes(head) => (Some(kernels.int8), ByteFormat::new(format.dim).matrices(&head.rows)),
        };
        let (step, least_shares) = if narrow.is_some() { (PANEL_ROWS, 1) } else { (KEYS_PER_STEP, 3) };
        let share = step.div_ceil(self.strips.max(least_shares));
        let mut next_steps = rows.chunks(step).skip(1);
        for rows in rows.chunks(step) {
            // Sparse keys defeat the hardware's prefetcher, so each strip fetches its share of the next step's.
            let mut upcoming = next_steps.next().unwrap_or_default().chunks(share);
            let staged = narrow.map(|narrow| narrow.stage(&mut self.panel, [keys, values], rows));
            for (strip, State { running, scales, .. }) in self.states[..self.strips].iter_mut().enumerate() {
                let upcoming = upcoming.next().unwrap_or_default();
                let (scores, outputs) =
                    (&mut *self.scores, &mut self.outputs[strip * strip_len..][..strip_len]);
                if let Some(staged) = &staged {
                    for &row in upcoming {
                        prefetch(&keys.data[row as usize * keys.stride..][..keys.stride]);
                    }
                    let queries = &self.narrow_queries[strip * strip_len / 2..];
                    staged.attend(Strip { queries, scales, factor, running, outputs, scores });
                    continue;
                }
                let (queries, scores) =
                    (&self.queries[strip * strip_len..], &mut scores[..rows.len() * lanes]);
                let mut decay = running.max;
                kernels.logits_before(keys, [rows, upcoming], queries, scores, &mut running.max);
                let added = kernels.exponentiate(scores, &running.max, factor);
                kernels.exponentiate(&mut decay[..lanes], &running.max, factor);
                for lane in 0..lanes {
                    running.sum[lane] = running.sum[lane] * decay[lane] + added[lane];
                }
                kernels.accumulate(values, rows, scores, &decay, outputs);
            }
        }
    }

    /// Adds the hybrid tail's term, the queries times `matrix`, weighted by the mass so far.
    ///
    /// Called when only centroids have been attended to, that mass is the tail's, and the exact blocks that follow
    /// rescale the term along with everything else.
    fn add_first_order(&mut self, matrix: Matrix) {
        let (lanes, strip_len) = (self.kernels.lanes, self.strip_len());
        let strips = self.queries.chunks_exact(strip_len).zip(self.outputs.chunks_exact_mut(strip_len));
        for ((queries, outputs), state) in strips.zip(&self.states[..self.strips]) {
            for (weights, queries) in self.scores.chunks_exact_mut(lanes).zip(queries.chunks_exact(lanes)) {
                for ((weight, query), mass) in weights.iter_mut().zip(queries).zip(&state.running.sum) {
                    *weight = query * mass;
                }
            }
            self.kernels.accumulate(
                matrix,
                &IN_ORDER[..matrix.width],
                &self.scores,
                &[1.0; MAX_LANES],
                outputs,
            );
        }
    }

    /// Likewise from the matrix's `columns`, which [`Quantiser::matrix`] has made into keys.
    fn add_first_order_in_bytes(&mut self, columns: &[f32]) {
        let (kernels, dim, strip_len) = (self.kernels, self.packing.format.dim, self.strip_len());
        for channels in IN_ORDER[..dim].chunks(PANEL_ROWS) {
            let staged =
                kernels.int8.stage(&mut self.panel, ByteFormat::new(dim).matrices(columns), channels);
            for (strip, State { running, scales, .. }) in self.states[..self.strips].iter_mut().enumerate() {
                let (queries, scores) = (&self.narrow_queries[strip * strip_len / 2..], &mut *self.scores);
                let outputs = &mut self.outputs[strip * strip_len..][..strip_len];
                staged.score(Strip { queries, scales, factor: 1.0, running, outputs, scores });
                let outputs = outputs[channels[0] as usize * kernels.lanes..].chunks_exact_mut(kernels.lanes);
                kernels.vectorised(
                    #[inline(always)]
                    || {
                        for (outputs, products) in
                            outputs.zip(scores.chunks_exact(kernels.lanes)).take(channels.len())
                        {
                            let terms =
                                products.as_chunks::<8>().0.iter().zip(running.sum.as_chunks::<8>().0);
                            for (output, (product, mass)) in outputs.as_chunks_mut().0.iter_mut().zip(terms) {
                                *output = each(|lane| output[lane] + product[lane] * mass[lane]);
                            }
                        }
                    },
                );
            }
        }
    }

    /// Returns from the quantiser's units to true scores and outputs.
    fn leave_bytes(&mut self, quantiser: &Quantiser) {
        let (lanes, strip_len) = (self.kernels.lanes, self.strip_len());
        for (outputs, State { running, offsets, .. }) in
            self.outputs.chunks_exact_mut(strip_len).zip(&mut self.states[..self.strips])
        {
            self.kernels.vectorised(
                #[inline(always)]
                || {
                    for (channel, outputs) in outputs.chunks_exact_mut(lanes).enumerate() {
                        let [unit, mean_unit] = quantiser.output_units(channel);
                        for (output, &along) in
                            outputs.as_chunks_mut().0.iter_mut().zip(running.along_mean.as_chunks::<8>().0)
                        {
                            *output = each(|lane| output[lane] * unit + along[lane] * mean_unit);
                        }
                    }
                },
            );
            running
                .max
                .iter_mut()
                .zip(offsets)
                .for_each(|(max, offset)| *max = (*max + *offset).max(f32::MIN));
        }
    }

    fn finish(&mut self) {
        let (lanes, strip_len, dim) = (self.kernels.lanes, self.strip_len(), self.packing.format.dim);
        let strips = self.outputs.chunks_exact_mut(strip_len).zip(self.results.chunks_exact_mut(strip_len));
        for ((outputs, rows), State { running, .. }) in strips.zip(&self.states[..self.strips]) {
            self.kernels.vectorised(
                #[inline(always)]
                || {
                    let sums = running.sum.map(|sum| if sum == 0.0 { 1.0 } else { sum });
                    for outputs in outputs.chunks_exact_mut(lanes) {
                        for (output, &sum) in
                            outputs.as_chunks_mut().0.iter_mut().zip(sums.as_chunks::<8>().0)
                        {
                            *output = each(|lane| output[lane] / sum[lane]);
                        }
                    }
                },
            );
            self.kernels.transpose(Matrix { data: outputs, stride: lanes, width: lanes }, dim, rows, dim);
        }
    }

    /// The output of the last run's `index`th query, and its log-sum-exp.
    pub fn result(&mut self, index: usize) -> (&mut [f32], f32) {
        let (lanes, dim) = (self.kernels.lanes, self.packing.format.dim);
        let Running { max, sum, .. } = &self.states[index / lanes].running;
        let lse = f64::from(max[index % lanes]) * f64::from(self.packing.scale.remainder)
            + f64::from(sum[index % lanes]).ln();
        (&mut self.results[index * dim..][..dim], lse as f32)
    }
}
