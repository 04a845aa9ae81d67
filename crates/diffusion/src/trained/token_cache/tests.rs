use super::*;
use crate::rows::add_scaled;
use crate::trained::testing::{gap, normal};
use crate::{Guidance, Sampler, Schedule, Solver};

/// Runs `check` on an untrained cache, filled at time 0.4 from the state that it is given too.
fn with_filled_cache(check: impl FnOnce(&TokenCache<'_>, Memory, &Tensor) -> Result<()>) -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let x = normal(1, &[2, 1, 28, 28]);
    let cache = TokenCache::load(&Params::fresh(Seed(0)), &model)?;
    let (memory, _) = Memory::fill(&at(&cache, 0.4)?, &x, cache.cacheable)?;
    check(&cache, memory, &x)
}

fn at<'a>(cache: &TokenCache<'a>, time: f64) -> Result<Evaluation<'a>> {
    Evaluation::new(cache.model, &[2, 5], &[time; 2])
}

/// The paper's Eq. 6: every token is computed, and `[batch, tokens, blocks]` gates mix its
/// update with the stored one.
fn mixed(evaluation: &Evaluation<'_>, x: &Tensor, updates: &[Tensor], gates: &Tensor) -> Result<Tensor> {
    updates.iter().enumerate().try_fold(evaluation.embed(x)?, |hidden, (block, update)| {
        let reused = (&hidden + update)?;
        let change = (evaluation.blocks(block..block + 1, hidden, None)? - &reused)?;
        Ok((reused + change.broadcast_mul(&gates.narrow(2, block, 1)?)?)?)
    })
}

fn at_random(cache: &TokenCache<'_>, reuse: f64) -> Result<Vec<Chosen>> {
    choose(&normal(3, &[2, cache.cacheable, 196]), reuse)
}

#[test]
fn reusing_nothing_or_only_full_steps_is_the_baseline() -> Result<()> {
    with_filled_cache(|cache, _, x| {
        let sampler =
            Sampler::new(Solver::Euler, Schedule::uniform(3)?).guidance(Guidance::ClassifierFree(2.0));
        let baseline = sampler.run(&mut cache.model.runner(&[2, 5])?, x)?.sample;
        for (reuse, full_steps, same) in [(0.0, 1, true), (0.9, 3, true), (0.9, 2, false)] {
            let mut denoiser =
                cache.denoiser(&[2, 5], Caching { reuse, full_steps, ..Caching::default() })?;
            assert_eq!(
                gap(&sampler.run(&mut denoiser, x)?.sample, &baseline) == 0.0,
                same,
                "{reuse}, {full_steps}"
            );
        }
        Ok(())
    })
}

#[test]
fn reusing_everything_adds_the_stored_update_of_each_block() -> Result<()> {
    with_filled_cache(|cache, mut memory, _| {
        let later = at(cache, 0.5)?;
        let x = normal(2, &[2, 1, 28, 28]);
        let expected = memory.updates.iter().try_fold(later.embed(&x)?, |hidden, update| hidden + update)?;
        assert_eq!(gap(&memory.refresh(&later, &x, &at_random(cache, 1.0)?, Keys::Stored)?, &expected), 0.0);
        Ok(())
    })
}

#[test]
fn with_fresh_keys_the_gathered_path_is_the_mixed_one_and_other_rows_keep_their_bits() -> Result<()> {
    with_filled_cache(|cache, before, _| {
        let later = at(cache, 0.5)?;
        let x = normal(2, &[2, 1, 28, 28]);
        let chosen = at_random(cache, 0.7)?;
        let zeros = before.updates[0].narrow(2, 0, 1)?.zeros_like()?;
        let masks = chosen.iter().map(|chosen| chosen.replace(&zeros, &chosen.gather(&zeros)?.ones_like()?));
        let masks = masks.collect::<Result<Vec<_>>>()?;
        let mut memory = before.clone();
        let gathered = memory.refresh(&later, &x, &chosen, Keys::Fresh)?;
        assert!(gap(&gathered, &mixed(&later, &x, &before.updates, &Tensor::cat(&masks, 2)?)?) < 1e-4);
        for (block, mask) in masks.iter().enumerate() {
            let changed = memory.updates[block].ne(&before.updates[block])?.max_keepdim(2)?;
            assert_eq!(gap(&changed, mask), 0.0);
        }
        Ok(())
    })
}

#[test]
fn repeating_a_full_step_gives_its_output_under_any_mask() -> Result<()> {
    with_filled_cache(|cache, memory, x| {
        let now = at(cache, 0.4)?;
        let chosen = at_random(cache, 0.6)?;
        let full = now.blocks(0..cache.cacheable, now.embed(x)?, None)?;
        for (keys, same) in [(Keys::Stored, true), (Keys::Fresh, true), (Keys::Recomputed, false)] {
            assert_eq!(gap(&memory.clone().refresh(&now, x, &chosen, keys)?, &full) < 1e-4, same, "{keys:?}");
        }
        Ok(())
    })
}

#[test]
fn the_predictor_passes_over_tokens_that_were_just_recomputed_and_finds_the_stale_ones() -> Result<()> {
    with_filled_cache(|untrained, mut memory, x| {
        let cache = TokenCache::new(&Part::built_in(Kind::TokenCache)?, untrained.model)?;
        let step = |x: &Tensor, time| add_scaled(x, 0.05, &at(&cache, time)?.whole(x, None)?);
        let choice = |x: &Tensor, memory: &Memory, time, choice| {
            cache.choose(
                &at(&cache, time)?,
                x,
                memory,
                Caching { reuse: 0.7, choice, ..Caching::default() },
                0,
            )
        };
        // The share of the first sample's pairs in `a` that are also in `b`. Chance gives 0.3.
        let overlap = |a: &[Chosen], b: &[Chosen]| {
            let shared =
                a.iter().zip(b).map(|(a, b)| a.0[0].iter().filter(|token| b.0[0].contains(token)).count());
            shared.sum::<usize>() as f64 / a.iter().map(Chosen::count).sum::<usize>() as f64
        };
        let x = step(x, 0.4)?;
        let first = choice(&x, &memory, 0.45, TokenChoice::Learned)?;
        let unrefreshed = memory.clone();
        memory.refresh(&at(&cache, 0.45)?, &x, &first, Keys::Stored)?;
        let x = step(&x, 0.45)?;
        let second = choice(&x, &memory, 0.5, TokenChoice::Learned)?;
        let repeated = overlap(&second, &first);
        let repeated_if_stale = overlap(&choice(&x, &unrefreshed, 0.5, TokenChoice::Learned)?, &first);
        let found = overlap(&second, &choice(&x, &memory, 0.5, TokenChoice::Oracle)?);
        assert!(
            repeated < repeated_if_stale - 0.2 && found > 0.5,
            "{repeated}, {repeated_if_stale}, {found}"
        );
        Ok(())
    })
}

#[test]
fn one_sample_recomputes_the_exact_count_with_ties_by_index() -> Result<()> {
    let chosen = choose(&normal(1, &[1, 4, 196]), 0.9)?;
    assert_eq!(chosen.iter().map(Chosen::count).sum::<usize>(), 78);
    let tied = choose(&normal(1, &[1, 3, 4]).ones_like()?, 0.5)?;
    assert_eq!(
        tied.iter().map(|chosen| chosen.0[0].clone()).collect::<Vec<_>>(),
        [vec![0, 1, 2, 3], vec![0, 1], vec![]]
    );
    Ok(())
}

#[test]
fn full_steps_are_even_without_beta_and_distinct_with_any() {
    let scores: Vec<f64> = (0..20).map(|step| f64::from(step * 7 % 16) / 64.0).collect();
    let raised: Vec<f64> = scores.iter().map(|score| score + 0.5).collect();
    for count in 1..=20usize {
        assert_eq!(
            full_steps(&scores, count, 0.0),
            (0..count).map(|j| (j * 20).div_ceil(count)).collect::<Vec<_>>()
        );
        for beta in [-8000.0, -8.0, 16.0, 8000.0] {
            let steps = full_steps(&scores, count, beta);
            assert_eq!((steps.len(), steps[0]), (count, 0));
            assert_eq!(steps, full_steps(&raised, count, beta));
        }
    }
}
