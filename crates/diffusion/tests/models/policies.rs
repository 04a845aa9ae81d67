//! TraCache and encoder propagation, on both models.

use candle_core::Tensor;
use dit_kernels_diffusion::{
    Cache, DegreeRule, EncoderPropagation, Geometry, Guidance, Pass, Policy, Result, Run, Sampler, Schedule,
    Solver, TortoiseHare, TraCache, Transformer,
};

use crate::both::{STEPS, on_both};
use crate::common::*;

const SIDE: usize = 8;

/// Reuses the blocks' total increment, and computes it on every third step.
#[derive(Default)]
struct PlainReuse(Option<Tensor>);

impl Policy for PlainReuse {
    fn start(&self, _: &Run<'_>, _: &Geometry) -> Result<Box<dyn Cache>> {
        Ok(Box::new(Self(None)))
    }
}

impl Cache for PlainReuse {
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor> {
        let embedded = pass.embed(x)?;
        if let Some(increment) = self.0.as_ref().filter(|_| !pass.step().is_multiple_of(3)) {
            return pass.head(&(embedded + increment)?);
        }
        let hidden = pass.blocks(pass.all_blocks(), embedded.clone())?;
        self.0 = Some((&hidden - embedded)?);
        pass.head(&hidden)
    }
}

/// Moves the latents on the steps given, before another policy sees them.
struct Perturbed<T>(T, &'static [usize]);

impl<P: Policy> Policy for Perturbed<P> {
    fn start(&self, run: &Run<'_>, geometry: &Geometry) -> Result<Box<dyn Cache>> {
        Ok(Box::new(Perturbed(self.0.start(run, geometry)?, self.1)))
    }
}

impl Cache for Perturbed<Box<dyn Cache>> {
    fn forward(&mut self, pass: &mut Pass<'_>, x: &Tensor) -> Result<Tensor> {
        self.0.forward(pass, &(x + f64::from(self.1.contains(&pass.step())))?)
    }
}

fn changed<T>(mut value: T, change: impl FnOnce(&mut T)) -> T {
    change(&mut value);
    value
}

#[test]
fn tracache_at_interval_one_is_the_baseline_and_at_degree_zero_is_reuse() -> Result<()> {
    on_both(SIDE, |model| {
        let plain = model.draw(model.runner());
        let with = |policy: TraCache| model.draw(model.runner().policy(policy));
        for degree in [0, 1, 3] {
            assert_eq!(with(TraCache::new(1, degree)), plain);
        }
        assert_eq!(with(changed(TraCache::new(1, 2), |policy| policy.output_only = true)), plain);
        assert_eq!(with(TraCache::new(3, 0)), model.draw(model.runner().policy(PlainReuse::default())));
        assert_ne!(with(TraCache::new(3, 0)), plain);
        Ok(())
    })
}

#[test]
fn tracache_runs_the_blocks_as_often_as_it_should() -> Result<()> {
    on_both(SIDE, |model| {
        for (interval, warm_up) in [(2, 0), (3, 0), (3, 1), (4, 2), (9, 0), (2, 7)] {
            model.draw(
                model.runner().policy(changed(TraCache::new(interval, 2), |policy| policy.warm_up = warm_up)),
            );
            let passes = warm_up + (STEPS - warm_up).div_ceil(interval);
            assert!(
                model.take_calls().iter().all(|calls| calls.len() == 2 * passes),
                "{interval}, {warm_up}"
            );
        }
        Ok(())
    })
}

#[test]
fn forecasts_by_block_add_up_to_the_forecast_of_their_sum() -> Result<()> {
    on_both(SIDE, |model| {
        // Two full steps leave every rule with degree 1, but only `Highest` keeps one history for all blocks.
        let with = |rule| {
            model.draw(model.runner().policy(changed(TraCache::new(4, 2), |policy| policy.rule = rule)))
        };
        assert!(gap(&with(DegreeRule::Deviation), &with(DegreeRule::Highest)) < 1e-4);
        Ok(())
    })
}

#[test]
fn forecasts_beat_reuse_on_the_trained_model() -> Result<()> {
    let model = demo();
    let sampler = guided(Solver::Euler, 24);
    let draw = |policy| {
        Ok::<_, dit_kernels_diffusion::Error>(values(
            &sampler.run(&mut runner(&model).policy(policy), &noise(28, 28))?.sample,
        ))
    };
    let full = draw(TraCache::new(1, 0))?;
    assert!(gap(&draw(TraCache::new(2, 2))?, &full) < gap(&draw(TraCache::new(2, 0))?, &full));
    Ok(())
}

#[test]
fn only_forecast_increments_see_the_latents_of_a_skipped_step() -> Result<()> {
    on_both(SIDE, |model| {
        for output_only in [false, true] {
            let policy = changed(TraCache::new(3, 2), |policy| policy.output_only = output_only);
            let perturbed = model.draw(model.runner().policy(Perturbed(policy, &[1, 5])));
            assert_eq!(perturbed == model.draw(model.runner().policy(policy)), output_only);
        }
        Ok(())
    })
}

#[test]
fn propagation_with_every_step_a_key_is_the_baseline_at_every_split() -> Result<()> {
    on_both(SIDE, |model| {
        let plain = model.draw(model.runner());
        for split in 0..=model.geometry().blocks {
            let policy = EncoderPropagation::new(split, (0..STEPS).collect());
            assert_eq!(
                model.draw(model.runner().policy(changed(policy, |policy| policy.batched = split % 2 == 0))),
                plain
            );
        }
        Ok(())
    })
}

#[test]
fn batched_decoding_is_the_same_work_in_fewer_calls() -> Result<()> {
    on_both(SIDE, |model| {
        let policy = EncoderPropagation::new(2, vec![0, 1, 5]);
        let serial = model.draw(model.runner().policy(policy.clone()));
        let calls = model.take_calls();
        assert_eq!((&calls[1], &calls[2]), (&vec![2; 2 * 3], &vec![2; 2 * STEPS]));
        let batched = model.draw(model.runner().policy(changed(policy, |policy| policy.batched = true)));
        let calls = model.take_calls();
        assert_eq!((&calls[1], &calls[2]), (&vec![2; 2 * 3], &vec![2, 2, 8, 8, 4, 4]));
        assert!(gap(&batched, &serial) < 1e-5);
        Ok(())
    })
}

#[test]
fn a_timeless_decoder_gives_the_solver_on_the_keys_alone() -> Result<()> {
    on_both(SIDE, |model| {
        model.timeless = true;
        let ddim = Solver::Ddim { eta: 0.0 };
        let keys = vec![0, 1, 5];
        let fine = guided(ddim, STEPS);
        let levels = keys.iter().chain([&STEPS]).map(|&key| fine.schedule().levels()[key]).collect();
        let coarse = Sampler::new(ddim, Schedule::new(levels)?).guidance(Guidance::ClassifierFree(2.0));
        let propagated = model.sample(&fine, model.runner().policy(EncoderPropagation::new(2, keys)))?;
        assert!(gap(&propagated, &model.sample(&coarse, model.runner())?) < 1e-4);
        Ok(())
    })
}

#[test]
fn propagation_reads_the_latents_on_key_steps_only() -> Result<()> {
    on_both(SIDE, |model| {
        let with = |steps| {
            model.draw(model.runner().policy(Perturbed(EncoderPropagation::new(2, vec![0, 4]), steps)))
        };
        assert_eq!(with(&[1, 2, 3, 5, 6]), with(&[]));
        assert_ne!(with(&[4]), with(&[]));
        Ok(())
    })
}

#[test]
fn the_published_keys_leave_the_published_gaps() {
    let policy = EncoderPropagation::published(28, 50);
    let ends = policy.keys[1..].iter().chain([&50]);
    let gaps: Vec<_> =
        policy.keys.iter().zip(ends).map(|(key, end)| end - key - 1).filter(|&gap| gap > 0).collect();
    assert_eq!((policy.split, gaps), (18, vec![1, 4, 4, 9, 9, 14]));
}

#[test]
fn a_branch_that_misses_a_full_step_makes_it_up() -> Result<()> {
    on_both(SIDE, |model| {
        let sampler = guided(Solver::Euler, STEPS);
        let sparse = TortoiseHare::new(sampler.schedule(), 2.0, vec![0, 4, 5])?;
        let sampler = sampler.guidance(Guidance::TortoiseHare(sparse));
        model.sample(&sampler, model.runner().policy(TraCache::new(3, 1)))?;
        assert_eq!(model.take_calls()[0].len(), 3 + 2);
        model.sample(&sampler, model.runner().policy(EncoderPropagation::new(2, vec![0, 3, 6])))?;
        assert_eq!(model.take_calls()[0].len(), 3 + 2);
        Ok(())
    })
}

#[test]
fn bad_settings_of_a_policy_are_refused_before_any_block_runs() -> Result<()> {
    on_both(SIDE, |model| {
        let euler = guided(Solver::Euler, STEPS);
        let heun = guided(Solver::Heun, STEPS);
        let propagating =
            |split, keys: &[usize]| model.runner().policy(EncoderPropagation::new(split, keys.to_vec()));
        assert_refused(model.sample(&euler, propagating(2, &[1, 3])), "rise from 0");
        assert_refused(model.sample(&euler, propagating(2, &[0, 7])), "below 7");
        assert_refused(model.sample(&euler, propagating(9, &[0])), "encoder blocks is 9");
        assert_refused(model.sample(&heun, propagating(2, &[0])), "once a step");
        assert_refused(model.sample(&heun, model.runner().policy(TraCache::new(2, 1))), "once a step");
        assert_refused(model.sample(&euler, model.runner().policy(TraCache::new(0, 1))), "interval is 0");
        assert!(model.take_calls()[0].is_empty());
        Ok(())
    })
}
