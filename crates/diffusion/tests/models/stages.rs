use std::cell::RefCell;
use std::rc::Rc;

use candle_core::Tensor;
use dit_kernels::{Method, Prism, Windows};
use dit_kernels_diffusion::{
    Cache, ClassModel, ContextDrop, Denoiser, Geometry, Pass, Policy, Query, Result, RopeScaling, Run,
    SelfAttention, Solver, Transformer,
};

use crate::common::*;

/// Runs block by block, and records the root mean square of every token's increment.
#[derive(Clone, Default)]
struct Increments(Rc<RefCell<Vec<f32>>>);

impl Policy for Increments {
    fn start(&self, _: &Run<'_>, _: &Geometry) -> Result<Box<dyn Cache>> {
        Ok(Box::new(self.clone()))
    }
}

impl Cache for Increments {
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor> {
        let mut hidden = pass.embed(x)?;
        for layer in pass.all_blocks() {
            let increment;
            (hidden, increment) = pass.block_with_increment(layer, &hidden)?;
            self.0.borrow_mut().extend(values(&increment.sqr()?.mean(2)?.sqrt()?));
        }
        pass.head(&hidden)
    }
}

/// The largest increment, with unit gains after both branches and these gates on attention and on the MLP.
fn largest_increment([attention, mlp]: [f32; 2]) -> f32 {
    let copy = Copy::with_weights(|weights| {
        for (name, tensor) in weights.iter_mut() {
            if name.ends_with("norm2.weight") {
                *tensor = tensor.ones_like().unwrap();
            } else if name.ends_with("norm1.linear.weight") {
                *tensor = tensor.zeros_like().unwrap();
            } else if name.ends_with("norm1.linear.bias") {
                *tensor = Tensor::new(
                    [[0.0; 64], [attention; 64], [0.0; 64], [mlp; 64]].as_flattened(),
                    tensor.device(),
                )
                .unwrap();
            }
        }
    });
    let increments = Increments::default();
    draw(runner(&copy.open().unwrap()).policy(increments.clone()), &noise(8, 8));
    increments.0.take().into_iter().max_by(f32::total_cmp).unwrap()
}

#[test]
fn gates_bound_what_a_block_adds() {
    assert_eq!(largest_increment([0.0, 0.0]), 0.0);
    for gates in [[50.0, 0.0], [0.0, -50.0]] {
        assert!((0.99..=1.0 + 1e-5).contains(&largest_increment(gates)), "{gates:?}");
    }
}

#[test]
fn the_stages_in_turn_are_the_whole_model() {
    let model = demo();
    let noise = noise(12, 16);
    assert_eq!(draw(runner(&model).policy(Increments::default()), &noise), draw(runner(&model), &noise));
}

#[test]
fn each_row_has_its_own_time_and_prompt() -> Result<()> {
    let model = demo();
    let x = noise(32, 36);
    let mut runner = runner(&model).rope_scaling(RopeScaling::TimeAware);
    let (times, samples) = ([0.2, 0.9], [1, 0]);
    let together = runner.predict(&x, &Query::new(&times, &samples))?;
    for row in 0..2 {
        let alone =
            runner.predict(&x.narrow(0, row, 1)?, &Query::new(&times[row..=row], &samples[row..=row]))?;
        assert!(gap(&values(&alone), &values(&together.get(row)?)) < 1e-5);
    }
    Ok(())
}

fn with_attention(model: &ClassModel, choice: SelfAttention) -> Vec<f32> {
    draw(runner(model).attention(move |_| choice.clone()), &noise(28, 28))
}

#[test]
fn every_method_reaches_the_kernels() -> Result<()> {
    let model = demo();
    let dense = with_attention(&model, SelfAttention::default());
    let prism = Prism::new(model.transformer().geometry().rotary.bands()?).with_top_p(0.3);
    let methods = [
        Method::pisa(0.5),
        Method::dfsattn(0.5),
        Method::cluster(0.5),
        Method::prism(prism),
        Method::npa(Windows::new(8, 8)),
    ];
    let pooled = SelfAttention::ContextDrop(ContextDrop::new([2, 2], 1.0)?);
    for sparse in methods.map(SelfAttention::Method).into_iter().chain([pooled]) {
        let error = gap(&with_attention(&model, sparse.clone()), &dense);
        assert!((1e-3..0.6).contains(&error), "{sparse:?} errs by {error}");
    }
    Ok(())
}

#[test]
fn the_method_is_chosen_per_layer_and_step() {
    let model = demo();
    let noise = noise(28, 28);
    let sparse_at = |layer, step| {
        let choose = move |site: dit_kernels_diffusion::Site| {
            SelfAttention::Method(if (site.layer, site.step) == (layer, step) {
                Method::pisa(0.25)
            } else {
                Method::dense()
            })
        };
        draw(runner(&model).attention(choose), &noise)
    };
    let dense = draw(runner(&model), &noise);
    let chosen = sparse_at(1, 2);
    assert_eq!(sparse_at(1, 3), dense);
    for other in [dense, sparse_at(2, 2), sparse_at(1, 1)] {
        assert!(gap(&chosen, &other) > 1e-5);
    }
}

#[test]
fn flowcast_with_no_threshold_is_euler_on_a_real_model() -> Result<()> {
    let model = demo();
    let noise = noise(12, 12);
    let flowcast = guided(Solver::FlowCast { threshold: 0.0, window: None }, 3);
    assert!(
        gap(&values(&flowcast.run(&mut runner(&model), &noise)?.sample), &draw(runner(&model), &noise))
            < 1e-5
    );
    let pooled = SelfAttention::ContextDrop(ContextDrop::new([2, 2], 0.5)?);
    assert_refused(
        flowcast.run(&mut runner(&model).attention(|_| pooled.clone()), &noise),
        "different steps",
    );
    Ok(())
}

#[test]
fn inputs_that_do_not_fit_are_named() {
    let model = demo();
    let sampler = guided(Solver::Euler, 2);
    assert_refused(
        sampler.run(&mut runner(&model), &noise(27, 28)),
        "the shape of the latents is [2, 1, 27, 28]",
    );
    let three = noise(8, 8).pad_with_same(0, 0, 1).unwrap();
    assert_refused(sampler.run(&mut runner(&model), &three), "the number of prompts is 2");
    assert_refused(model.runner(&[10]), "a label is 10");
}
