//! Attention that keeps rows or masks, positions on other canvases, and when caches are emptied. On both models.

use dit_kernels::{MaskSchedule, Method, Prism, RowPolicy, Windows};
use dit_kernels_diffusion::{
    Branch, ContextDrop, Denoiser, EncoderPropagation, Query, Result, RopeScaling, Runner, Seed,
    SelfAttention, Solver, TraCache, Transformer,
};

use crate::both::{STEPS, Watched, on_both, prompt};
use crate::common::*;

/// Enough tokens for four blocks of 64.
const SIDE: usize = 28;

fn rows(fraction: f64, max_age: u32) -> SelfAttention {
    let mut policy = RowPolicy::default();
    policy.fraction = fraction;
    policy.max_age = max_age;
    SelfAttention::Rows(Method::dense(), policy)
}

fn scheduled(dense_steps: usize, interval: usize, densities: &[f64]) -> SelfAttention {
    SelfAttention::Scheduled(Method::pisa(1.0), MaskSchedule::new(dense_steps, interval, densities).unwrap())
}

fn attending<'a>(model: &'a Watched<'_>, choice: SelfAttention) -> Runner<'a> {
    model.runner().attention(move |_| choice.clone())
}

fn four_steps(model: &Watched<'_>, runner: Runner<'_>) -> Vec<f32> {
    model.sample(&guided(Solver::Euler, 4), runner).unwrap()
}

#[test]
fn neutral_settings_give_the_bits_of_the_baseline() -> Result<()> {
    on_both(SIDE, |model| {
        let plain = four_steps(model, model.runner());
        let whole = Windows::new(14, 14).with_patch_text(true);
        let prism = Prism::new(model.geometry().rotary.bands()?).with_top_p(1.0);
        let methods = [Method::dfsattn(1.0), Method::cluster(1.0), Method::prism(prism), Method::npa(whole)];
        let drops = [ContextDrop::new([1, 1], 1.0)?, ContextDrop::new([2, 2], 0.0)?];
        let kept = [rows(1.0, 4), rows(0.1, 0), scheduled(4, 1, &[0.3]), scheduled(0, 2, &[1.0])];
        for choice in kept
            .into_iter()
            .chain(methods.map(SelfAttention::Method))
            .chain(drops.map(SelfAttention::ContextDrop))
        {
            assert!(four_steps(model, attending(model, choice.clone())) == plain, "{choice:?}");
        }
        assert!(
            four_steps(model, attending(model, SelfAttention::Method(Method::npa(whole))).jitter(Seed(1)))
                == plain
        );
        assert!(four_steps(model, model.runner().rope_scaling(RopeScaling::TimeAware)) == plain);
        Ok(())
    })
}

#[test]
fn fewer_rows_err_more_and_unchanged_inputs_not_at_all() -> Result<()> {
    on_both(16, |model| {
        let plain = model.draw(model.runner());
        let [many, few] =
            [0.8, 0.2].map(|fraction| gap(&model.draw(attending(model, rows(fraction, 4))), &plain));
        assert!(0.0 < many && many < few, "{many}, {few}");
        let mut runner = attending(model, rows(0.2, 4));
        let query = Query::new(&[0.5; 2], &[0, 1]);
        let first = values(&runner.predict(&model.noise(1), &query)?);
        assert!(values(&runner.predict(&model.noise(1), &query.with_step(1))?) == first);
        Ok(())
    })
}

#[test]
fn a_mask_is_rebuilt_when_its_schedule_says_so() -> Result<()> {
    on_both(SIDE, |model| {
        // Whether each call gives what a mask made on that very step would.
        let fresh_on = |steps: &[usize]| -> Result<Vec<bool>> {
            let mut runner = attending(model, scheduled(1, 2, &[0.75, 0.5]));
            let is_fresh = |&step: &usize| {
                let x = model.noise(step as u64);
                let query = Query::new(&[0.5; 2], &[0, 1]).with_step(step);
                let method = Method::pisa([1.0, 0.75, 0.75, 0.5, 0.5, 0.5][step]);
                let fresh = attending(model, SelfAttention::Method(method)).predict(&x, &query)?;
                Ok(values(&runner.predict(&x, &query)?) == values(&fresh))
            };
            steps.iter().map(is_fresh).collect()
        };
        assert_eq!(fresh_on(&[0, 1, 2, 3, 4, 5])?, [true, true, false, true, false, false]);
        assert_eq!(fresh_on(&[2, 4, 5])?, [true, true, false]);
        Ok(())
    })
}

#[test]
fn jitter_follows_its_seed() -> Result<()> {
    on_both(16, |model| {
        let npa =
            || attending(model, SelfAttention::Method(Method::npa(Windows::new(4, 4).with_patch_text(true))));
        let jittered = |seed| four_steps(model, npa().jitter(Seed(seed)));
        assert!(
            jittered(1) == jittered(1)
                && jittered(1) != jittered(2)
                && jittered(1) != four_steps(model, npa())
        );
        Ok(())
    })
}

#[test]
fn no_cache_outlives_its_run_prompt_shape_samples_or_branch() -> Result<()> {
    let setups: [fn(Runner<'_>) -> Runner<'_>; 4] = [
        |runner| runner.policy(TraCache::new(STEPS, 1)),
        |runner| runner.policy(EncoderPropagation::new(2, vec![0])),
        |runner| runner.attention(|_| rows(0.1, 9)),
        |runner| runner.attention(|_| scheduled(0, STEPS, &[0.5])),
    ];
    on_both(SIDE, |model| {
        let sampler = guided(Solver::Euler, STEPS);
        let x = model.noise(2);
        let query = Query::new(&[0.5; 2], &[0, 1]).with_step(1);
        let other_branch = query.with_branch(Branch::Unconditional);
        for setup in setups {
            let fresh = || {
                let mut runner = setup(model.runner());
                sampler.check_with(&mut runner).map(|()| runner).unwrap()
            };
            let used = |query: Query<'_>| {
                let mut runner = fresh();
                runner.predict(&model.noise(1), &query.with_step(0)).map(|_| runner).unwrap()
            };
            let agree = |[mut a, mut b]: [Runner<'_>; 2], x, query: &Query<'_>| {
                values(&a.predict(x, query).unwrap()) == values(&b.predict(x, query).unwrap())
            };
            assert!(!agree([used(query), fresh()], &x, &query), "the cache has no effect");
            assert!(agree([used(query), fresh()], &x, &other_branch));
            assert!(agree([used(query), fresh()], &x, &Query::new(&[0.5; 2], &[1, 0]).with_step(1)));
            let reshaped = x.reshape((2, (), SIDE / 2, SIDE * 2))?;
            assert!(agree([used(query), fresh()], &reshaped, &query));
            let reprompted = [used(other_branch), fresh()].map(|runner| runner.unconditional(prompt(9)));
            assert!(agree(reprompted, &x, &other_branch));
            let mut restarted = used(query);
            sampler.check_with(&mut restarted)?;
            assert!(agree([restarted, fresh()], &x, &query));
        }
        Ok(())
    })
}
