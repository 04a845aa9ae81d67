//! FLUX's blocks. Hidden states hold the text's tokens and then the image's.

use candle_core::Tensor;

use crate::error::Result;
use crate::files::weights::Weights;
use crate::models::layers::{Linear, Norm, split_heads};
use crate::transformer::stages::{Attend, Context};

const QK_NORM_EPSILON: f32 = 1e-6;
const MLP_RATIO: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub width: usize,
    pub head_dim: usize,
}

/// The names of the query, key and value layers, and of the norms of the first two.
type ProjectionNames = [&'static str; 5];
const IMAGE_PROJECTIONS: ProjectionNames = ["to_q", "to_k", "to_v", "norm_q", "norm_k"];
const TEXT_PROJECTIONS: ProjectionNames =
    ["add_q_proj", "add_k_proj", "add_v_proj", "norm_added_q", "norm_added_k"];

struct Projections {
    layers: [Linear; 3],
    /// The norms of queries and keys, within each head.
    norms: [Norm; 2],
    head_dim: usize,
}

impl Projections {
    fn load(block: &Weights, [q, k, v, norm_q, norm_k]: ProjectionNames, sizes: Sizes) -> Result<Self> {
        let weights = block.at("attn");
        let Sizes { width, head_dim } = sizes;
        let layer = |name| Linear::load(&weights.at(name), width, width);
        let norm = |name| Norm::rms(&weights.at(name), head_dim, QK_NORM_EPSILON);
        Ok(Self {
            layers: [layer(q)?, layer(k)?, layer(v)?],
            norms: [norm(norm_q)?, norm(norm_k)?],
            head_dim,
        })
    }

    fn forward(&self, x: &Tensor) -> Result<[Tensor; 3]> {
        let heads = |index: usize| split_heads(&self.layers[index].forward(x)?, self.head_dim);
        Ok([self.norms[0].forward(&heads(0)?)?, self.norms[1].forward(&heads(1)?)?, heads(2)?])
    }
}

/// The layers that a double block has once for the text and once for the image.
struct Stream {
    modulation: Linear,
    norm: Norm,
    projections: Projections,
    attention_output: Linear,
    up: Linear,
    down: Linear,
}

impl Stream {
    fn load(
        weights: &Weights,
        suffix: &str,
        names: ProjectionNames,
        output: &str,
        sizes: Sizes,
    ) -> Result<Self> {
        let width = sizes.width;
        let mlp = weights.at(format_args!("ff{suffix}.net"));
        Ok(Self {
            modulation: Linear::load(&weights.at(format_args!("norm1{suffix}.linear")), width, 6 * width)?,
            norm: Norm::plain(weights, width)?,
            projections: Projections::load(weights, names, sizes)?,
            attention_output: Linear::load(&weights.at(output), width, width)?,
            up: Linear::load(&mlp.at("0.proj"), width, MLP_RATIO * width)?,
            down: Linear::load(&mlp.at(2), MLP_RATIO * width, width)?,
        })
    }

    /// Its queries, keys and values, and the modulation that [`Self::finish`] needs.
    fn begin(&self, hidden: &Tensor, context: &Context) -> Result<([Tensor; 3], [Tensor; 4])> {
        let [shift, scale, rest @ ..] = self.modulation.parts::<6>(&context.modulation)?;
        Ok((self.projections.forward(&self.norm.modulated(hidden, &scale, &shift)?)?, rest))
    }

    fn finish(&self, hidden: &Tensor, attended: &Tensor, modulation: &[Tensor; 4]) -> Result<Tensor> {
        let [attention_gate, shift, scale, mlp_gate] = modulation;
        let hidden = (hidden + self.attention_output.forward(attended)?.broadcast_mul(attention_gate)?)?;
        let fed =
            self.down.forward(&self.up.forward(&self.norm.modulated(&hidden, scale, shift)?)?.gelu()?)?;
        Ok((hidden + fed.broadcast_mul(mlp_gate)?)?)
    }
}

/// Text and image have their own weights, and meet in one attention.
pub(super) struct DoubleBlock {
    text: Stream,
    image: Stream,
}

impl DoubleBlock {
    pub fn load(weights: &Weights, sizes: Sizes) -> Result<Self> {
        Ok(Self {
            text: Stream::load(weights, "_context", TEXT_PROJECTIONS, "attn.to_add_out", sizes)?,
            image: Stream::load(weights, "", IMAGE_PROJECTIONS, "attn.to_out.0", sizes)?,
        })
    }

    pub fn forward(&self, hidden: &Tensor, context: &Context, attention: &mut dyn Attend) -> Result<Tensor> {
        let [text, image] = split_text(hidden, context)?;
        let (of_text, text_modulation) = self.text.begin(&text, context)?;
        let (of_image, image_modulation) = self.image.begin(&image, context)?;
        let joint = |index: usize| Tensor::cat(&[&of_text[index], &of_image[index]], 1);
        let [to_text, to_image] =
            split_text(&attention.among_tokens(&joint(0)?, &joint(1)?, &joint(2)?)?, context)?;
        let text = self.text.finish(&text, &to_text, &text_modulation)?;
        Ok(Tensor::cat(&[text, self.image.finish(&image, &to_image, &image_modulation)?], 1)?)
    }
}

/// One set of weights for all tokens, with attention and the MLP side by side.
pub(super) struct SingleBlock {
    modulation: Linear,
    norm: Norm,
    projections: Projections,
    up: Linear,
    output: Linear,
}

impl SingleBlock {
    pub fn load(weights: &Weights, sizes: Sizes) -> Result<Self> {
        let width = sizes.width;
        Ok(Self {
            modulation: Linear::load(&weights.at("norm.linear"), width, 3 * width)?,
            norm: Norm::plain(weights, width)?,
            projections: Projections::load(weights, IMAGE_PROJECTIONS, sizes)?,
            up: Linear::load(&weights.at("proj_mlp"), width, MLP_RATIO * width)?,
            output: Linear::load(&weights.at("proj_out"), (1 + MLP_RATIO) * width, width)?,
        })
    }

    pub fn forward(&self, hidden: &Tensor, context: &Context, attention: &mut dyn Attend) -> Result<Tensor> {
        let [shift, scale, gate] = self.modulation.parts(&context.modulation)?;
        let x = self.norm.modulated(hidden, &scale, &shift)?;
        let [q, k, v] = self.projections.forward(&x)?;
        let both = Tensor::cat(&[attention.among_tokens(&q, &k, &v)?, self.up.forward(&x)?.gelu()?], 2)?;
        Ok((hidden + self.output.forward(&both)?.broadcast_mul(&gate)?)?)
    }
}

/// The text's tokens and the image's.
pub(super) fn split_text(hidden: &Tensor, context: &Context) -> Result<[Tensor; 2]> {
    let text = context.prompt.tokens.dim(1)?;
    let [rows, columns] = context.grid;
    Ok([hidden.narrow(1, 0, text)?, hidden.narrow(1, text, rows * columns)?])
}
