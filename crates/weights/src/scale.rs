//! The factor that quantisation to FP8 took out of a weight, under the names that exporters give it.

use crate::checkpoint::Checkpoint;
use crate::error::{Error, Result};
use crate::header::TensorInfo;

/// What follows `weight` in the name of its scale. Despite its name, the weight is multiplied by the last too.
const SUFFIXES: [&str; 2] = ["_scale", "_scale_inv"];
/// ComfyUI's older name for the scale of `weight`.
const SCALE_WEIGHT: &str = "scale_weight";
/// The scales of activations, and markers of the method.
const NOTES: [&str; 5] = ["input_scale", "scale_input", "output_scale", "scaled_fp8", "comfy_quant"];

impl Checkpoint {
    /// The tensor that the weight `name` is to be multiplied by, if there is one.
    ///
    /// For `P.weight` that is `P.weight_scale`, `P.weight_scale_inv` or `P.scale_weight`. Two of them are an error,
    /// and so is any other scale or zero point beside an FP8 weight: without it the weight would be wrong.
    pub fn scale(&self, name: &str) -> Result<Option<&TensorInfo>> {
        let (module, leaf) = name.split_at(name.rfind('.').map_or(0, |dot| dot + 1));
        let is_fp8 = self.info(name)?.type_name().starts_with("F8_");
        let mut found: Option<&TensorInfo> = None;
        for sibling in self.tensors_under(module).filter(|sibling| sibling.name != name) {
            let other = &sibling.name[module.len()..];
            let suffix = other.strip_prefix(leaf);
            let refuse = |reason: &str| {
                Err(Error::tensor(self.path(), &sibling.name, format_args!("{reason} {name}")))
            };
            if suffix.is_some_and(|suffix| SUFFIXES.contains(&suffix))
                || (leaf, other) == ("weight", SCALE_WEIGHT)
            {
                if let Some(first) = found.replace(sibling) {
                    return refuse(&format!("{} is already the scale of", first.name));
                }
            } else if is_fp8 && leaf == "weight" && !other.contains('.') && is_unknown_factor(other) {
                return refuse("it is not understood as a scale of");
            }
        }
        Ok(found)
    }
}

fn is_unknown_factor(leaf: &str) -> bool {
    let is_factor =
        leaf.split('_').any(|word| ["scale", "scales", "zero", "zeros", "absmax"].contains(&word));
    is_factor && !NOTES.contains(&leaf) && !leaf.contains("bias")
}

impl TensorInfo {
    pub(crate) fn is_named_like_a_scale(&self) -> bool {
        let name = &self.name;
        SUFFIXES.iter().any(|end| name.ends_with(end))
            || name.ends_with(SCALE_WEIGHT)
            || self.is_quantisation_note()
    }

    /// Whether it only tells how the model was quantised. An engine that widens the weights has no use for it.
    pub fn is_quantisation_note(&self) -> bool {
        self.name.rsplit('.').next().is_some_and(|leaf| NOTES.contains(&leaf))
    }
}
