//! Efficient-vDiT's stages, after a teacher is trained by flow matching. Sections are those of its paper.
//!
//! 1. Multi-step consistency distillation (Section 3.2).
//! 2. The layer-wise search for tile masks (Section 3.3, Algorithm 1).
//! 3. Knowledge distillation into those masks (Section 3.4, Eqs. 1–3).

use candle_core::{Device, Tensor};
use dit_kernels::ReferenceFrames;

use super::{Recipe, Stage, between, mean_square_error};
use crate::error::{Error, Result};
use crate::rows::{add_scaled, scale_rows};
use crate::trained::Distillation::{self, Consistent, Sparse, Teacher};
use crate::trained::VideoModel;
use crate::trained::efficient_vdit::{BLOCKS, MASKS};
use crate::trained::params::{Params, Tensors};
use crate::training::draws::Draws;
use crate::training::pictures::moving_dots;

/// The model that each stage trains.
pub(super) const MODELS: [Distillation; 3] = [Teacher, Consistent, Sparse];
const SEGMENTS: usize = VideoModel::SEGMENTS;
const BATCH: usize = 2 * SEGMENTS;
/// The numbers of reference frames that the search tries, from the densest mask on.
const CANDIDATES: [usize; 4] = [4, 3, 2, 1];
/// The paper's `r`: the mean squared error of the last hidden state at which the search rejects a mask.
const THRESHOLD: f64 = 0.05;
const SEARCH_VIDEOS: usize = 16;
/// The paper's `λ`, which brings the loss on the prediction to the size of those on the layers.
const PREDICTION_WEIGHT: f64 = 10.0;

pub(super) fn stages() -> Vec<Stage> {
    let settings = [("teacher", 1500, 0.005), ("consistency", 500, 0.001), ("tile masks", 400, 0.001)];
    let stage =
        |((name, steps, rate), model): (_, Distillation)| Stage::new(name, model.prefix(), steps, rate);
    settings.into_iter().zip(MODELS).map(stage).collect()
}

/// A noisy video at each of `levels`, and the velocity that leads to it from the clean one.
fn noised(levels: &[f64], draws: &mut Draws) -> Result<(Tensor, Tensor)> {
    let videos = Tensor::cat(&moving_dots(draws, levels.len(), VideoModel::FRAMES, VideoModel::SIDE)?, 1)?;
    let noise = draws.normal_like(&videos)?;
    Ok((between(&videos, &noise, levels)?, (noise - videos)?))
}

/// The noise level at which sampling enters a segment. Segments count from the clean end.
fn top_of(segment: usize) -> f64 {
    (segment + 1) as f64 / SEGMENTS as f64
}

/// Each row of `x`, carried along `velocity` from its level in `from` to that in `to`. On a flow this is DDIM's step.
fn advance(x: &Tensor, velocity: &Tensor, from: &[f64], to: &[f64]) -> Result<Tensor> {
    Ok((x + scale_rows(velocity, from.iter().zip(to).map(|(from, to)| to - from))?)?)
}

fn flow_matching(params: &Params, draws: &mut Draws) -> Result<Tensor> {
    let levels = draws.stratified(BATCH);
    let (x, velocity) = noised(&levels, draws)?;
    mean_square_error(&VideoModel::load(params, Teacher)?.forward(&x, &levels)?.0, &velocity)
}

/// Two states on one of the teacher's trajectories must lead the student to the same end of their segment.
fn consistency(params: &Params, draws: &mut Draws) -> Result<Tensor> {
    let teacher = VideoModel::load(params, Teacher)?;
    let student = VideoModel::load(params, Consistent)?;
    let frozen_student = VideoModel::load(&params.detached(), Consistent)?;
    let noisier = draws.stratified(BATCH);
    let ends: Vec<f64> =
        noisier.iter().map(|level| (level * SEGMENTS as f64).floor() / SEGMENTS as f64).collect();
    let cleaner: Vec<f64> =
        ends.iter().zip(&noisier).map(|(&end, &level)| draws.between(end, level)).collect();
    let (x, _) = noised(&noisier, draws)?;

    // A midpoint step: the levels can be a whole segment apart, where one DDIM step would teach its own error.
    let middle: Vec<f64> = noisier.iter().zip(&cleaner).map(|(from, to)| (from + to) / 2.0).collect();
    let halfway = advance(&x, &teacher.forward(&x, &noisier)?.0, &noisier, &middle)?;
    let later = advance(&x, &teacher.forward(&halfway, &middle)?.0, &noisier, &cleaner)?;

    let target = advance(&later, &frozen_student.forward(&later, &cleaner)?.0, &cleaner, &ends)?;
    mean_square_error(&advance(&x, &student.forward(&x, &noisier)?.0, &noisier, &ends)?, &target)
}

/// Each block's number of reference frames. The error of a choice is its worst over the levels that sampling visits.
fn search_masks(params: &Params, draws: &mut Draws) -> Result<Tensor> {
    let mut model = VideoModel::load(params, Consistent)?;
    let mut probes = Vec::new();
    for segment in 0..SEGMENTS {
        let levels = [top_of(segment); SEARCH_VIDEOS];
        let (x, _) = noised(&levels, draws)?;
        probes.push((model.forward(&x, &levels)?.1.features, x, levels));
    }
    let chosen =
        ReferenceFrames::search(BLOCKS, &CANDIDATES.map(ReferenceFrames::Count), THRESHOLD, |masks| {
            model.masks = masks.to_vec();
            probes.iter().try_fold(0.0, |worst, (dense, x, levels)| {
                let error = mean_square_error(&model.forward(x, levels)?.1.features, dense)?;
                Ok::<_, Error>(f64::from(error.to_scalar::<f32>()?).max(worst))
            })
        })?;
    let count =
        |mask| if let Some(ReferenceFrames::Count(count)) = mask { count } else { VideoModel::FRAMES };
    Ok(Tensor::from_iter(chosen.into_iter().map(|mask| count(mask) as f32), &Device::Cpu)?)
}

/// The masked student copies what each attention and feed-forward layer of the dense one adds, and its prediction.
///
/// The paper's last term is the diffusion loss, whose optimum is the teacher's velocity: it would undo stage 1.
fn knowledge_distillation(params: &Params, draws: &mut Draws) -> Result<Tensor> {
    let levels: Vec<f64> = (0..BATCH).map(|row| top_of(row % SEGMENTS)).collect();
    let (x, _) = noised(&levels, draws)?;
    let (target, dense) = VideoModel::load(params, Consistent)?.forward(&x, &levels)?;
    let (prediction, sparse) = VideoModel::load(params, Sparse)?.forward(&x, &levels)?;
    let mut loss = (mean_square_error(&prediction, &target)? * PREDICTION_WEIGHT)?;
    for (found, expected) in sparse.branches.iter().flatten().zip(dense.branches.iter().flatten()) {
        loss = add_scaled(&loss, 1.0 / BLOCKS as f64, &mean_square_error(found, expected)?)?;
    }
    Ok(loss)
}

/// The weights of the model `from`, under the names of `to`.
fn copied(params: &Params, from: Distillation, to: Distillation) -> Tensors {
    let rename = |(name, weight): (String, _)| Some((name.strip_prefix(from.prefix())?.to_owned(), weight));
    let weights = params.tensors().into_iter().filter_map(rename);
    weights.map(|(rest, weight)| (format!("{}{rest}", to.prefix()), weight)).collect()
}

pub(super) struct Distilling;

impl Recipe for Distilling {
    fn loss(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensor> {
        [flow_matching, consistency, knowledge_distillation][stage](params, draws)
    }

    /// Each student starts as a copy of its teacher.
    fn measure(&mut self, stage: usize, params: &Params, draws: &mut Draws) -> Result<Tensors> {
        let Some(&student) = MODELS.get(stage + 1) else { return Ok(Tensors::new()) };
        let mut tensors = copied(params, MODELS[stage], student);
        if student == Sparse {
            tensors.insert(MASKS.into(), search_masks(params, draws)?);
        }
        Ok(tensors)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::noise::Seed;
    use crate::trained::{Kind, Part};
    use crate::training::draws::Use;

    #[test]
    fn each_built_in_student_has_less_loss_than_the_copy_that_it_began_as() -> Result<()> {
        let trained = Part::built_in(Kind::EfficientVdit)?.params(&[Kind::EfficientVdit], None)?;
        for stage in 1..MODELS.len() {
            let mut begun = trained.tensors();
            begun.extend(copied(&trained, MODELS[stage - 1], MODELS[stage]));
            let loss = |params: &Params| {
                let of_batch =
                    |index| Distilling.loss(stage, params, &mut Draws::new(Seed(1), Use::Probe, index));
                (0..4).map(|index| Ok(of_batch(index)?.to_scalar::<f32>()?)).sum::<Result<f32>>()
            };
            assert!(loss(&trained)? < 0.8 * loss(&Params::of(begun))?, "stage {stage}");
        }
        Ok(())
    }
}
