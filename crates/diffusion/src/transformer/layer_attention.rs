//! The attention that a runner gives one block, and what it keeps between steps.

use candle_core::Tensor;
use dit_kernels::{Budget, Grid, MaskSchedule, MaskStep, Method, Precision, RowPolicy, Selection, Windows};
use dit_kernels_candle::{Call, Reuse, Routing, RowCache, describe};
use rand::Rng;

use super::attention::{SelfAttention, Site};
use super::context_drop::Pooling;
use super::placement::Placement;
use super::rotary::positions;
use super::stages::Attend;
use crate::error::Result;
use crate::noise::{Purpose, Seed};

/// What one layer keeps for one guidance branch. It is emptied whenever the layer's choice changes.
#[derive(Default)]
pub(crate) struct LayerMemory {
    choice: SelfAttention,
    rows: Option<RowCache>,
    /// The kept block mask, after the step of the mask schedule that it was made for.
    routing: Option<(usize, Routing)>,
}

pub(crate) struct LayerAttention<'a> {
    site: Site,
    jitter: Option<Seed>,
    placement: &'a mut Placement,
    memory: &'a mut LayerMemory,
}

impl<'a> LayerAttention<'a> {
    pub fn new(
        site: Site,
        choice: SelfAttention,
        jitter: Option<Seed>,
        placement: &'a mut Placement,
        memory: &'a mut LayerMemory,
    ) -> Self {
        if memory.choice != choice {
            *memory = LayerMemory { choice, ..LayerMemory::default() };
        }
        Self { site, jitter, placement, memory }
    }

    /// Prepares a call of `method`, and lets `finish` run it.
    fn call(
        &mut self,
        mut method: Method,
        [q, k, v]: [&Tensor; 3],
        finish: impl FnOnce(Call<'_>, &mut LayerMemory) -> candle_core::Result<Tensor>,
    ) -> Result<Tensor> {
        let text = self.placement.text_tokens(q)?;
        let [rows, columns] = self.placement.grid;
        let grid = Grid::new(1, rows, columns);
        let mut jitter = None;
        let mut patch_text = None;
        if let Selection::Windows(windows) = &mut method.selection {
            windows.patch_text &= text > 0;
            jitter = self.offsets(windows);
            if windows.patch_text {
                patch_text = Some(self.text_by_patch(&windows.origins(grid, jitter)?, text, [q, k])?);
            }
        }
        let q = self.placement.rotate(q)?;
        let k = self.placement.rotate(k)?;
        let v = v.transpose(1, 2)?;
        let attention = describe(&q, &k)?.grid(grid).text(text, 0).method(method);
        let call = jitter.into_iter().fold(Call::new(&attention, &q, &k, &v), Call::jitter);
        let call = patch_text.iter().fold(call, |call, [q, k]| call.patch_text(q, k));
        Ok(finish(call, self.memory)?)
    }

    fn offsets(&self, windows: &Windows) -> Option<[usize; 2]> {
        let mut stream = self.jitter?.stream(Purpose::Jitter, self.site.step, self.site.layer);
        Some([windows.height, windows.width].map(|side| stream.random_range(0..=(side / 2).max(1))))
    }

    /// The text's queries and keys once for each window, standing at its corner as they do at a native image's.
    fn text_by_patch(
        &self,
        origins: &[[usize; 2]],
        text: usize,
        [q, k]: [&Tensor; 2],
    ) -> Result<[Tensor; 2]> {
        let at_origin = |origin: &[usize; 2]| std::iter::repeat_n(origin.map(|place| place as f64), text);
        let rotation =
            self.placement.rotation_to(&origins.iter().flat_map(at_origin).collect::<Vec<_>>(), q)?;
        let place =
            |x: &Tensor| rotation.apply(&Tensor::cat(&vec![x.narrow(1, 0, text)?; origins.len()], 1)?);
        Ok([place(q)?, place(k)?])
    }

    /// Dense attention in place of a method that keeps every pair: that is faster, and the same to the bit.
    fn simplified(&self, method: Method) -> Method {
        let [rows, columns] = self.placement.grid;
        let keeps_all = match &method.selection {
            Selection::TopK(_, budget) => *budget == Budget::Density(1.0),
            Selection::Prism(prism) => prism.top_p == [1.0; 2],
            Selection::Windows(windows) => windows.height >= rows && windows.width >= columns,
            _ => false,
        };
        if keeps_all { dense_like(&method) } else { method }
    }

    fn afresh(&mut self, method: Method, qkv: [&Tensor; 3]) -> Result<Tensor> {
        self.call(self.simplified(method), qkv, |call, _| call.run())
    }

    fn chosen_rows(&mut self, method: Method, mut policy: RowPolicy, qkv: [&Tensor; 3]) -> Result<Tensor> {
        policy.pinned.push(0..self.placement.text_tokens(qkv[0])?);
        self.call(self.simplified(method).with_chosen_rows(true), qkv, |call, memory| {
            call.run_cached(memory.rows.get_or_insert_with(|| RowCache::new(policy)))
        })
    }

    fn scheduled(&mut self, method: Method, schedule: &MaskSchedule, qkv: [&Tensor; 3]) -> Result<Tensor> {
        // A policy or guidance may have skipped the step on which this mask was due.
        let due = (0..=self.site.step).rev().find_map(|step| match schedule.at(step) {
            MaskStep::Route(budget) => Some((step, budget)),
            _ => None,
        });
        let Some((due, budget)) = due.filter(|&(_, budget)| budget != Budget::Density(1.0)) else {
            return self.afresh(dense_like(&method), qkv);
        };
        self.call(method, qkv, |call, memory| match &mut memory.routing {
            Some((made_for, routing)) if *made_for == due => call.routing(routing, Reuse::All).run(),
            stale => {
                let (_, routing) = stale.insert((due, Routing::new()));
                call.budget(budget).routing(routing, Reuse::Nothing).run()
            }
        })
    }

    fn pooled(&mut self, window: [usize; 2], [q, k, v]: [&Tensor; 3]) -> Result<Tensor> {
        let text = self.placement.text_tokens(q)?;
        let grid = self.placement.grid;
        let pooling = Pooling::new(text, grid, window);
        let at_centres = self.placement.rotation_to(&pooling.centres(&positions(text, grid)), k)?;
        let k = at_centres.apply(&pooling.average(k)?)?;
        let v = pooling.average(v)?.transpose(1, 2)?;
        pooling.attend([&self.placement.rotate(q)?, &k, &v])
    }
}

impl Attend for LayerAttention<'_> {
    fn among_tokens(&mut self, q: &Tensor, k: &Tensor, v: &Tensor) -> Result<Tensor> {
        join_heads(match self.memory.choice.clone() {
            SelfAttention::Method(method) => self.afresh(method, [q, k, v])?,
            SelfAttention::Rows(method, policy) => self.chosen_rows(method, policy, [q, k, v])?,
            SelfAttention::Scheduled(method, schedule) => self.scheduled(method, &schedule, [q, k, v])?,
            SelfAttention::ContextDrop(drop) if self.placement.progress < drop.until => {
                self.pooled(drop.window, [q, k, v])?
            }
            SelfAttention::ContextDrop(_) => self.afresh(Method::dense(), [q, k, v])?,
        })
    }

    fn to_caption(&mut self, q: &Tensor, k: &Tensor, v: &Tensor, lengths: &[usize]) -> Result<Tensor> {
        let q = self.placement.rotate(q)?;
        let k = k.transpose(1, 2)?;
        let v = v.transpose(1, 2)?;
        join_heads(Call::new(&describe(&q, &k)?.key_lengths(lengths), &q, &k, &v).run()?)
    }
}

/// Dense attention at the precision of `method`. Only `auto` can choose one, so there it is full.
fn dense_like(method: &Method) -> Method {
    let precision = if method.precision == Precision::Auto { Precision::Full } else { method.precision };
    Method::dense().with_precision(precision)
}

pub(crate) fn join_heads(output: Tensor) -> Result<Tensor> {
    Ok(output.transpose(1, 2)?.flatten_from(2)?)
}

#[cfg(test)]
mod tests {
    use candle_core::{Device, IndexOp};
    use candle_nn::ops::softmax_last_dim;
    use dit_kernels::Prism;

    use super::*;
    use crate::trained::testing::{gap, normal};
    use crate::transformer::rotary::{RopeScaling, Rotary, Stretch};

    const TEXT: usize = 3;

    /// Attention among the tokens of `x`, which serves as queries, keys and values.
    fn attend(x: &Tensor, grid: [usize; 2], method: Method) -> Result<Tensor> {
        let stretch = Stretch { scaling: RopeScaling::None, native: grid, grid };
        let mut placement = Placement::new(&Rotary::consecutive(10.0, [4, 6, 6]), stretch, &[0.0])?;
        let site = Site { layer: 0, step: 0 };
        let choice = SelfAttention::Method(method);
        LayerAttention::new(site, choice, None, &mut placement, &mut LayerMemory::default())
            .among_tokens(x, x, x)
    }

    /// [`LayerAttention::simplified`] would turn these methods into dense attention, so this goes around it.
    #[test]
    fn the_kernels_are_exact_when_a_method_keeps_everything() -> Result<()> {
        let grid = [14, 14];
        let rotary = Rotary::consecutive(10.0, [4, 6, 6]);
        let stretch = Stretch { scaling: RopeScaling::None, native: grid, grid };
        let mut placement = Placement::new(&rotary, stretch, &[0.0])?;
        let [q, k, v] = [1, 2, 3].map(|seed| normal(seed, &[2, TEXT + 14 * 14, 2, 16]));
        let logits = (placement.rotate(&q)?.matmul(&placement.rotate(&k)?.t()?)? / 4.0)?;
        let exact = softmax_last_dim(&logits)?.matmul(&v.transpose(1, 2)?.contiguous()?)?;
        let prism = Prism::new(rotary.bands()?);
        for [full, sparse] in [
            [1.0, 0.3].map(Method::pisa),
            [1.0, 0.3].map(Method::dfsattn),
            [1.0, 0.3].map(Method::cluster),
            [1.0, 0.1].map(|mass| Method::prism(prism.clone().with_top_p(mass))),
            [14, 8].map(|side| Method::npa(Windows::new(side, side))),
        ] {
            let mut memory = LayerMemory::default();
            let site = Site { layer: 0, step: 0 };
            let mut layer =
                LayerAttention::new(site, SelfAttention::default(), None, &mut placement, &mut memory);
            assert_eq!(layer.simplified(full.clone()), Method::dense());
            let mut error = |method: &Method| {
                layer
                    .call(method.clone(), [&q, &k, &v], |call, _| call.run())
                    .map(|found| gap(&found, &exact))
            };
            assert!(error(&full)? < 1e-5, "{full:?}");
            assert!(error(&sparse.clone().with_block(64))? > 1e-2, "{sparse:?}");
        }
        Ok(())
    }

    #[test]
    fn with_text_by_patch_each_window_is_a_native_image() -> Result<()> {
        let x = (Seed(1).start(&[2, TEXT + 8 * 4, 2, 16], &Device::Cpu)? * 0.7)?;
        let npa =
            |patch_text| attend(&x, [8, 4], Method::npa(Windows::new(4, 4).with_patch_text(patch_text)));
        let gap = |a: &Tensor, b: &Tensor| (a - b)?.abs()?.max_all()?.to_scalar::<f32>();
        let by_patch = npa(true)?;
        let shared = npa(false)?;
        let mut texts = Vec::new();
        for (patch, top) in [0, 1, 3, 4].into_iter().enumerate() {
            let crop = Tensor::cat(&[x.i((.., ..TEXT))?, x.narrow(1, TEXT + 4 * top, 16)?], 1)?;
            let native = attend(&crop, [4, 4], Method::dense())?;
            let expected = native.narrow(1, TEXT + 4 * (2 * patch - top), 8)?;
            assert!(gap(&by_patch.narrow(1, TEXT + 8 * patch, 8)?, &expected)? < 1e-5);
            assert_eq!(gap(&shared.narrow(1, TEXT + 8 * patch, 8)?, &expected)? < 1e-5, top == 0);
            texts.push(native.i((.., ..TEXT))?);
        }
        assert!(gap(&by_patch.i((.., ..TEXT))?, &Tensor::stack(&texts, 0)?.mean(0)?)? < 1e-5);
        Ok(())
    }
}
