//! Named weights. A network is built by one function, whether they are new, being trained or loaded.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::rc::Rc;

use candle_core::{Device, Tensor};

use crate::autodiff::linear;
use crate::error::{Error, Result, require};
use crate::noise::{Purpose, Seed};

pub(crate) type Tensors = BTreeMap<String, Tensor>;

/// The weights under one prefix of their names.
#[derive(Clone)]
pub(crate) struct Params {
    tensors: Rc<RefCell<Tensors>>,
    /// With a seed, a weight is made when it is first asked for.
    seed: Option<Seed>,
    prefix: String,
}

/// How a weight starts.
#[derive(Clone, Copy)]
pub(crate) enum Start {
    Constant(f32),
    /// Normal, with a variance of one over its last axis.
    Random,
}

impl Start {
    pub const ZERO: Self = Self::Constant(0.0);
}

impl Params {
    pub fn of(tensors: Tensors) -> Self {
        Self { tensors: Rc::new(RefCell::new(tensors)), seed: None, prefix: String::new() }
    }

    pub fn fresh(seed: Seed) -> Self {
        Self { seed: Some(seed), ..Self::of(Tensors::new()) }
    }

    pub fn at(&self, name: impl Display) -> Self {
        Self { prefix: format!("{}{name}.", self.prefix), ..self.clone() }
    }

    pub fn tensors(&self) -> Tensors {
        self.tensors.borrow().clone()
    }

    /// The same weights, with no gradient.
    pub fn detached(&self) -> Self {
        let tensors = self.tensors().into_iter().map(|(name, tensor)| (name, tensor.detach()));
        Self { prefix: self.prefix.clone(), ..Self::of(tensors.collect()) }
    }

    pub fn get(&self, name: &str, shape: &[usize], start: Start) -> Result<Tensor> {
        let name = format!("{}{name}", self.prefix);
        let mut tensors = self.tensors.borrow_mut();
        if let Some(tensor) = tensors.get(&name) {
            let what = format!("the shape of the part's {name}");
            let found = tensor.dims();
            require(found == shape, &what, format_args!("{found:?}"), format_args!("{shape:?}"))?;
            return Ok(tensor.clone());
        }
        let seed = self
            .seed
            .ok_or_else(|| Error::invalid(format_args!("the part's {name}"), "missing", "a weight"))?;
        let tensor = match start {
            Start::Constant(value) => Tensor::full(value, shape, &Device::Cpu)?.contiguous()?,
            Start::Random => {
                let normal = seed.normal(Purpose::Weights, tensors.len(), shape, &Device::Cpu)?;
                (normal / (shape[shape.len() - 1] as f64).sqrt())?
            }
        };
        tensors.insert(name, tensor.clone());
        Ok(tensor)
    }

    pub fn dense(&self, name: impl Display, [inputs, outputs]: [usize; 2], start: Start) -> Result<Dense> {
        let layer = self.at(name);
        Ok(Dense {
            weight: layer.get("weight", &[outputs, inputs], start)?,
            bias: layer.get("bias", &[outputs], Start::ZERO)?,
        })
    }

    /// The same weights with noise on them, so that no layer of an untrained network is zero.
    #[cfg(test)]
    pub fn shaken(&self) -> Self {
        let shake = |(seed, (name, tensor)): (u64, (String, Tensor))| {
            let noise = (super::testing::normal(seed, tensor.dims()) * 0.05).unwrap();
            (name, (tensor + noise).unwrap())
        };
        Self::of((0..).zip(self.tensors()).map(shake).collect())
    }
}

/// A linear layer that can be trained.
#[derive(Clone)]
pub(crate) struct Dense {
    pub weight: Tensor,
    pub bias: Tensor,
}

impl Dense {
    pub fn forward(&self, x: &Tensor) -> Result<Tensor> {
        Ok(linear(x, &self.weight, Some(&self.bias))?)
    }
}
