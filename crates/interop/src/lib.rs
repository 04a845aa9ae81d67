//! What the bindings of `dit-kernels` share.
//!
//! The root crate knows a tensor's device at compile time, and leaves plans and workspaces to its caller. A tensor
//! framework knows the device at run time, and expects plain functions. An [`Engine`] bridges the two: a binding
//! describes its tensors as [`Tensor`]s, and the engine checks them, finds or makes a plan, and runs it.
//!
//! Engines link a binding or the root crate, and need not name this one.

mod attend;
mod cache;
mod engine;
mod error;
mod kept;
mod layer;
mod masking;
mod pool;
mod stream;
mod tensor;
mod weight;

pub use attend::{Call, Reuse, Rows};
pub use engine::Engine;
pub use error::{Error, ErrorKind, Result};
pub use kept::{Routing, RowPicker};
pub use layer::Layer;
pub use masking::{Masking, Segments};
pub use pool::default_threads;
pub use stream::Stream;
pub use tensor::{Place, Tensor, attention_shape, row_major};
pub use weight::{Weight, read_weight};
