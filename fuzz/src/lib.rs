//! What the attention targets share: drawing sizes and strided tensors, and holding a run to the reference.

use std::ops::Range;

use arbitrary::{Result, Unstructured};
use dit_kernels::reference::{Problem, Tensor};
use dit_kernels::{
    Attention, Cpu, DType, Element, Inputs, Isa, Layout, Outputs, Plan, Shape, Snapshot, View, ViewMut,
};

/// The most elements that a drawn tensor occupies. A layout that needs more must be refused.
const ROOM: usize = 1 << 19;

/// Mostly up to `usual`, and now and then a size past every limit.
pub fn size(input: &mut Unstructured, usual: usize) -> Result<usize> {
    const HUGE: [usize; 6] = [(1 << 26) + 1, 1 << 31, 1 << 32, 1 << 62, 1 << 63, usize::MAX];
    if input.arbitrary::<u8>()? == u8::MAX {
        input.choose(&HUGE).copied()
    } else {
        input.int_in_range(0..=usual)
    }
}

/// `usual`, but now and then any size.
pub fn mostly(input: &mut Unstructured, usual: usize) -> Result<usize> {
    if input.arbitrary::<u8>()? >= 250 { size(input, 300) } else { Ok(usual) }
}

pub fn cpu(input: &mut Unstructured) -> Result<Cpu> {
    Ok(Cpu::new().with_isa(*input.choose(&Isa::available())?).unwrap())
}

/// A tensor in memory that is no longer than it must be, so that the sanitizer sees any access past it.
pub struct Stored<T> {
    pub values: Vec<T>,
    pub layout: Layout,
}

impl<T: Clone> Stored<T> {
    /// With any strides at all, which may broadcast, overlap or overflow.
    pub fn draw(input: &mut Unstructured, shape: [usize; 4], value: impl FnMut() -> T) -> Result<Self> {
        let layout = match input.int_in_range(0..=7)? {
            0..=2 => Layout::bhsd(shape),
            3..=4 => Layout::bshd(shape),
            5..=6 => {
                let padded = [shape[0], shape[1], shape[2].saturating_add(1), shape[3].saturating_add(3)];
                Layout::strided(shape, Layout::bshd(padded).strides())
            }
            _ => Layout::strided(shape, [size(input, 40_000)?, size(input, 10_000)?, size(input, 300)?]),
        };
        let len = layout.span().ok().filter(|&span| span <= ROOM).unwrap_or(1);
        Ok(Self { values: std::iter::repeat_with(value).take(len).collect(), layout })
    }
}

/// The tensors of one call. The output starts as NaN.
pub struct Tensors<T> {
    pub qkv: [Stored<T>; 3],
    pub o: Stored<T>,
    pub lse: Stored<f32>,
    pub key_bias: Option<Stored<f32>>,
}

impl<T: Element> Tensors<T> {
    pub fn draw(input: &mut Unstructured, shape: Shape) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(input.arbitrary::<u8>()?.into());
        let amplitude = *input.choose(&[2.0, 4.0, 0.1, 0.0])?;
        let mut noise = |shape| Stored::draw(input, shape, || T::from_f32(amplitude * (rng.f32() - 0.5)));
        let qkv = [noise(shape.query_shape())?, noise(shape.key_shape())?, noise(shape.key_shape())?];
        let o = Stored::draw(input, shape.query_shape(), || T::from_f32(f32::NAN))?;
        Ok(Self { qkv, o, lse: Stored::draw(input, shape.lse_shape(), || f32::NAN)?, key_bias: None })
    }

    /// Adds a bias, with padding in every way of writing it.
    pub fn draw_key_bias(&mut self, input: &mut Unstructured) -> Result<()> {
        let [batch, _, keys, _] = self.qkv[1].layout.shape();
        let (mut rng, every) =
            (fastrand::Rng::with_seed(input.arbitrary::<u8>()?.into()), input.int_in_range(1..=9)?);
        let padding = *input.choose(&[f32::NEG_INFINITY, f32::MIN, -1e9, -1e4, -4000.0])?;
        let shape = [*input.choose(&[1, batch])?, 1, 1, mostly(input, keys)?];
        let bias = || if rng.u8(..every) == 0 { padding } else { 4.0 * rng.f32() - 3.0 };
        self.key_bias = Some(Stored::draw(input, shape, bias)?);
        Ok(())
    }

    /// Runs the plan, with the arguments that `extend` adds.
    pub fn run<'a>(
        &'a mut self,
        plan: &Plan<T, Cpu>,
        extend: impl FnOnce(Inputs<'a, T, Cpu>) -> dit_kernels::Result<Inputs<'a, T, Cpu>>,
    ) -> dit_kernels::Result<Snapshot> {
        let [q, k, v] = self.qkv.each_ref().map(|x| View::new(&x.values, x.layout));
        let mut inputs = extend(Inputs::new(q?, k?, v?))?;
        if let Some(bias) = &self.key_bias {
            inputs = inputs.key_bias(View::new(&bias.values, bias.layout)?);
        }
        let o = ViewMut::new(&mut self.o.values, self.o.layout)?;
        let outputs = Outputs::with_lse(o, ViewMut::new(&mut self.lse.values, self.lse.layout)?);
        let mut workspace = plan.workspace()?;
        plan.run(inputs, outputs, &mut workspace)?;
        workspace.routing().snapshot()
    }

    /// Panics unless the selection and the result are the reference's, and nothing else has been written.
    pub fn verify(&self, attention: &Attention, routing: &Snapshot) {
        let [queries, keys] = [0, 1].map(|side| 0..self.qkv[side].layout.shape()[2]);
        self.verify_part(attention, routing, [queries, keys]);
        let [batch, heads, ..] = self.o.layout.shape();
        self.verify_written((0..batch * heads).map(|at| routing.rows(at / heads, at % heads).len()).sum());
    }

    /// Panics unless so many rows of the output have been written, and nothing else.
    pub fn verify_written(&self, rows: usize) {
        let written = self.o.values.iter().filter(|value| !value.to_f32().is_nan()).count();
        assert_eq!(written, rows * self.o.layout.shape()[3]);
    }

    /// Holds these queries and keys to the reference, as a call of their own.
    pub fn verify_part(&self, attention: &Attention, routing: &Snapshot, [queries, keys]: [Range<usize>; 2]) {
        let [q, k, v] = &self.qkv;
        let mut problem =
            Problem::new(attention, read(q, 2, &queries), read(k, 2, &keys), read(v, 2, &keys)).unwrap();
        if let Some(bias) = &self.key_bias {
            problem = problem.with_key_bias(read(bias, 3, &keys)).unwrap();
        }
        // Plain f32 attention is sometimes exact by luck, which a search of this many cases is sure to find.
        let dtype = if T::DTYPE == DType::F32 { DType::F16 } else { T::DTYPE };
        let solution = problem.routed(routing).unwrap();
        problem
            .check_selection(routing, 1e-3)
            .and_then(|()| {
                solution.check(dtype, &read(&self.o, 2, &queries), Some(&read(&self.lse, 2, &queries)))
            })
            .unwrap_or_else(|mismatch| panic!("{mismatch} in {}: {attention:?}", T::DTYPE));
    }
}

fn read<T: Element>(tensor: &Stored<T>, axis: usize, part: &Range<usize>) -> Tensor {
    Tensor::from_view(View::new(&tensor.values, tensor.layout).unwrap().narrow(axis, part.clone()).unwrap())
}
