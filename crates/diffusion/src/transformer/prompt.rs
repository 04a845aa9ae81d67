//! What a transformer is conditioned on.

use candle_core::Tensor;

use crate::error::{Result, require};
use crate::rows::select_rows;

/// Encoded text, or a label's learned caption: one row for each sample, or one row for all.
#[derive(Debug, Clone)]
pub struct Prompt {
    pub(crate) tokens: Tensor,
    pub(crate) lengths: Vec<usize>,
    pub(crate) pooled: Option<Tensor>,
}

impl Prompt {
    /// A prompt of `[rows, tokens, width]` features.
    pub fn new(tokens: Tensor) -> Result<Self> {
        let (rows, length, _) = tokens.dims3()?;
        require(
            tokens.elem_count() > 0,
            "the prompt's shape",
            format_args!("{:?}", tokens.dims()),
            "no empty axis",
        )?;
        Ok(Self { tokens, lengths: vec![length; rows], pooled: None })
    }

    /// Marks the tokens of each row beyond its length as padding.
    pub fn with_lengths(self, lengths: Vec<usize>) -> Result<Self> {
        let (rows, most, _) = self.tokens.dims3()?;
        let valid = lengths.len() == rows && lengths.iter().all(|length| (1..=most).contains(length));
        let expected = format_args!("{rows} lengths from 1 to {most}");
        require(valid, "the list of prompt lengths", format_args!("{lengths:?}"), expected)?;
        Ok(Self { lengths, ..self })
    }

    /// Adds a summary of each row, `[rows, width]`, as FLUX takes from CLIP.
    pub fn with_pooled(self, pooled: Tensor) -> Result<Self> {
        let rows = pooled.dims2()?.0;
        let expected = self.lengths.len();
        require(rows == expected, "the number of pooled prompts", rows, expected)?;
        Ok(Self { pooled: Some(pooled), ..self })
    }

    /// The features, `[rows, tokens, width]`.
    pub fn tokens(&self) -> &Tensor {
        &self.tokens
    }

    /// The tokens of each row that are not padding.
    pub fn lengths(&self) -> &[usize] {
        &self.lengths
    }

    /// The summary of each row, if there is one.
    pub fn pooled(&self) -> Option<&Tensor> {
        self.pooled.as_ref()
    }

    /// One row for each of `samples`.
    pub(crate) fn select(&self, samples: &[usize]) -> Result<Self> {
        let count = self.lengths.len();
        let rows: Vec<usize> = samples.iter().map(|&sample| if count == 1 { 0 } else { sample }).collect();
        require(
            rows.iter().all(|&row| row < count),
            "the number of prompts",
            count,
            "1, or one for each sample",
        )?;
        let lengths = rows.iter().map(|&row| self.lengths[row]).collect();
        let pooled = self.pooled.as_ref().map(|pooled| select_rows(pooled, &rows)).transpose()?;
        Ok(Self { tokens: select_rows(&self.tokens, &rows)?, lengths, pooled })
    }
}
