//! Every method again, in plain f64, and the tolerance that the kernels are held to.
//!
//! Nothing here shares arithmetic with a kernel, and nothing here is fast. Use it to test an integration:
//!
//! ```
//! use dit_kernels::reference::{Problem, Tensor};
//! use dit_kernels::{Attention, Cpu, DType, Inputs, Layout, Shape, View, ViewMut};
//!
//! let shape = [1, 2, 100, 64];
//! let x: Vec<f32> = (0..2 * 100 * 64).map(|i| (i as f32).sin()).collect();
//! let (x, mut o) = (View::new(&x, Layout::bhsd(shape))?, vec![0.0; 2 * 100 * 64]);
//! let attention = Attention::new(Shape::new(shape));
//! let plan = attention.plan(&Cpu::new())?;
//! let mut o = ViewMut::new(&mut o, Layout::bhsd(shape))?;
//! plan.run(Inputs::new(x, x, x), o.reborrow(), &mut plan.workspace()?)?;
//!
//! let x = Tensor::from_view(x);
//! let problem = Problem::new(&attention, x.clone(), x.clone(), x)?;
//! problem.dense().check(DType::F32, &Tensor::from_view(o.as_view()), None)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod auto;
mod bytes;
mod patterns;
mod problem;
mod row;
mod rows;
mod scores;
mod solution;
mod tail;
mod tensor;
mod tilt;
mod twins;

pub use problem::Problem;
pub use rows::RowHistory;
pub use solution::{Mismatch, Solution};
pub use tensor::Tensor;
