//! The built-in parts against untrained ones, and parts that must be refused.

use std::path::Path;

use anyhow::Result;
use candle_core::Device;
use dit_kernels_diffusion::Solver::{BridgeDenoised, Euler, Midpoint};
use dit_kernels_diffusion::trained::{
    AccCtr, Caching, Deblurrer, Distillation, Drafter, Extractor, Free, Kind, Part, PyramidSampler,
    TimestepLora, TokenCache, VideoModel, outlines,
};
use dit_kernels_diffusion::training::Pictures;
use dit_kernels_diffusion::{ClassModel, Sampler, Schedule, Seed};

use crate::trials::{
    self, Clothes, SEED, STEPS, Weights, distance, noise, sliced_wasserstein, speed_and_acceleration,
};

/// Training must bring `error` below this share of what it is without.
fn improves(name: impl std::fmt::Display, share: f32, error: impl Fn(Weights) -> Result<f32>) -> Result<()> {
    let trained = error(Weights::Trained)?;
    let untrained = error(Weights::Untrained)?;
    assert!(trained < share * untrained, "{name}: {trained} trained, {untrained} untrained");
    Ok(())
}

#[test]
fn the_small_models_draw_shapes() -> Result<()> {
    let (small, labels) = Pictures::shapes(8)?.sample(Seed(1), 32)?;
    for kind in [Kind::FuseBatch1, Kind::FuseBatch2, Kind::FuseBatch4, Kind::FuseBatchShallow] {
        improves(kind, 0.5, |weights| {
            sliced_wasserstein(
                &trials::fused(weights, &[kind], &labels, (Euler, 6), &noise(32, 8)?)?.pictures,
                &small,
            )
        })?;
    }
    let (real, labels) = Pictures::shapes(16)?.sample(Seed(1), 32)?;
    for kind in [Kind::Latent, Kind::FuseBatchLatent] {
        improves(kind, 0.5, |weights| {
            sliced_wasserstein(&trials::latent(weights, kind, &labels, (Euler, 6))?.pictures, &real)
        })?;
    }
    for kind in [Kind::Pyramid, Kind::PyramidFlat] {
        let sampler = PyramidSampler::new(4, SEED);
        improves(kind, 0.5, |weights| {
            sliced_wasserstein(&trials::pyramid(weights, kind, &labels, sampler)?.pictures, &real)
        })?;
    }
    improves(Kind::Bridge, 0.3, |weights| {
        distance(
            &trials::bridge(weights, &Deblurrer::blur(&real)?, (BridgeDenoised, 5), SEED)?.pictures,
            &real,
        )
    })
}

#[test]
fn the_dot_moves_at_its_speed_and_straighter_with_a_history() -> Result<()> {
    let motion = |weights, history| speed_and_acceleration(&trials::videos(weights, 4, history)?.pictures);
    improves(Kind::PyramidVideo, 0.5, |weights| Ok((motion(weights, true)?[0] - 2.0).abs()))?;
    assert!(motion(Weights::Trained, true)?[1] < 0.5 * motion(Weights::Trained, false)?[1]);
    Ok(())
}

#[test]
fn the_parts_of_the_built_in_model_beat_untrained_ones() -> Result<()> {
    let clothes = Clothes::new(vec![0, 9])?;
    let full = clothes.plain((Euler, STEPS))?.pictures;
    improves(Kind::TokenCache, 0.9, |weights| {
        distance(&clothes.cached(weights, Caching::default())?.pictures, &full)
    })?;
    for kind in [Kind::TimestepLora, Kind::PlainLora] {
        let lora = |weights| {
            Ok::<_, anyhow::Error>(TimestepLora::new(&clothes.part(weights, kind)?, &clothes.model)?)
        };
        improves(kind, 0.9, |weights| Ok(clothes.outline_loss(&lora(weights)?, &full, [0.0, 1.0])? as f32))?;
        improves(kind, 0.9, |weights| {
            sliced_wasserstein(&clothes.outlined(&lora(weights)?, 4)?.pictures, &outlines(&full)?)
        })?;
    }
    let settings = AccCtr::new(Schedule::uniform(8)?, Seed(2));
    let swapped = full.roll(1, 0)?;
    for kind in [Kind::AccCtr, Kind::AccCtrPlain, Kind::AccCtrStep] {
        improves(kind, 0.9, |weights| Ok(clothes.steered(weights, kind, &settings, &swapped)?.1))?;
    }
    let one = Clothes::new(vec![7])?;
    let free = Free::new(Schedule::uniform(40)?, SEED);
    improves(Kind::Free, 0.9, |weights| {
        Ok(one.speculate(&Drafter::new(&one.part(weights, Kind::Free)?, &one.model)?, &free)?.rounds as f32)
    })
}

#[test]
fn each_of_efficient_vdits_distillations_brings_four_steps_nearer_the_teachers_videos() -> Result<()> {
    let run = |distillation, steps| trials::distilled(Weights::Trained, distillation, 12, steps);
    let reference = run(Distillation::Teacher, (Midpoint, 6))?.0.pictures;
    let error = |distillation| distance(&run(distillation, (Euler, 4))?.0.pictures, &reference);
    assert!(error(Distillation::Consistent)? < 0.8 * error(Distillation::Teacher)?);
    assert!(error(Distillation::Sparse)? < 0.9 * error(Distillation::Masked)?);
    let acceleration =
        |distillation| anyhow::Ok(speed_and_acceleration(&run(distillation, (Euler, 4))?.0.pictures)?[1]);
    assert!(acceleration(Distillation::Sparse)? < acceleration(Distillation::Masked)?);
    Ok(())
}

#[test]
fn a_consistency_model_refuses_other_steps_than_its_own() -> Result<()> {
    let mut model = VideoModel::new(&Part::built_in(Kind::EfficientVdit)?, Distillation::Sparse)?;
    for sampler in [
        Sampler::new(Euler, Schedule::uniform(8)?),
        Sampler::new(Euler, Schedule::uniform(4)?.shifted(2.0)?),
        Sampler::new(Midpoint, Schedule::uniform(4)?),
    ] {
        assert!(refusal(sampler.check_with(&mut model)).contains("needs 4 even Euler steps"));
    }
    Ok(())
}

#[test]
fn parts_from_the_first_release_still_work() -> Result<()> {
    let clothes = Clothes::new(vec![0, 9])?;
    let full = clothes.plain((Euler, STEPS))?.pictures;
    let cache_error = |weights| distance(&clothes.cached(weights, Caching::default())?.pictures, &full);
    assert!(cache_error(Weights::Released)? < 0.95 * cache_error(Weights::Untrained)?);
    let outline_loss = |weights| {
        let lora = TimestepLora::new(&clothes.part(weights, Kind::TimestepLora)?, &clothes.model)?;
        clothes.outline_loss(&lora, &full, [0.0, 1.0])
    };
    assert!(outline_loss(Weights::Released)? < 0.9 * outline_loss(Weights::Untrained)?);
    Ok(())
}

fn refusal<T>(result: dit_kernels_diffusion::Result<T>) -> String {
    result.err().expect("it was accepted").to_string()
}

#[test]
fn a_part_is_refused_by_a_model_that_differs_in_one_bit() -> Result<()> {
    let demo = Path::new(env!("CARGO_MANIFEST_DIR")).join("demo");
    let copy = tempfile::tempdir()?;
    let weights = "transformer/diffusion_pytorch_model.safetensors";
    std::fs::create_dir(copy.path().join("transformer"))?;
    for name in ["classes.json", "captions.safetensors", "transformer/config.json", weights] {
        std::fs::copy(demo.join(name), copy.path().join(name))?;
    }
    Drafter::new(&Part::built_in(Kind::Free)?, &ClassModel::open(copy.path(), &Device::Cpu)?)?;

    let mut bytes = std::fs::read(demo.join(weights))?;
    let place = bytes.len() - 4;
    bytes[place] ^= 1;
    std::fs::write(copy.path().join(weights), bytes)?;
    let other = ClassModel::open(copy.path(), &Device::Cpu)?;
    for message in [
        refusal(Drafter::new(&Part::built_in(Kind::Free)?, &other)),
        refusal(TokenCache::new(&Part::built_in(Kind::TokenCache)?, &other)),
        refusal(TimestepLora::new(&Part::built_in(Kind::TimestepLora)?, &other)),
        refusal(Extractor::new(&Part::built_in(Kind::AccCtr)?, &other)),
    ] {
        assert!(message.contains("belongs to another model"), "{message}");
    }
    Ok(())
}

#[test]
fn damaged_and_foreign_files_are_refused_with_the_cause() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("part");
    Part::built_in(Kind::Bridge)?.save(&path)?;
    let good = std::fs::read(&path)?;
    let edited = |old: &str, new: &str| {
        let place = good.windows(old.len()).position(|window| window == old.as_bytes()).unwrap();
        [&good[..place], new.as_bytes(), &good[place + old.len()..]].concat()
    };
    for (bytes, cause) in [
        (Vec::new(), "not a readable part"),
        (good[..good.len() / 2].to_vec(), "not a readable part"),
        ([&good[..good.len() - 2], &[0xFF, 0x7F]].concat(), "is not finite"),
        (edited(r#"version\":1"#, r#"version\":2"#), "format version is 2"),
        (edited("bridge", "latent"), "its kind is latent"),
        (edited("stems.0.bias", "stems.9.bias"), "stems.0.bias is missing"),
        (edited("[16,64]", "[64,16]"), "the shape of the part's output.weight"),
    ] {
        std::fs::write(&path, bytes)?;
        let message = refusal(Part::open(&path).and_then(|part| Deblurrer::new(&part)));
        assert!(message.contains(cause), "{message}");
    }
    Ok(())
}
