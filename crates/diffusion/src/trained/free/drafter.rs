//! FREE's drafter: one block that carries the target's last feature on to the next state.
//!
//! This is Section 3.1 of FREE's paper, with the change of the state as one more input.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use candle_core::Tensor;

use crate::denoiser::{Branch, Denoiser};
use crate::error::{Error, Result};
use crate::models::class_model::ClassModel;
use crate::rows::{mean_squares, scale_rows};
use crate::schedule::Schedule;
use crate::trained::frozen::{Evaluation, SideBlock, TIME_BINS, at_time, labels_for, sample_shape};
use crate::trained::kind::Kind;
use crate::trained::params::{Params, Start};
use crate::trained::part::Part;
use crate::trained::small::FnDenoiser;
use crate::transformer::stages::Transformer;

/// A state, with the last block's output for it and the prediction.
#[derive(Clone)]
pub(crate) struct Seen {
    pub x: Tensor,
    pub features: Tensor,
    pub prediction: Tensor,
}

impl Seen {
    pub fn by_target(evaluation: &Evaluation<'_>, x: &Tensor) -> Result<Self> {
        let features = evaluation.features(x, None)?;
        Ok(Self { x: x.clone(), prediction: evaluation.head(&features)?, features })
    }
}

/// A frozen model with a drafter, for [`Free`](super::Free).
pub struct Drafter<'a> {
    model: &'a ClassModel,
    block: Option<SideBlock>,
    /// The drafter's RMS error over time.
    deviations: Vec<f32>,
}

impl<'a> Drafter<'a> {
    /// Loads a part of the kind [`Kind::Free`] that belongs to `model`.
    pub fn new(part: &Part, model: &'a ClassModel) -> Result<Self> {
        Self::load(&part.params(&[Kind::Free], Some(model))?, model)
    }

    /// The rival that needs no training: it repeats the target's last prediction.
    pub fn repeating(model: &'a ClassModel) -> Self {
        Self { model, block: None, deviations: vec![1.0] }
    }

    pub(crate) fn load(params: &Params, model: &'a ClassModel) -> Result<Self> {
        let width = model.transformer().widths().hidden;
        Ok(Self {
            model,
            block: Some(SideBlock::load(&params.at("drafter"), model, [3 * width, width], Start::ZERO)?),
            deviations: params.get("deviations", &[TIME_BINS], Start::Constant(1.0))?.to_vec1()?,
        })
    }

    /// The target and the drafter, with a label for each sample. They share the last feature of each branch.
    pub fn denoisers(
        &self,
        labels: &[usize],
    ) -> Result<(impl Denoiser + use<'_, 'a>, impl Denoiser + use<'_, 'a>)> {
        let shared = Rc::new((labels_for(self.model, labels)?, RefCell::new(HashMap::<Branch, Seen>::new())));
        let denoiser = |drafts: bool| {
            let shared = shared.clone();
            FnDenoiser::new(self.model.transformer().convention(), move |x, query| {
                let labels = shared.0.of_rows(x, &sample_shape(self.model), query)?;
                let mut last = shared.1.borrow_mut();
                let evaluation = Evaluation::new(self.model, &labels, query.times)?;
                let seen = match last.get(&query.branch) {
                    _ if !drafts => Seen::by_target(&evaluation, x)?,
                    Some(before) if before.x.dims() == x.dims() => self.draft(&evaluation, before, x)?,
                    _ => {
                        return Err(Error::incompatible(
                            "the drafter must follow a call of the target on as many rows",
                        ));
                    }
                };
                Ok(last.entry(query.branch).insert_entry(seen).get().prediction.clone())
            })
        };
        Ok((denoiser(false), denoiser(true)))
    }

    /// The uncertainty-guided relaxation: the least deviation over that of each step, on a rising fit.
    pub fn relaxation(&self, schedule: &Schedule) -> Vec<f64> {
        let fit = rising_fit(&self.deviations);
        let factor = |(_, level, _)| f64::from(fit[0]) / at_time(&fit, 1.0 - level);
        schedule.walk().map(factor).collect()
    }

    /// The block sees the change of the state at unit size, and its answer is scaled back, so that one drafter serves
    /// steps of any length.
    pub(crate) fn draft(&self, evaluation: &Evaluation<'_>, before: &Seen, x: &Tensor) -> Result<Seen> {
        let Some(block) = &self.block else { return Ok(before.clone()) };
        let embedded = evaluation.embed(x)?;
        let change = (&embedded - evaluation.embed(&before.x)?)?;
        let sizes: Vec<f64> = mean_squares(&change)?.iter().map(|square| square.sqrt().max(1e-6)).collect();
        let unit_change = scale_rows(&change, sizes.iter().map(|size| size.recip()))?;
        let answer =
            block.forward(&Tensor::cat(&[&before.features, &embedded, &unit_change], 2)?, evaluation)?;
        let features = ((&before.features + change)? + scale_rows(&answer, sizes)?)?;
        Ok(Seen { x: x.clone(), prediction: evaluation.head(&features)?, features })
    }
}

/// The closest curve that never falls, by the max–min formula of isotonic regression.
pub(super) fn rising_fit(curve: &[f32]) -> Vec<f32> {
    let mean = |from: usize, to: usize| curve[from..=to].iter().sum::<f32>() / (to - from + 1) as f32;
    let least_from =
        |from, place| (place..curve.len()).map(|to| mean(from, to)).fold(f32::INFINITY, f32::min);
    (0..curve.len())
        .map(|place| (0..=place).map(|from| least_from(from, place)).fold(f32::MIN_POSITIVE, f32::max))
        .collect()
}
