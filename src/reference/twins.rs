//! Each method's output, given the order, blocks and rows that a device chose.

use std::ops::Range;

use super::patterns::{Neighbourhoods, frames_allow};
use super::problem::{Problem, expect_shape};
use super::row::{Arithmetic, FirstOrder, Term, attend};
use super::solution::{RowFn, Solution};
use super::tail::{TailStatistics, tree_nodes};
use crate::error::{Error, Result};
use crate::methods::method::{Precision, Selection, Tail};
use crate::shape::Grid;
use crate::snapshot::Snapshot;

impl Problem {
    /// The planned method's result under a device's routing.
    ///
    /// The order, the blocks, the rows, the choices of `auto` and NPA's jitter are taken from `routing`, because near ties make them
    /// depend on rounding; [`Self::check_selection`] checks the blocks. Everything else is computed here.
    pub fn routed<'a>(&'a self, routing: &'a Snapshot) -> Result<Solution<'a>> {
        if routing.spec.settings != self.settings {
            return Err(Error::incompatible("the routing was made by a plan with other settings"));
        }
        if self.settings.block_causal.is_some() {
            return Ok(self.dense());
        }
        let grid = self.settings.grid.unwrap_or(Grid::new(0, 0, 0));
        let pairs = match &self.settings.method.selection {
            Selection::Frames(references) => Pairs::Frames(grid, references.resolve(grid.frames)?),
            Selection::Windows(windows) => {
                let jitter = routing.windows.and_then(|pattern| pattern.jitter());
                let neighbourhoods = Neighbourhoods::new(grid, *windows, jitter);
                self.check_patch_text(windows.patch_text, neighbourhoods.patches())?;
                Pairs::Windows(neighbourhoods)
            }
            _ => Pairs::Blocks(routing.block_mask()?),
        };
        let precision =
            routing.precisions().into_iter().find(|&it| it != Precision::Full).unwrap_or(Precision::Full);
        Ok(self.solution(precision, move |arithmetic, batch, head| {
            let row = match &pairs {
                Pairs::Blocks(mask) => self.block_rows(arithmetic, batch, head, routing, mask),
                Pairs::Frames(grid, references) => {
                    self.frame_rows(arithmetic, batch, head, *grid, references.clone())
                }
                Pairs::Windows(neighbourhoods) => self.window_rows(arithmetic, batch, head, *neighbourhoods),
            };
            let chosen = routing.rows(batch, head);
            Box::new(move |query, output| chosen.binary_search(&query).ok().and_then(|_| row(query, output)))
        }))
    }

    fn check_patch_text(&self, needed: bool, patches: usize) -> Result<()> {
        match (&self.patch_text, needed) {
            (None, false) => Ok(()),
            (Some([q, k]), true) => {
                let like = |[batch, heads, _, dim]: [usize; 4]| {
                    [batch, heads, patches * self.settings.text.len(), dim]
                };
                expect_shape("the patch text's q", q, like(self.q.shape))?;
                expect_shape("the patch text's k", k, like(self.k.shape))
            }
            _ => Err(Error::incompatible("text per patch must be given exactly when the method has it")),
        }
    }

    fn block_rows(
        &self,
        arithmetic: Arithmetic,
        batch: usize,
        head: usize,
        routing: &Snapshot,
        mask: &[u8],
    ) -> RowFn<'_> {
        let (method, [_, heads, rows, columns]) = (&self.settings.method, routing.mask_shape());
        let mask = mask[(batch * heads + head) * rows * columns..][..rows * columns].to_vec();
        let mut slot_of = vec![0; self.q.shape[2]];
        routing
            .query_order(batch, head)
            .into_iter()
            .enumerate()
            .for_each(|(slot, token)| slot_of[token] = slot);
        let keys: Vec<Term> =
            routing.key_order(batch, head).into_iter().map(|key| self.term(batch, head, key)).collect();
        let group = method.tail_group.unwrap_or(method.block);
        let anchor = matches!(method.tail, Tail::Tilted | Tail::Tree).then(|| self.anchor(batch, head));
        // The tree's nodes above its leaves, in the order of a cut's bits.
        let coarser = tree_nodes(if method.tail == Tail::Tree { self.k.shape[2] } else { 0 });
        let coarser: Vec<_> = coarser.filter(|node| node.len() > group).collect();
        let tail = (method.tail != Tail::None)
            .then(|| TailStatistics::new(arithmetic, &keys, (group, &coarser), self.q.shape[3], anchor));
        let leaves = (0..keys.len()).step_by(group).map(|first| first..first + group);
        let nodes: Vec<_> = leaves.chain(coarser.iter().cloned()).collect();
        // For each query block, the centroids of dropped keys that are closed, and within open nodes alone.
        let cuts: Vec<Vec<bool>> = (0..rows)
            .map(|row| {
                let open = routing.open_nodes(batch, head, row, coarser.len());
                let is_cut = |node: &Range<usize>| {
                    let mut above = coarser
                        .iter()
                        .zip(&open)
                        .filter(|(other, _)| other.len() >= node.len() && other.contains(&node.start));
                    node.start < keys.len()
                        && mask[row * columns + node.start / method.block] == 0
                        && above.all(|(other, &open)| open == (other != node))
                };
                nodes.iter().map(is_cut).collect()
            })
            .collect();

        let edge_rows = routing.verdicts.get(batch).map_or(0, |verdict| verdict.exact_edge_rows());
        let body = self.settings.text.body(self.q.shape[2]);

        Box::new(move |query, output| {
            if body.contains(&query) && (query - body.start).min(body.end - 1 - query) < edge_rows {
                return Some(attend(
                    arithmetic,
                    self.q.row(batch, head, query),
                    self.scale,
                    &keys,
                    None,
                    output,
                ));
            }
            let kept = |slot: usize| mask[slot_of[query] / method.block * columns + slot / method.block] != 0;
            let mut terms: Vec<Term> =
                (0..keys.len()).filter(|&slot| kept(slot)).map(|slot| keys[slot]).collect();
            let exact = terms.len();
            let centroids =
                tail.iter().flat_map(TailStatistics::terms).zip(&cuts[slot_of[query] / method.block]);
            terms.extend(centroids.filter(|(_, is_cut)| **is_cut).map(|(term, _)| term));
            let first_order = tail.as_ref().filter(|_| method.tail != Tail::Zeroth);
            let first_order =
                first_order.map(|tail| FirstOrder { terms: terms.len() - exact, matrix: &tail.matrix });
            Some(attend(arithmetic, self.q.row(batch, head, query), self.scale, &terms, first_order, output))
        })
    }

    /// A token's place in the grid, unless it is text.
    fn in_grid(&self, token: usize) -> Option<usize> {
        self.text_index(token, self.q.shape[2]).is_none().then(|| token - self.settings.text.before)
    }

    fn frame_rows(
        &self,
        arithmetic: Arithmetic,
        batch: usize,
        head: usize,
        grid: Grid,
        references: Vec<usize>,
    ) -> RowFn<'_> {
        Box::new(move |query, output| {
            let allowed = |&key: &usize| {
                let in_grid = self.in_grid(query).zip(self.in_grid(key));
                in_grid.is_none_or(|(query, key)| frames_allow(grid, &references, query, key))
            };
            let keys = (0..self.key_length(batch)).filter(allowed);
            let terms: Vec<Term> = keys.map(|key| self.term(batch, head, key)).collect();
            Some(attend(arithmetic, self.q.row(batch, head, query), self.scale, &terms, None, output))
        })
    }

    fn window_rows(
        &self,
        arithmetic: Arithmetic,
        batch: usize,
        head: usize,
        geometry: Neighbourhoods,
    ) -> RowFn<'_> {
        let (tokens, text) = (self.q.shape[2], self.settings.text.len());
        // With no patch, every key.
        let terms = move |patch: Option<usize>| -> Vec<Term> {
            let allowed = |&key: &usize| {
                patch.zip(self.in_grid(key)).is_none_or(|(p, key)| geometry.window_holds(p, key))
            };
            let term = |key: usize| match (&self.patch_text, patch, self.text_index(key, tokens)) {
                (Some([_, keys]), Some(patch), Some(index)) => Term {
                    key: keys.row(batch, self.kv_head(head), patch * text + index),
                    ..self.term(batch, head, key)
                },
                _ => self.term(batch, head, key),
            };
            (0..self.key_length(batch)).filter(allowed).map(term).collect()
        };
        Box::new(move |query, output| {
            let (Some([queries, _]), Some(index)) = (&self.patch_text, self.text_index(query, tokens)) else {
                let terms = terms(self.in_grid(query).map(|token| geometry.patch_of(token)));
                return Some(attend(
                    arithmetic,
                    self.q.row(batch, head, query),
                    self.scale,
                    &terms,
                    None,
                    output,
                ));
            };
            let (mut part, mut lse) = (vec![0.0; output.len()], 0.0);
            output.fill(0.0);
            for patch in 0..geometry.patches() {
                let query = queries.row(batch, head, patch * text + index);
                lse += attend(arithmetic, query, self.scale, &terms(Some(patch)), None, &mut part);
                output.iter_mut().zip(&part).for_each(|(sum, part)| *sum += part);
            }
            output.iter_mut().for_each(|sum| *sum = arithmetic.stored(*sum / geometry.patches() as f64));
            Some(lse / geometry.patches() as f64)
        })
    }
}

enum Pairs {
    Blocks(Vec<u8>),
    Frames(Grid, Vec<usize>),
    Windows(Neighbourhoods),
}
