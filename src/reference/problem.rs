//! The inputs of a reference computation; dense and masked attention.

use std::sync::Arc;

use super::row::{Term, attend};
use super::solution::Solution;
use super::tensor::Tensor;
use crate::element::DType;
use crate::error::{Error, Result};
use crate::plan::Attention;
use crate::spec::{Settings, Spec};

/// An attention layer with its inputs.
#[derive(Debug, Clone)]
pub struct Problem {
    pub(super) settings: Settings,
    pub(super) scale: f64,
    pub(super) q: Tensor,
    pub(super) k: Tensor,
    pub(super) v: Tensor,
    pub(super) patch_text: Option<[Tensor; 2]>,
    key_mask: Option<Tensor>,
}

pub(super) fn expect_shape(tensor: &'static str, found: &Tensor, expected: [usize; 4]) -> Result<()> {
    if found.shape == expected {
        return Ok(());
    }
    Err(Error::Shape { tensor, found: found.shape, expected: format!("{expected:?}") })
}

impl Problem {
    /// Refuses what planning would refuse.
    pub fn new(attention: &Attention, q: Tensor, k: Tensor, v: Tensor) -> Result<Self> {
        let Spec { settings, scale, .. } = Spec::new(attention.settings.clone(), DType::F32)?;
        expect_shape("q", &q, settings.shape.query_shape())?;
        expect_shape("k", &k, settings.shape.key_shape())?;
        expect_shape("v", &v, settings.shape.key_shape())?;
        Ok(Self { settings, scale: scale.into(), q, k, v, patch_text: None, key_mask: None })
    }

    /// With the tensors of [`Inputs::patch_text`](crate::Inputs::patch_text).
    pub fn with_patch_text(self, q: Tensor, k: Tensor) -> Self {
        Self { patch_text: Some([q, k]), ..self }
    }

    /// With the mask of [`Inputs::key_mask`](crate::Inputs::key_mask).
    pub fn with_key_mask(self, mask: Tensor) -> Result<Self> {
        let [batch, _, keys, _] = self.k.shape;
        expect_shape("the key mask", &mask, [if mask.shape[0] == 1 { 1 } else { batch }, 1, 1, keys])?;
        Ok(Self { key_mask: Some(mask), ..self })
    }

    /// Every query against every key that is not padding, whatever the method.
    pub fn dense(&self) -> Solution<'_> {
        self.masked(|_, _, _, _| true)
    }

    /// Softmax over the keys that are not padding and for which `allowed(batch, head, query, key)` holds.
    pub fn masked<'a>(
        &'a self,
        allowed: impl Fn(usize, usize, usize, usize) -> bool + Send + Sync + 'a,
    ) -> Solution<'a> {
        let allowed = Arc::new(allowed);
        Solution::new(self.q.shape, self.settings.method.precision, move |arithmetic, batch, head| {
            let allowed = allowed.clone();
            Box::new(move |query, output| {
                let keys = (0..self.key_length(batch)).filter(|&key| allowed(batch, head, query, key));
                let terms: Vec<Term> = keys.map(|key| self.term(batch, head, key)).collect();
                Some(attend(arithmetic, self.q.row(batch, head, query), self.scale, &terms, None, output))
            })
        })
    }

    pub(super) fn key_length(&self, batch: usize) -> usize {
        self.settings.key_lengths.as_ref().map_or(self.k.shape[2], |lengths| lengths[batch])
    }

    pub(super) fn is_masked(&self, batch: usize, key: usize) -> bool {
        self.key_mask.as_ref().is_some_and(|mask| mask.row(batch % mask.shape[0], 0, 0)[key] == 0.0)
    }

    pub(super) fn kv_head(&self, head: usize) -> usize {
        head * self.k.shape[1] / self.q.shape[1]
    }

    /// One key and value, as a query head sees them.
    pub(super) fn term(&self, batch: usize, head: usize, key: usize) -> Term<'_> {
        let kv_head = self.kv_head(head);
        let bias = if self.is_masked(batch, key) { f64::NEG_INFINITY } else { 0.0 };
        Term { key: self.k.row(batch, kv_head, key), value: self.v.row(batch, kv_head, key), bias }
    }

    /// A token's place among the text of a sequence of `tokens`, if it is text.
    pub(super) fn text_index(&self, token: usize, tokens: usize) -> Option<usize> {
        let text = self.settings.text;
        if token < text.before {
            Some(token)
        } else {
            (token + text.after).checked_sub(tokens).map(|i| text.before + i)
        }
    }
}
