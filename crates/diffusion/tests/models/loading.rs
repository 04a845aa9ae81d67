use candle_core::{DType, Device, Tensor};
use dit_kernels_diffusion::ClassModel;
use dit_kernels_weights::{Checkpoint, OnCpu};

use crate::command::dit_sample;
use crate::common::*;

const QUERY: &str = "layers.1.attn1.to_q.weight";

fn sample(model: &ClassModel) -> Vec<f32> {
    draw(runner(model), &noise(28, 28))
}

/// The blocks' matrices in FP8, each scaled to its own maximum, and the other tensors in bf16.
fn quantised(spelling: &str) -> Copy {
    Copy::with_weights(|weights| {
        for (name, tensor) in weights.clone() {
            if tensor.rank() == 2 && name.starts_with("layers.") {
                let scale = (tensor.abs().unwrap().max_all().unwrap() / 440.0).unwrap();
                weights.insert(
                    name.clone(),
                    tensor.broadcast_div(&scale).unwrap().to_dtype(DType::F8E4M3).unwrap(),
                );
                weights.insert(name.replace("weight", spelling), scale);
            } else {
                weights.insert(name, tensor.to_dtype(DType::BF16).unwrap());
            }
        }
    })
}

#[test]
fn compressed_fp8_weights_give_the_same_bits() {
    let plain = quantised("weight_scale");
    let output = tempfile::tempdir().unwrap();
    let compressed = output.path().join("model");
    dit_kernels_weights::compress(plain.path(""), &compressed, &mut OnCpu).unwrap();
    let checkpoint = Checkpoint::open(compressed.join(WEIGHTS)).unwrap();
    assert!(checkpoint.read_compressed("layers.1.feed_forward.linear_1.weight").unwrap().is_some());

    let bits = |values: &[f32]| values.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    let from_plain = sample(&plain.open().unwrap());
    assert_eq!(bits(&sample(&ClassModel::open(&compressed, &Device::Cpu).unwrap())), bits(&from_plain));
    let quantisation = gap(&from_plain, &sample(&demo()));
    assert!(quantisation > 0.0 && quantisation < 0.1, "{quantisation}");
}

#[test]
fn every_spelling_of_a_scale_gives_the_same_picture() {
    let expected = sample(&quantised("weight_scale").open().unwrap());
    for spelling in ["scale_weight", "weight_scale_inv"] {
        assert_eq!(sample(&quantised(spelling).open().unwrap()), expected, "{spelling}");
    }
}

#[test]
fn a_scale_may_serve_a_row_or_a_block() {
    const TIME: &str = "time_caption_embed.timestep_embedder.linear_1.weight";
    let expected = sample(&demo());
    // Powers of two, so that scaling back is exact. The matrices are 64×256 and 64×64.
    let by_row = Tensor::from_iter((0..64).map(|row| [1f32, 2.0, 4.0][row % 3]), &Device::Cpu).unwrap();
    let by_block = Tensor::new(&[[2f32, 8.0]], &Device::Cpu).unwrap();
    let by_column = Tensor::new([[2f32; 128], [8.0; 128]].as_flattened(), &Device::Cpu).unwrap();
    for (name, scale, divisor) in [
        (QUERY, &by_row, by_row.unsqueeze(1).unwrap()),
        ("layers.0.norm2.weight", &by_row, by_row.clone()),
        (TIME, &by_block, by_column),
    ] {
        let copy = Copy::with_weights(|weights| {
            weights.insert(name.into(), weights[name].broadcast_div(&divisor).unwrap());
            weights.insert(format!("{name}_scale_inv"), scale.clone());
        });
        assert_eq!(sample(&copy.open().unwrap()), expected, "{name}");
    }
}

#[test]
fn a_tensor_that_is_not_used_is_named() {
    let with = |names: &[&str], shape: &[usize]| {
        let ones = Tensor::ones(shape, DType::F32, &Device::Cpu).unwrap();
        Copy::with_weights(|weights| {
            weights.extend(names.iter().map(|name| (name.replace('…', "layers.1.attn1.to_q."), ones.clone())))
        })
    };
    assert_refused(with(&["…weight_factor"], &[]).open(), "layers.1.attn1.to_q.weight_factor has no place");
    assert_refused(with(&["…weight_scale", "…scale_weight"], &[]).open(), "is already the scale of");
    assert_refused(with(&["…scale_weight"], &[64, 2]).open(), "to_q.scale_weight has shape [64, 2]");
    assert!(with(&["…scale_input", "scaled_fp8"], &[]).open().unwrap().unused_tensors().is_empty());

    let output = dit_sample(&with(&["ema.decay"], &[]).path(""), "--model . --count 1 --steps 1");
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("ema.decay is no weight")
    );
}

#[test]
fn a_missing_or_misshapen_weight_is_named() {
    let missing = Copy::with_weights(|weights| drop(weights.remove(QUERY)));
    assert_refused(missing.open(), "the weight layers.1.attn1.to_q.weight is missing");
    let misshapen = Copy::with_weights(|weights| {
        drop(weights.insert(QUERY.into(), weights[QUERY].narrow(0, 0, 9).unwrap()))
    });
    assert_refused(misshapen.open(), "layers.1.attn1.to_q.weight has shape [9, 64], expected [64, 64]");
    let integers = Copy::with_weights(|weights| {
        drop(weights.insert(QUERY.into(), weights[QUERY].to_dtype(DType::U8).unwrap()))
    });
    assert_refused(integers.open(), "layers.1.attn1.to_q.weight has type U8");
}

#[test]
fn a_missing_or_cut_file_is_named() {
    let copy = Copy::new();
    std::fs::File::options().write(true).open(copy.path(WEIGHTS)).unwrap().set_len(100_000).unwrap();
    assert_refused(copy.open(), "diffusion_pytorch_model.safetensors");
    std::fs::rename(copy.path(WEIGHTS), copy.path("transformer/1.safetensors")).unwrap();
    let index = r#"{"weight_map": {"a": "1.safetensors", "b": "2.safetensors"}}"#;
    std::fs::write(copy.path(&format!("{WEIGHTS}.index.json")), index).unwrap();
    assert_refused(copy.open(), "2.safetensors: this shard is missing");
    std::fs::remove_file(copy.path(CONFIG)).unwrap();
    assert_refused(copy.open(), "config.json");
    assert_refused(ClassModel::open(copy.path("nowhere"), &Device::Cpu), "nowhere: no such folder");
}

#[test]
fn a_config_may_have_a_byte_order_mark_and_unknown_keys() {
    let marked = |text: String| format!("\u{feff}{}", text.replacen('{', "{\"new_key\": [1, {}],\r\n", 1));
    let expected = sample(&demo());
    for copy in [
        Copy::with_config(|text| marked(text).into_bytes()),
        Copy::with_config(|text| marked(text).encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ] {
        assert_eq!(sample(&copy.open().unwrap()), expected);
    }
}

#[test]
fn a_bad_config_names_its_fault() {
    for (from, to, cause) in [
        ("LuminaNextDiT2DModel", "UNet2DModel", "the architecture is UNet2DModel"),
        ("\"num_kv_heads\": 2", "\"num_kv_heads\": 0", "num_kv_heads is 0"),
        ("\"patch_size\": 2", "\"patch_size\": 0", "patch_size is 0"),
        ("\"hidden_size\": 64", "\"hidden_size\": 60", "hidden_size is 60"),
        ("\"num_layers\": 5", "\"num_layers\": 4", "layers.4"),
        ("\"qk_norm\": true", "\"qk_norm\": 1", "config.json: invalid type"),
    ] {
        assert_refused(Copy::with_config(|text| text.replace(from, to).into_bytes()).open(), cause);
    }
}
