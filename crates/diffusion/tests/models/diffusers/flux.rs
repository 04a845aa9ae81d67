use std::path::Path;

use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{Autoencoder, Denoiser, Flux, FluxPipeline, Prompt, Query, Result, Runner};
use dit_kernels_weights::OnCpu;
use tempfile::TempDir;

use super::cases::{self, assert_matches, numbers};
use crate::command::{assert_fails, dit_sample};
use crate::common::assert_refused;

/// Each pipeline, with the flags that match diffusers' call of it.
const PIPELINES: [(&str, &str); 3] = [
    ("dev", "--embedded-guidance 2.5"),
    ("schnell", "--prompt-tokens 24 --guidance 2 --negative-prompt blurry"),
    ("fp8", "--prompt-tokens 24"),
];

fn texts(folder: &Path) -> Vec<String> {
    serde_json::from_str(&std::fs::read_to_string(folder.join("prompts.json")).unwrap()).unwrap()
}

/// The images that the command draws with the model in `folder`, which is where it runs.
fn drawn(folder: &Path, flags: &str) -> Tensor {
    let arguments = format!("--device cpu --prompt lighthouse --steps 4 --tensors out.safetensors {flags}");
    let output = dit_sample(folder, &arguments);
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    cases::load(folder, "out").remove("images").unwrap()
}

/// A folder that holds a copy of a pipeline as `model`, compressed where that is possible, and its case.
fn compressed_copy(folder: &Path, name: &str) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    dit_kernels_weights::compress(folder.join(name), copy.path().join("model"), &mut OnCpu).unwrap();
    std::fs::copy(folder.join(format!("{name}.safetensors")), copy.path().join("case.safetensors")).unwrap();
    copy
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn every_component_gives_the_same_output() -> Result<()> {
    let folder = cases::folder();
    for (name, _) in PIPELINES {
        let pipeline = FluxPipeline::open(folder.join(name), &Device::Cpu)?;
        let case = cases::load(&folder, name);
        let compare =
            |part: &str, ours: &Tensor| assert_matches(&format!("{name} {part}"), ours, &case[part], 1e-3);
        let texts = texts(&folder);
        let prompts = pipeline.encode(&texts.iter().map(String::as_str).collect::<Vec<_>>(), 200)?;
        compare("features", &Tensor::cat(&prompts.iter().map(Prompt::tokens).collect::<Vec<_>>(), 0)?);
        compare("pooled", &Tensor::cat(&prompts.iter().filter_map(Prompt::pooled).collect::<Vec<_>>(), 0)?);
        compare("encoded", &pipeline.autoencoder()?.posterior(&case["images"])?.mean);

        let prompt = Prompt::new(case["features"].clone())?.with_pooled(case["pooled"].clone())?;
        let model = pipeline.transformer()?;
        let times = numbers(&case["times"]);
        let samples: Vec<usize> = (0..times.len()).collect();
        compare("velocity", &Runner::new(&model, prompt).predict(&case["x"], &Query::new(&times, &samples))?);
    }
    Ok(())
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn the_command_draws_the_same_image_and_compression_changes_no_bit() {
    let folder = cases::folder();
    for (name, flags) in PIPELINES {
        let images = drawn(&folder, &format!("--model {name} --latents {name}.safetensors {flags}"));
        assert_matches(&format!("{name} images"), &images, &cases::load(&folder, name)["images"], 1e-3);
        let copy = compressed_copy(&folder, name);
        let from_copy = drawn(copy.path(), &format!("--model model --latents case.safetensors {flags}"));
        assert!(numbers(&from_copy) == numbers(&images), "{name}");
        let size = |model: &Path| {
            model.join("transformer/diffusion_pytorch_model.safetensors").metadata().unwrap().len()
        };
        assert!(name == "dev" || size(&copy.path().join("model")) < size(&folder.join(name)));
    }
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn we_expect_exactly_the_weights_of_flux_1_dev() {
    let folder = cases::folder();
    Flux::check(folder.join("full")).unwrap();
    assert_refused(Flux::check(folder.join("full-less-one")), "norm_k.weight is missing");
    assert_refused(Flux::check(folder.join("full-and-one")), "extra.weight has no place");
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn every_acceleration_changes_a_flux_image() {
    let folder = cases::folder();
    let copy = compressed_copy(&folder, "dev");
    let draw = |size: &str, flags: &str| {
        numbers(&drawn(copy.path(), &format!("--model model --prompt-tokens 8 {size} {flags}")))
    };
    let small = "--height 64 --width 64";
    let wide = "--height 16 --width 320 --shift 1";
    // Flags are added one at a time, and each must change the picture that those before it give.
    let plain = draw(small, "");
    for flags in [
        &["--tracache 2", "--rows"][..],
        &["--propagate 0,2 --batched-decoding", "--inject-prior", "--attention prism --top-p 0.5"],
        &["--attention cluster", "--mask-schedule 0.5"],
        &["--attention npa --window 8", "--jitter", "--shared-text", "--rows"],
        &["--context-drop 3"],
        &["--vae-tile 32"],
    ] {
        let mut before = plain.clone();
        for count in 1..=flags.len() {
            let flags = flags[..count].join(" ");
            let after = draw(small, &flags);
            assert!(after != before, "{flags}");
            before = after;
        }
    }
    assert!(draw(wide, "--rope-scaling ntk") != draw(wide, ""));
    let one_step = "--model model --prompt x --prompt-tokens 8 --steps 1 --height 16 --width 16 --elastic";
    assert!(dit_sample(copy.path(), one_step).status.success());
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn the_autoencoder_tiles_as_diffusers_does() -> Result<()> {
    let folder = cases::folder();
    let case = cases::load(&folder, "dev");
    let autoencoder = FluxPipeline::open(folder.join("dev"), &Device::Cpu)?.autoencoder()?.tiled(16)?;
    assert_matches(
        "tiled decoding",
        &autoencoder.reconstruct(&case["latents"])?,
        &case["tiled_decoded"],
        1e-3,
    );
    assert_matches(
        "tiled encoding",
        &autoencoder.posterior(&case["images"])?.mean,
        &case["tiled_encoded"],
        1e-3,
    );
    Ok(())
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn a_baseline_follows_decoding_and_a_cut_prompt_is_reported() {
    let copy = compressed_copy(&cases::folder(), "dev");
    let run = |prompt: &str| {
        let flags = format!("--model model --steps 1 --height 16 --width 16 --compare --prompt {prompt}");
        let output = dit_sample(copy.path(), &flags);
        assert!(String::from_utf8_lossy(&output.stdout).contains("identical"), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(!run(&"7".repeat(75)).contains("warning"));
    assert!(run(&"7".repeat(76)).contains("warning: a prompt of 78 tokens is cut to 77 for CLIP"));
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn every_component_applies_each_spelling_of_a_scale_and_names_an_unknown_one() {
    let folder = cases::folder();
    let flags = "--model model --prompt-tokens 8 --height 16 --width 16";
    let expected = numbers(&drawn(compressed_copy(&folder, "schnell").path(), flags));
    for (file, layer) in [
        ("text_encoder/model", "layers.1.mlp.fc1."),
        ("text_encoder_2/model", "block.1.layer.0.SelfAttention.v."),
        ("transformer/diffusion_pytorch_model", "x_embedder."),
        ("vae/diffusion_pytorch_model", "decoder.conv_in."),
    ] {
        for spelling in ["weight_scale", "scale_weight", "weight_scale_inv", "weight_factor"] {
            let copy = compressed_copy(&folder, "schnell");
            let mut weights = cases::load(&folder.join("schnell"), file);
            let name = weights.keys().find(|name| name.ends_with(&format!("{layer}weight"))).unwrap().clone();
            let scale_name = name.replace("weight", spelling);
            let scale = Tensor::full(4f32, weights[&name].dims()[0], &Device::Cpu).unwrap();
            weights.insert(name.clone(), (&weights[&name] / 4.0).unwrap());
            weights.insert(scale_name.clone(), scale);
            candle_core::safetensors::save(&weights, copy.path().join(format!("model/{file}.safetensors")))
                .unwrap();
            if spelling == "weight_factor" {
                assert_fails(copy.path(), &format!("{flags} --prompt x"), &scale_name);
            } else {
                assert!(numbers(&drawn(copy.path(), flags)) == expected, "{scale_name}");
            }
        }
    }
}

#[test]
#[ignore = "needs diffusers: run crates/diffusion/peers/check"]
fn a_faulty_folder_is_named_before_anything_is_loaded() {
    let folder = cases::folder();
    let copy = compressed_copy(&folder, "dev");
    let path = |name: &str| copy.path().join("model").join(name);
    let refused = |flags: &str, cause: &str| {
        let message = assert_fails(copy.path(), &format!("--model model {flags}"), cause);
        assert!(!message.contains("encoding the prompt"), "{message}");
    };
    let shard = |component: &str| {
        let names = std::fs::read_dir(path(component)).unwrap().map(|file| file.unwrap().file_name());
        let name = names.map(|name| name.into_string().unwrap()).find(|name| name.contains("00002-of"));
        format!("{component}/{}", name.unwrap())
    };
    let components =
        ["transformer", "text_encoder", "text_encoder_2", "tokenizer", "tokenizer_2", "vae", "scheduler"];
    let files = ["model_index.json", "tokenizer/merges.txt", "tokenizer_2/tokenizer.json", "vae/config.json"];
    for name in components.into_iter().chain(files).chain([&*shard("transformer"), &shard("text_encoder_2")])
    {
        std::fs::rename(path(name), copy.path().join("aside")).unwrap();
        refused("--prompt x", name);
        std::fs::rename(copy.path().join("aside"), path(name)).unwrap();
    }
    for (name, from, to, cause) in [
        ("model_index.json", "FluxPipeline", "StableDiffusion3Pipeline", "is StableDiffusion3Pipeline"),
        ("transformer/config.json", "FluxTransformer", "SD3Transformer", "is SD3Transformer2DModel"),
        (
            "transformer/config.json",
            "\"guidance_embeds\": true",
            "\"guidance_embeds\": false",
            "guidance_embedder",
        ),
        ("text_encoder/config.json", "clip_text_model", "bert", "is bert"),
        ("text_encoder_2/config.json", "\"d_ff\": 48", "\"d_ff\": 40", "wi_0.weight has shape [48, 32]"),
        ("vae/config.json", "\"norm_num_groups\": 4", "\"norm_num_groups\": 0", "norm_num_groups is 0"),
        (
            "scheduler/scheduler_config.json",
            "karras_sigmas\": false",
            "karras_sigmas\": true",
            "use_karras_sigmas",
        ),
    ] {
        let original = std::fs::read_to_string(path(name)).unwrap();
        std::fs::write(path(name), original.replace(from, to)).unwrap();
        refused("--prompt x", cause);
        std::fs::write(path(name), original).unwrap();
    }
    refused("", "needs --prompt");
    refused("--prompt x --vae-tile 12", "tiles is 12, expected a positive multiple of 8");
    refused("--prompt x --class 1", "FLUX takes --prompt");
    refused("--prompt x --height 30", "--height is 30, expected a multiple of 4");
    refused("--prompt x --negative-prompt y", "needs a --guidance");
    refused("--prompt x --tracache --solver heun", "once a step");
}
