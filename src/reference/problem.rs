//! The inputs of a reference computation; dense and masked attention.

use std::sync::Arc;

use super::row::{Arithmetic, Term, attend};
use super::solution::{RowFn, Solution};
use super::tensor::Tensor;
use crate::element::DType;
use crate::error::{Error, Result};
use crate::key_bias::PADDING_DEPTH;
use crate::methods::method::Precision;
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
    key_bias: Option<Tensor>,
    /// For each batch item, among the keys that nothing but their bias could make padding.
    largest_biases: Vec<f64>,
}

pub(super) fn expect_shape(tensor: &'static str, found: &Tensor, expected: [usize; 4]) -> Result<()> {
    if found.shape == expected {
        return Ok(());
    }
    Err(Error::Shape { tensor, found: found.shape, expected: format!("{expected:?}") })
}

impl Problem {
    /// Refuses what planning would refuse. Each segment of packed sequences is a problem of its own.
    pub fn new(attention: &Attention, q: Tensor, k: Tensor, v: Tensor) -> Result<Self> {
        let Spec { settings, scale, .. } = Spec::new(attention.settings.clone(), DType::F32)?;
        if settings.packed {
            return Err(Error::incompatible("the reference takes packed sequences one segment at a time"));
        }
        expect_shape("q", &q, settings.shape.query_shape())?;
        expect_shape("k", &k, settings.shape.key_shape())?;
        expect_shape("v", &v, settings.shape.key_shape())?;
        let (scale, largest_biases) = (scale.into(), vec![0.0; settings.shape.batch]);
        Ok(Self {
            settings,
            scale,
            q,
            k,
            v,
            patch_text: None,
            key_mask: None,
            key_bias: None,
            largest_biases,
        })
    }

    /// With the tensors of [`Inputs::patch_text`](crate::Inputs::patch_text).
    pub fn with_patch_text(self, q: Tensor, k: Tensor) -> Self {
        Self { patch_text: Some([q, k]), ..self }
    }

    /// With the mask of [`Inputs::key_mask`](crate::Inputs::key_mask).
    pub fn with_key_mask(self, mask: Tensor) -> Result<Self> {
        self.expect_per_key("the key mask", &mask)?;
        Ok(Self { key_mask: Some(mask), ..self }.with_largest_biases())
    }

    /// With the bias of [`Inputs::key_bias`](crate::Inputs::key_bias).
    pub fn with_key_bias(self, bias: Tensor) -> Result<Self> {
        self.expect_per_key("the key bias", &bias)?;
        Ok(Self { key_bias: Some(bias), ..self }.with_largest_biases())
    }

    fn expect_per_key(&self, name: &'static str, tensor: &Tensor) -> Result<()> {
        let [batch, _, keys, _] = self.k.shape;
        expect_shape(name, tensor, [if tensor.shape[0] == 1 { 1 } else { batch }, 1, 1, keys])
    }

    fn with_largest_biases(self) -> Self {
        let largest = |batch| {
            let biases = (0..self.key_length(batch)).map(|key| self.given_bias(batch, key));
            biases.filter(|&bias| bias > f64::NEG_INFINITY).reduce(f64::max).unwrap_or(0.0)
        };
        Self { largest_biases: (0..self.k.shape[0]).map(largest).collect(), ..self }
    }

    /// Rows are computed without the bias that all keys share, which even f64 could not add to a logit.
    pub(super) fn solution<'a>(
        &'a self,
        precision: Precision,
        rows_of: impl Fn(Arithmetic, usize, usize) -> RowFn<'a> + Sync + 'a,
    ) -> Solution<'a> {
        Solution::new(self.q.shape, precision, move |arithmetic, batch, head| {
            let row = rows_of(arithmetic, batch, head);
            Box::new(move |query, output| row(query, output).map(|lse| lse + self.largest_biases[batch]))
        })
    }

    /// Every query against every key that is neither padding nor in a later run, whatever the method.
    pub fn dense(&self) -> Solution<'_> {
        let lead = self.k.shape[2] as i128 - self.q.shape[2] as i128;
        self.masked(move |_, _, query, key| {
            self.settings
                .block_causal
                .is_none_or(|run| (key / run) as i128 <= (query as i128 + lead).div_euclid(run as i128))
        })
    }

    /// Softmax over the keys that are not padding and for which `allowed(batch, head, query, key)` holds.
    pub fn masked<'a>(
        &'a self,
        allowed: impl Fn(usize, usize, usize, usize) -> bool + Send + Sync + 'a,
    ) -> Solution<'a> {
        let allowed = Arc::new(allowed);
        self.solution(self.settings.method.precision, move |arithmetic, batch, head| {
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

    /// −∞ for a key that the mask hides.
    fn given_bias(&self, batch: usize, key: usize) -> f64 {
        let entry =
            |tensor: &Option<Tensor>| tensor.as_ref().map(|it| it.row(batch % it.shape[0], 0, 0)[key]);
        if entry(&self.key_mask) == Some(0.0) {
            f64::NEG_INFINITY
        } else {
            entry(&self.key_bias).unwrap_or(0.0)
        }
    }

    /// Less the largest, and −∞ for padding.
    fn bias(&self, batch: usize, key: usize) -> f64 {
        let bias = self.given_bias(batch, key) - self.largest_biases[batch];
        if bias <= -f64::from(PADDING_DEPTH) { f64::NEG_INFINITY } else { bias }
    }

    pub(super) fn is_masked(&self, batch: usize, key: usize) -> bool {
        self.bias(batch, key) == f64::NEG_INFINITY
    }

    pub(super) fn kv_head(&self, head: usize) -> usize {
        head * self.k.shape[1] / self.q.shape[1]
    }

    /// One key and value, as a query head sees them.
    pub(super) fn term(&self, batch: usize, head: usize, key: usize) -> Term<'_> {
        let (kv_head, bias) = (self.kv_head(head), self.bias(batch, key));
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
