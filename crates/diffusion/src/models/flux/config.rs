//! The `config.json` of diffusers' `FluxTransformer2DModel`.

use serde::Deserialize;

use crate::error::{Result, require};
use crate::files::config::require_size;

#[derive(Debug, Deserialize)]
#[serde(default)]
pub(crate) struct Config {
    patch_size: usize,
    pub in_channels: usize,
    out_channels: Option<usize>,
    pub num_layers: usize,
    pub num_single_layers: usize,
    pub attention_head_dim: usize,
    pub num_attention_heads: usize,
    pub joint_attention_dim: usize,
    pub pooled_projection_dim: usize,
    pub guidance_embeds: bool,
    pub axes_dims_rope: [usize; 3],
}

impl Default for Config {
    fn default() -> Self {
        Self {
            patch_size: 1,
            in_channels: 64,
            out_channels: None,
            num_layers: 19,
            num_single_layers: 38,
            attention_head_dim: 128,
            num_attention_heads: 24,
            joint_attention_dim: 4096,
            pooled_projection_dim: 768,
            guidance_embeds: false,
            axes_dims_rope: [16, 56, 56],
        }
    }
}

impl Config {
    pub fn validate(&self) -> Result<()> {
        let inputs = self.in_channels;
        let head_dim = self.attention_head_dim;
        let axes = self.axes_dims_rope;
        require(self.patch_size == 1, "patch_size", self.patch_size, 1)?;
        require_size("in_channels", inputs)?;
        require(inputs.is_multiple_of(4), "in_channels", inputs, "a multiple of 4")?;
        let outputs = self.out_channels.unwrap_or(inputs);
        let expected =
            format_args!("the {inputs} of in_channels: models that take a control image are not supported");
        require(outputs == inputs, "out_channels", outputs, expected)?;
        require_size("the number of blocks", self.num_layers.saturating_add(self.num_single_layers))?;
        require_size("num_attention_heads", self.num_attention_heads)?;
        require_size("joint_attention_dim", self.joint_attention_dim)?;
        require_size("pooled_projection_dim", self.pooled_projection_dim)?;
        let supported = head_dim.is_multiple_of(8) && (8..=256).contains(&head_dim);
        require(supported, "attention_head_dim", head_dim, "a multiple of 8, up to 256")?;
        let fill = axes.iter().all(|&axis| axis <= head_dim && axis.is_multiple_of(2))
            && axes.iter().sum::<usize>() == head_dim;
        let expected = format_args!("even numbers that add up to {head_dim}");
        require(fill, "axes_dims_rope", format_args!("{axes:?}"), expected)
    }
}
