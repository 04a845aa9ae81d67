//! Kernels that make diffusion transformers fast: block-sparse attention and lossless weight decoding, on CUDA
//! and on the CPU. This crate holds what an engine links, and knows no tensor framework and no file format.
//!
//! Describe a layer with [`Attention`], make a [`Plan`] for a [`Device`] once, and run it on [`View`]s of your own
//! memory at every step:
//!
//! ```
//! use dit_kernels::{Attention, Cpu, Inputs, Layout, Method, Shape, View, ViewMut};
//!
//! let shape = [1, 2, 512, 64];
//! let plan = Attention::new(Shape::new(shape)).method(Method::auto(0.02)).plan(&Cpu::new())?;
//! let mut workspace = plan.workspace()?;
//!
//! let (x, mut o) = (vec![0.5f32; 2 * 512 * 64], vec![0.0; 2 * 512 * 64]);
//! let x = View::new(&x, Layout::bhsd(shape))?;
//! plan.run(Inputs::new(x, x, x), ViewMut::new(&mut o, Layout::bhsd(shape))?, &mut workspace)?;
//! assert!((o[0] - 0.5).abs() < 1e-6);
//! # Ok::<(), dit_kernels::Error>(())
//! ```
//!
//! A [`Method`] is an [`Order`], a [`Selection`], a [`Tail`] and a [`Precision`]. [`Search`] compares them on your
//! inputs, and [`mod@reference`] checks an integration.
//!
//! An output cannot also be an input:
//!
//! ```compile_fail,E0502
//! # use dit_kernels::*;
//! fn in_place(plan: &Plan<f32, Cpu>, data: &mut [f32], layout: Layout) -> Result<()> {
//!     let x = View::new(data, layout)?;
//!     plan.run(Inputs::new(x, x, x), ViewMut::new(data, layout)?, &mut plan.workspace()?)
//! }
//! ```
//!
//! Nor can host memory reach a plan for another device:
//!
//! ```compile_fail,E0308
//! # use dit_kernels::*;
//! fn mixed<D: Device>(plan: &Plan<f16, D>, x: View<f16, Cpu>, o: ViewMut<f16, D>) -> Result<()> {
//!     plan.run(Inputs::new(x, x, x), o, &mut plan.workspace()?)
//! }
//! ```

mod allocator;
mod backend;
mod call;
mod carving;
mod causal;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
mod device;
pub mod ecf8;
mod element;
mod error;
mod faults;
mod groups;
mod key_bias;
mod layout;
mod memory;
mod merge;
mod methods;
mod plan;
pub mod reference;
mod routing;
mod row_picker;
mod search;
mod segments;
mod shape;
mod snapshot;
mod spec;
mod summary;
mod view;
mod workspace;

pub use allocator::{Allocation, Allocator};
pub use call::{Inputs, Outputs};
pub use cpu::{Cpu, Isa};
#[cfg(feature = "cuda")]
pub use cuda::{Cuda, Lent, LentMut, Loop};
#[cfg(feature = "cuda")]
pub use cudarc;
pub use device::Device;
pub use element::{DType, Dynamic, Element, RowIndex, Scalar};
pub use error::{Error, Result};
pub use half::{bf16, f16};
pub use layout::Layout;
pub use memory::Buffer;
pub use merge::merge;
pub use methods::frames::ReferenceFrames;
pub use methods::method::{Budget, Method, Order, Precision, Score, Selection, Tail};
pub use methods::preset::MethodOptions;
pub use methods::prism::{Bands, Prism, Rope};
pub use methods::rows::RowPolicy;
pub use methods::schedule::{MaskSchedule, MaskStep};
pub use methods::windows::Windows;
pub use plan::{Attention, Plan};
pub use routing::Routing;
pub use row_picker::RowPicker;
pub use search::{Candidate, Search, Trial};
pub use shape::{Grid, Shape};
pub use snapshot::Snapshot;
pub use view::{View, ViewMut};
pub use workspace::Workspace;
