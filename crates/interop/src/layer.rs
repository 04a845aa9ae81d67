//! A layer's description in plain values, as another language gives it.

use dit_kernels::{Attention, Grid, Method, MethodOptions, Order, Shape};

use crate::error::{Error, Result};
use crate::masking::Segments;
use crate::tensor::{Tensor, attention_shape};

/// Everything about a call that its tensors do not say. [`Attention`] explains the fields.
#[derive(Debug, Clone, Default)]
pub struct Layer {
    /// One of [`Method::PRESETS`].
    pub method: String,
    /// Changes to that preset.
    pub options: MethodOptions,
    /// The caller's order of the tokens that are not text.
    pub permutation: Option<Vec<u32>>,
    /// Whether the call chooses rows, which any method may.
    pub chosen_rows: bool,
    /// The factor on the logits.
    pub scale: Option<f32>,
    /// Frames, height and width.
    pub grid: Option<[usize; 3]>,
    /// The text tokens before and after the grid.
    pub text: [usize; 2],
    /// The keys of each batch item.
    pub key_lengths: Option<Vec<usize>>,
}

impl Layer {
    /// The method for heads of `head_dim` channels.
    pub fn method(&self, head_dim: usize) -> Result<Method> {
        let mut method = Method::preset(&self.method, head_dim, &self.options)?;
        method.chosen_rows |= self.chosen_rows;
        match (&self.permutation, &self.options.order) {
            (Some(_), Some(_)) => Err(Error::value("got both an order and a permutation, expected one")),
            (Some(permutation), None) => Ok(method.with_order(Order::Permutation(permutation[..].into()))),
            (None, _) => Ok(method),
        }
    }

    /// The description of attention from these queries to these keys.
    pub fn attention(&self, q: &Tensor, k: &Tensor) -> Result<Attention> {
        self.of_shape(attention_shape(q, k)?)
    }

    /// The description of attention within each of these segments.
    pub fn packed_attention(&self, segments: &Segments) -> Result<Attention> {
        self.of_shape(segments.shape()).map(Attention::packed)
    }

    fn of_shape(&self, shape: Shape) -> Result<Attention> {
        let [before, after] = self.text;
        let mut attention = Attention::new(shape).method(self.method(shape.head_dim)?).text(before, after);
        if let Some(scale) = self.scale {
            attention = attention.scale(scale);
        }
        if let Some([frames, height, width]) = self.grid {
            attention = attention.grid(Grid::new(frames, height, width));
        }
        if let Some(lengths) = &self.key_lengths {
            attention = attention.key_lengths(lengths);
        }
        Ok(attention)
    }
}
