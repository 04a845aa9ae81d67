//! The loop, on every kind of part.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::Result;
use candle_core::Device;
use dit_kernels_diffusion::trained::Kind;
use dit_kernels_diffusion::training::{Pictures, Progress, Training};
use dit_kernels_diffusion::{ClassModel, Seed};
use safetensors::SafeTensors;

#[test]
fn a_few_steps_lower_the_loss_of_every_stage_of_every_part() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let pictures = Pictures::shapes(28)?;
    for &kind in Kind::ALL {
        let steps = match kind {
            Kind::TimestepLora | Kind::Latent | Kind::FuseBatchLatent => 18,
            Kind::PlainLora => 3,
            _ => 10,
        };
        let training = Training::new(kind).steps(steps);
        let training = if kind.needs_model() { training.model(&model, &pictures) } else { training };
        let mut before = f32::NAN;
        let mut stages = Vec::new();
        training.run(&mut |progress| {
            match progress {
                Progress::Began { loss, .. } => before = loss,
                Progress::Ended { stage, loss } => stages.push((stage.to_owned(), before, loss)),
                _ => {}
            }
            ControlFlow::Continue(())
        })?;
        // A teacher of a few steps leaves nothing to distil. The recipe's own test covers the later stages.
        if kind == Kind::EfficientVdit {
            stages.truncate(1);
        }
        assert!(
            !stages.is_empty() && stages.iter().all(|(_, before, after)| after < before),
            "{kind}: {stages:?}"
        );
    }
    Ok(())
}

#[test]
fn a_resumed_run_ends_with_the_bits_of_an_unbroken_one() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let checkpoint = folder.path().join("checkpoint");
    let saved = folder.path().join("part");
    let finish = |training: &Training<'_>| {
        let mut steps_taken = 0;
        let part = training.run(&mut |progress| {
            steps_taken += usize::from(matches!(progress, Progress::Stepped { .. }));
            ControlFlow::Continue(())
        })?;
        part.unwrap().save(&saved)?;
        Ok::<_, anyhow::Error>((std::fs::read(&saved)?, steps_taken))
    };
    let unbroken = Training::new(Kind::Latent).steps(6).seed(Seed(3));
    let broken = unbroken.clone().checkpoint(&checkpoint, Duration::MAX);
    // Within the first stage, at its end, and within the second.
    for stop in [2, 3, 4] {
        assert!(broken.run(&mut stop_after(stop))?.is_none());
    }
    let (expected, _) = finish(&unbroken)?;
    let (found, steps_taken) = finish(&broken)?;
    assert!(found == expected && steps_taken == 2);

    let kept = std::fs::read(&checkpoint)?;
    let refusal = finish(&broken.seed(Seed(4))).unwrap_err().to_string();
    assert!(refusal.contains("another run") && refusal.contains("seed 3"), "{refusal}");
    assert!(std::fs::read(&checkpoint)? == kept);
    Ok(())
}

#[test]
fn training_the_routers_leaves_the_experts_untouched() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let pictures = Pictures::shapes(28)?;
    let folder = tempfile::tempdir()?;
    let checkpoint = folder.path().join("checkpoint");
    let training = Training::new(Kind::TimestepLora)
        .model(&model, &pictures)
        .steps(26)
        .checkpoint(&checkpoint, Duration::MAX);
    let weights_after = |stop| {
        training.run(&mut stop_after(stop))?;
        candle_core::safetensors::load(&checkpoint, &Device::Cpu).map_err(anyhow::Error::from)
    };
    let before = weights_after(25)?;
    let after = weights_after(26)?;
    for (name, weight) in before {
        let moved = (weight - &after[&name])?.abs()?.sum_all()?.to_scalar::<f32>()? > 0.0;
        assert_eq!(moved, name.starts_with("router."), "{name}");
    }
    Ok(())
}

#[test]
fn a_checkpoint_from_the_first_release_resumes() -> Result<()> {
    let model = ClassModel::demo(&Device::Cpu)?;
    let pictures = Pictures::shapes(28)?;
    let folder = tempfile::tempdir()?;
    for (kind, steps) in [(Kind::TokenCache, 1400), (Kind::TimestepLora, 720)] {
        // The released part, marked as one step short of its end, and as trained on made-up pictures.
        let bytes = std::fs::read(crate::trials::released_path(kind))?;
        let mut metadata = SafeTensors::read_metadata(&bytes)?.1.metadata().clone().unwrap();
        let text = metadata.get_mut("dit-kernels-part").unwrap();
        let mut record: serde_json::Value = serde_json::from_str(text)?;
        record["done"] = (steps - 1).into();
        record["pictures"] = serde_json::Value::Null;
        *text = record.to_string();
        let checkpoint = folder.path().join(kind.name());
        safetensors::serialize_to_file(
            SafeTensors::deserialize(&bytes)?.tensors(),
            Some(metadata),
            &checkpoint,
        )?;

        let mut stepped = Vec::new();
        let training = Training::new(kind).model(&model, &pictures).checkpoint(&checkpoint, Duration::MAX);
        let part = training.run(&mut |progress| {
            if let Progress::Stepped { done, .. } = progress {
                stepped.push(done);
            }
            ControlFlow::Continue(())
        })?;
        assert!(part.is_some() && stepped == [steps], "{kind}: {stepped:?}");
    }
    Ok(())
}

fn stop_after(steps: usize) -> impl FnMut(Progress<'_>) -> ControlFlow<()> {
    move |progress| match progress {
        Progress::Stepped { done, .. } if done == steps => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    }
}
