//! The staged interface that every transformer offers.

use candle_core::Tensor;

use super::prompt::Prompt;
use super::rotary::Rotary;
use crate::error::{Result, require};
use crate::process::Convention;

/// The sizes of a transformer that its callers need.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Geometry {
    /// The number of blocks.
    pub blocks: usize,
    /// The channels of a latent.
    pub channels: usize,
    /// The side of the square of latent pixels that makes one token.
    pub patch: usize,
    /// The rows and columns of tokens that it was trained on.
    pub native_grid: [usize; 2],
    /// Its position encoding.
    pub rotary: Rotary,
}

impl Geometry {
    /// Takes the fields in their order.
    pub fn new(
        blocks: usize,
        channels: usize,
        patch: usize,
        native_grid: [usize; 2],
        rotary: Rotary,
    ) -> Self {
        Self { blocks, channels, patch, native_grid, rotary }
    }

    /// The rows and columns of tokens in latents of this shape.
    pub fn grid(&self, latents: &[usize]) -> Result<[usize; 2]> {
        let channels = self.channels;
        let patch = self.patch;
        let fits = |side: &usize| *side > 0 && side.is_multiple_of(patch);
        let valid = latents.len() == 4 && latents[1] == channels && latents[2..].iter().all(fits);
        let expected =
            format_args!("[batch, {channels}, height, width] with sides that are multiples of {patch}");
        require(valid, "the shape of the latents", format_args!("{latents:?}"), expected)?;
        Ok([latents[2] / patch, latents[3] / patch])
    }
}

/// What every stage of one evaluation shares. Tensors have one row for each row of the batch.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Context {
    /// The activated embedding of the time and the prompt, from which blocks take their scales and gates.
    pub modulation: Tensor,
    /// The prompt.
    pub prompt: Prompt,
    /// The rows and columns of image tokens.
    pub grid: [usize; 2],
}

impl Context {
    /// Takes the fields in their order.
    pub fn new(modulation: Tensor, prompt: Prompt, grid: [usize; 2]) -> Self {
        Self { modulation, prompt, grid }
    }
}

/// A linear layer of self-attention.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Projection {
    /// The projection to the queries.
    Query,
    /// The projection to the keys.
    Key,
    /// The projection to the values.
    Value,
    /// The projection that follows attention.
    Output,
}

/// The attention that the caller gives a block. It applies the rotary positions itself, so a block passes
/// queries and keys before rotation.
///
/// Inputs are `[batch, tokens, heads, head_dim]`, and outputs `[batch, tokens, heads · head_dim]`.
#[doc(alias = "AttnProcessor")]
pub trait Attend {
    /// Self-attention among the hidden tokens: the image's in row-major order, after any of text.
    fn among_tokens(&mut self, q: &Tensor, k: &Tensor, v: &Tensor) -> Result<Tensor>;

    /// Cross-attention from the hidden tokens to a caption, whose keys have no position. Always exact.
    fn to_caption(&mut self, q: &Tensor, k: &Tensor, v: &Tensor, lengths: &[usize]) -> Result<Tensor>;

    /// Amends the `output` of a projection of `input`, as a LoRA does. Only Next-DiT's blocks call it.
    fn adapt(&self, _projection: Projection, _input: &Tensor, output: Tensor) -> Result<Tensor> {
        Ok(output)
    }
}

/// A diffusion transformer: `head(blocks(embed(x)))`, with hidden states of `[batch, tokens, width]`.
pub trait Transformer {
    /// What the model's time means, and what it predicts.
    fn convention(&self) -> Convention;

    /// The model's sizes.
    fn geometry(&self) -> &Geometry;

    /// Embeds a prompt and a time for each row.
    fn context(&self, prompt: Prompt, times: &[f64], grid: [usize; 2]) -> Result<Context>;

    /// Turns latents into hidden tokens.
    fn embed(&self, x: &Tensor, context: &Context) -> Result<Tensor>;

    /// Applies one block, whose `index` is below [`Geometry::blocks`].
    fn block(
        &self,
        index: usize,
        hidden: &Tensor,
        context: &Context,
        attention: &mut dyn Attend,
    ) -> Result<Tensor>;

    /// Turns hidden tokens into the prediction.
    fn head(&self, hidden: &Tensor, context: &Context) -> Result<Tensor>;
}
