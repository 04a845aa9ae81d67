use std::path::Path;

use candle_core::{Device, Tensor};
use dit_kernels_diffusion::{FluxPipeline, Prompt, Result};
use dit_kernels_weights::OnCpu;

use super::cases::{self, assert_matches, numbers};

#[test]
#[ignore = "needs transformers: run crates/diffusion/peers/check"]
fn published_t5_weights_give_the_same_features_and_compression_changes_no_bit() -> Result<()> {
    let folder = cases::folder();
    let expected = cases::load(&folder, "flan");
    let texts = std::fs::read_to_string(folder.join("flan-prompts.json")).unwrap();
    let texts: Vec<String> = serde_json::from_str(&texts).unwrap();
    let features = |model: &Path| -> Result<Tensor> {
        let pipeline = FluxPipeline::open(model, &Device::Cpu)?;
        assert_eq!(pipeline.unused_tensors(), [""; 0]);
        let texts: Vec<_> = texts.iter().map(String::as_str).collect();
        let prompts = pipeline.encode(&texts, expected["flan"].dim(1)?)?;
        Ok(Tensor::cat(&prompts.iter().map(Prompt::tokens).collect::<Vec<_>>(), 0)?)
    };
    // Both sides compute in f32. That alone puts transformers 2e-5 from its own result in f64.
    let tolerance = 2e-4;
    assert_matches("flan", &features(&folder.join("flan"))?, &expected["flan"], tolerance);
    let narrow = features(&folder.join("flan-bf16"))?;
    assert_matches("flan-bf16", &narrow, &expected["flan-bf16"], tolerance);

    let copy = tempfile::tempdir().unwrap();
    let compressed = copy.path().join("model");
    let summary = dit_kernels_weights::compress(folder.join("flan-bf16"), &compressed, &mut OnCpu).unwrap();
    assert!(4 * summary.output_bytes < 3 * summary.input_bytes);
    assert!(numbers(&features(&compressed)?) == numbers(&narrow));
    Ok(())
}
