use candle_core::{Device, Var};

use super::*;
use crate::denoiser::Query;
use crate::noise::Seed;
use crate::trained::params::Tensors;
use crate::trained::testing::{gap, normal, numbers};
use crate::transformer::stages::Projection;

/// Times in the intervals of the core experts 3 and 0.
const TIMES: [f64; 2] = [0.1, 0.9];

/// Random weights of the scales (4, 1), each passed through `edit`.
fn weights(model: &ClassModel, edit: impl Fn(&str, &Tensors) -> Option<Tensor>) -> Result<Params> {
    let params = Params::fresh(Seed(0));
    TimestepLora::load(&params, Kind::TimestepLora, model)?;
    let all = params.shaken().tensors();
    Ok(Params::of(
        all.iter().map(|(name, tensor)| (name.clone(), edit(name, &all).unwrap_or(tensor.clone()))).collect(),
    ))
}

fn zeroing(part_of_name: &str) -> impl Fn(&str, &Tensors) -> Option<Tensor> {
    move |name, all| name.contains(part_of_name).then(|| all[name].zeros_like().unwrap())
}

fn output(model: &ClassModel, params: &Params, scales: &[usize], mix: Mix) -> Result<Tensor> {
    let experts = Experts::load(params, model, 0..model.transformer().geometry().blocks, scales, RANK)?;
    TimestepLora { model, experts, mix }.predict(&normal(1, &[2, 1, 28, 28]), &[3, 4], &TIMES)
}

#[test]
fn neutral_weights_change_no_bit() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let base = model.runner(&[3, 4])?.predict(&normal(1, &[2, 1, 28, 28]), &Query::new(&TIMES, &[0, 1]))?;
    assert_eq!(gap(&output(&model, &weights(&model, zeroing(".up"))?, &[4, 1], Mix::Routed)?, &base), 0.0);

    let random = weights(&model, |_, _| None)?;
    let core = output(&model, &random, &[4, 1], Mix::Scale(0))?;
    assert!(gap(&core, &base) > 0.01 && gap(&core, &output(&model, &random, &[4, 1], Mix::Routed)?) > 1e-3);
    assert_eq!(
        gap(&output(&model, &weights(&model, zeroing("router."))?, &[4, 1], Mix::Routed)?, &core),
        0.0
    );
    assert_eq!(
        gap(&output(&model, &weights(&model, zeroing("experts.0.1."))?, &[4, 1], Mix::Scale(0))?, &core),
        0.0
    );

    let copies = weights(&model, |name, all| {
        Some(all[&format!("experts.0.0{}", &name.strip_prefix("experts.0.")?[1..])].clone())
    })?;
    assert_eq!(
        gap(&output(&model, &copies, &[4], Mix::Routed)?, &output(&model, &copies, &[1], Mix::Routed)?),
        0.0
    );
    Ok(())
}

#[test]
fn only_active_experts_get_a_gradient_and_it_is_right() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let tracked = weights(&model, |name, all| Some(Var::from_tensor(&all[name]).unwrap().into_inner()))?;
    let loss = |params: &Params| {
        output(&model, params, &[4, 1], Mix::Routed).unwrap().sqr().unwrap().mean_all().unwrap()
    };
    let gradients = loss(&tracked).backward()?;
    for (name, weight) in tracked.tensors() {
        let inactive = name.starts_with("experts.0.1.") || name.starts_with("experts.0.2.");
        assert_eq!(
            numbers(gradients.get(&weight).unwrap()).iter().all(|&slope| slope == 0.0),
            inactive,
            "{name}"
        );
    }
    // Central differences through the kernels check the backward pass through every frozen block.
    let first = "experts.0.3.0.key.up";
    let gradient = gradients.get(&tracked.tensors()[first]).unwrap().detach();
    let length = numbers(&gradient.sqr()?.sum_all()?)[0].sqrt();
    let moved = |by: f64| {
        let edit = |name: &str, all: &Tensors| {
            (name == first).then(|| crate::rows::add_scaled(&all[name], by / length, &gradient).unwrap())
        };
        numbers(&loss(&weights(&model, edit).unwrap()))[0]
    };
    assert!(((moved(0.01) - moved(-0.01)) / 0.02 / length - 1.0).abs() < 0.03);
    Ok(())
}

#[test]
fn each_row_of_a_mixed_batch_gets_its_merged_matrix() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let params = weights(&model, |_, _| None)?;
    let experts = Experts::load(&params, &model, 0..1, &[4, 1], RANK)?;
    let all = params.tensors();
    let z = normal(1, &[2, 9, model.transformer().widths().hidden]);
    let together = experts.at(&TIMES, Mix::Routed).apply(0, Projection::Query, &z, z.zeros_like()?)?;
    for (row, expert, bin) in [(0, 3, 8), (1, 0, 0)] {
        let matrix = |name: &str| {
            all[&format!("experts.{name}.0.query.up")].matmul(&all[&format!("experts.{name}.0.query.down")])
        };
        let router = |name: &str| &all[&format!("router.0.query.{name}")];
        let from_tokens = (z.get(row)?.mean_keepdim(0)? * router("tokens.weight"))?.sum_all()?;
        let gate =
            numbers(&from_tokens)[0] + numbers(router("tokens.bias"))[0] + numbers(router("times"))[bin];
        let merged = (matrix(&format!("0.{expert}"))? + (matrix("1.0")? * gate)?)?;
        assert!(gap(&together.get(row)?, &z.get(row)?.matmul(&merged.t()?)?) < 1e-5);
        let single = z.narrow(0, row, 1)?;
        let alone = experts.at(&TIMES[row..=row], Mix::Routed).apply(
            0,
            Projection::Query,
            &single,
            single.zeros_like()?,
        )?;
        assert!(gap(&alone, &together.narrow(0, row, 1)?) < 1e-6);
    }
    Ok(())
}
