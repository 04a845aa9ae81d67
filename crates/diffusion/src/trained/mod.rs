//! The methods that need trained weights, for sampling on the CPU. [`training`](crate::training) makes those
//! weights, and a [`Part`] holds them.
//!
//! [`TokenCache`], [`Drafter`], [`TimestepLora`] and [`Extractor`] serve a frozen [`ClassModel`](crate::ClassModel).
//! [`FusedModel`], [`LatentModel`], [`PyramidModel`], [`VideoModel`] and [`Deblurrer`] are small models of their own.

pub(crate) mod accctr;
mod attention;
mod deblur;
mod edges;
pub(crate) mod efficient_vdit;
pub(crate) mod experts;
pub(crate) mod free;
pub(crate) mod frozen;
mod fusebatch;
mod fusion;
mod kind;
mod latent;
pub(crate) mod lora;
mod network;
pub(crate) mod params;
pub(crate) mod part;
mod pyramid;
pub(crate) mod small;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod token_cache;

pub use accctr::{AccCtr, Extractor, Reprojection};
pub use deblur::Deblurrer;
pub use edges::{edges, outlines};
pub use efficient_vdit::{Distillation, VideoModel};
pub use free::drafter::Drafter;
pub use free::{Free, Speculation};
pub use fusebatch::{FuseBatch, FusedModel};
pub use kind::Kind;
pub use latent::LatentModel;
pub use lora::TimestepLora;
pub use part::Part;
pub use pyramid::model::PyramidModel;
pub use pyramid::{JumpNoise, PyramidSampler};
pub use small::SHAPES;
pub use token_cache::{CachedDenoiser, Caching, Keys, TokenCache, TokenChoice};
