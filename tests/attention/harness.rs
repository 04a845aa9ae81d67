//! Building a case, running it on a device, and comparing it with the reference.

use dit_kernels::reference::{Problem, Tensor};
use dit_kernels::*;

/// A device under test, and what it can take.
pub trait TestDevice: Device {
    /// Most precise first.
    const DTYPES: &[DType];
    /// Strides are multiples of this.
    const ALIGNMENT: usize;
    /// Random cases per property.
    const CASES: u32;
    /// The largest head dimension in 8 bits.
    const INT8_DIM: usize;
    /// Enough tokens for `auto` to try sparsity under an error budget, on one head of 16 channels.
    const SPARSE_TOKENS: usize;

    /// The most precise type.
    fn dtype(&self) -> DType {
        Self::DTYPES[0]
    }

    /// A bound on rounding in that type, for values near 1.
    fn rounding(&self) -> f64 {
        if self.dtype() == DType::F32 { 1e-5 } else { 4e-3 }
    }
}

impl TestDevice for Cpu {
    const DTYPES: &[DType] = &[DType::F32, DType::F16, DType::BF16];
    const ALIGNMENT: usize = 1;
    const CASES: u32 = 60;
    const INT8_DIM: usize = 256;
    const SPARSE_TOKENS: usize = 9216;
}

#[cfg(feature = "cuda")]
impl TestDevice for Cuda {
    const DTYPES: &[DType] = &[DType::F16, DType::BF16];
    const ALIGNMENT: usize = 8;
    const CASES: u32 = 24;
    const INT8_DIM: usize = 128;
    const SPARSE_TOKENS: usize = 2304;
}

pub fn cpus() -> impl Iterator<Item = Cpu> {
    Isa::available().into_iter().map(|isa| Cpu::new().with_isa(isa).unwrap())
}

/// A real GPU if there is one, and otherwise the simulator.
#[cfg(feature = "cuda")]
pub fn gpu() -> Cuda {
    ptx_sim::gpu_or_simulator();
    // The simulator sees an overrun only where an allocation ends. The tests of workspaces use blocks.
    Cuda::new(0).unwrap().with_separate_buffers()
}

/// Makes `name::cpu` and `name::cuda` tests of each function `name(device: &impl TestDevice)`.
macro_rules! on_every_device {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn cpu() {
                $crate::harness::cpus().for_each(|cpu| super::$name(&cpu));
            }

            #[cfg(feature = "cuda")]
            #[test]
            fn cuda() {
                super::$name(&$crate::harness::gpu());
            }
        }
    )*};
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }

    /// Bell-shaped, with unit variance.
    pub fn normal(&mut self) -> f64 {
        (0..3).map(|_| self.below(1 << 24) as f64 / f64::from(1 << 23) - 1.0).sum()
    }

    pub fn tensor(&mut self, shape: [usize; 4]) -> Tensor {
        Tensor::from_fn(shape, |_| self.normal())
    }

    /// Noise about a centre that changes every `run` tokens, so that blocks differ in score.
    pub fn clustered(&mut self, shape: [usize; 4], run: usize, noise: f64) -> Tensor {
        let centres = self.tensor([shape[0], shape[1], shape[2].div_ceil(run), shape[3]]);
        Tensor::from_fn(shape, |[b, h, t, c]| centres.row(b, h, t / run)[c] + noise * self.normal())
    }

    pub fn permutation(&mut self, len: usize) -> Vec<u32> {
        let mut order: Vec<u32> = (0..len as u32).collect();
        (1..len).for_each(|place| order.swap(place, self.below(place + 1)));
        order
    }
}

pub fn map(tensor: &Tensor, mut change: impl FnMut([usize; 4], f64) -> f64) -> Tensor {
    Tensor::from_fn(tensor.shape(), |[b, h, t, c]| change([b, h, t, c], tensor.row(b, h, t)[c]))
}

/// The listed tokens of every head.
pub fn gather(tensor: &Tensor, tokens: &[usize]) -> Tensor {
    let [batch, heads, _, dim] = tensor.shape();
    Tensor::from_fn([batch, heads, tokens.len(), dim], |[b, h, t, c]| tensor.row(b, h, tokens[t])[c])
}

/// The largest difference, which is NaN if any is.
pub fn distance(a: &Tensor, b: &Tensor) -> f64 {
    assert_eq!(a.shape(), b.shape());
    let differences =
        a.values().iter().zip(b.values()).map(|(a, b)| if a == b { 0.0 } else { (a - b).abs() });
    differences.max_by(f64::total_cmp).unwrap_or(0.0)
}

#[track_caller]
pub fn assert_close(a: &Tensor, b: &Tensor, bound: f64) {
    let distance = distance(a, b);
    assert!(distance <= bound, "off by {distance}, more than {bound}");
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, words: &[&str]) {
    let Err(error) = outcome else { panic!("accepted what should be refused with {words:?}") };
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error:?} does not say {words:?}");
}

/// How a tensor lies in memory: its axes from outermost to innermost, and the gap after each.
#[derive(Debug, Clone, Copy)]
pub struct Storage {
    pub axes: [usize; 3],
    pub gaps: [usize; 3],
}

impl Storage {
    pub const CONTIGUOUS: Self = Self { axes: [0, 1, 2], gaps: [0; 3] };

    fn layout(self, shape: [usize; 4], alignment: usize) -> Layout {
        let (mut strides, mut extent) = ([0; 3], shape[3]);
        for (axis, gap) in self.axes.into_iter().zip(self.gaps).rev() {
            strides[axis] = extent + gap * alignment;
            extent = strides[axis] * shape[axis];
        }
        Layout::strided(shape, strides)
    }
}

/// A tensor on a device, with NaN in its gaps.
pub struct Placed<T, D: Device> {
    pub buffer: Buffer<T, D>,
    pub layout: Layout,
}

impl<T: Element, D: TestDevice> Placed<T, D> {
    pub fn new(device: &D, tensor: &Tensor, storage: Storage) -> Self {
        let layout = storage.layout(tensor.shape(), D::ALIGNMENT);
        let (mut values, [batch, head, token]) =
            (vec![T::from_f32(f32::NAN); layout.span().unwrap()], layout.strides());
        map(tensor, |[b, h, t, c], value| {
            values[b * batch + h * head + t * token + c] = T::from_f32(value as f32);
            value
        });
        Self { buffer: Buffer::from_slice(device, &values).unwrap(), layout }
    }

    pub fn view(&self) -> View<'_, T, D> {
        self.buffer.view(self.layout).unwrap()
    }

    pub fn view_mut(&mut self) -> ViewMut<'_, T, D> {
        self.buffer.view_mut(self.layout).unwrap()
    }

    /// Also checks that nothing was written into the gaps.
    pub fn read(&self) -> Tensor {
        let values = self.buffer.to_vec().unwrap();
        let tensor = Tensor::from_view(View::new(&values, self.layout).unwrap());
        let written = values.iter().filter(|value| !value.to_f32().is_nan()).count();
        assert_eq!(
            written,
            tensor.values().iter().filter(|value| !value.is_nan()).count(),
            "a gap was written"
        );
        tensor
    }
}

/// The limits of packed sequences on a device.
pub struct Limits<D: Device>(Buffer<i32, D>);

impl<D: Device> Limits<D> {
    pub fn new(device: &D, limits: &[i32]) -> Self {
        Self(Buffer::from_slice(device, limits).unwrap())
    }

    pub fn view(&self) -> View<'_, i32, D> {
        self.0.view(Layout::bhsd([1, 1, 1, self.0.len()])).unwrap()
    }
}

/// Everything that one call takes.
#[derive(Clone)]
pub struct Case {
    pub attention: Attention,
    pub dtype: DType,
    pub q: Tensor,
    pub k: Tensor,
    pub v: Tensor,
    /// What the output holds beforehand: NaN unless given.
    pub cache: Option<Tensor>,
    pub mask: Option<Tensor>,
    pub key_mask: Option<Tensor>,
    /// The device receives it in f32.
    pub key_bias: Option<Tensor>,
    /// Of the queries and of the keys, for a packed plan.
    pub limits: Option<[Vec<i32>; 2]>,
    /// In place of that of any method that the case is given.
    pub precision: Option<Precision>,
    pub rows: Option<Tensor>,
    pub jitter: Option<[usize; 2]>,
    pub patch_text: Option<[Tensor; 2]>,
    /// Of q, k, v, the output and the log-sum-exp.
    pub storage: [Storage; 5],
}

pub struct Outcome {
    pub o: Tensor,
    pub lse: Tensor,
    pub routing: Snapshot,
}

impl Outcome {
    pub fn mask(&self) -> Vec<u8> {
        self.routing.block_mask().unwrap()
    }
}

impl Case {
    /// Dense attention on seeded inputs.
    pub fn new(shape: Shape, dtype: DType, seed: u64) -> Self {
        let mut random = Random(seed);
        let (q, k) =
            (random.clustered(shape.query_shape(), 24, 0.7), random.clustered(shape.key_shape(), 24, 0.7));
        Self::of(dtype, q, k, random.tensor(shape.key_shape()))
    }

    /// Dense attention on the given inputs.
    pub fn of(dtype: DType, q: Tensor, k: Tensor, v: Tensor) -> Self {
        let attention =
            Attention::new(Shape::new(q.shape()).with_kv_heads(k.shape()[1]).with_keys(k.shape()[2]));
        let storage = [Storage::CONTIGUOUS; 5];
        Self {
            attention,
            dtype,
            q,
            k,
            v,
            cache: None,
            mask: None,
            key_mask: None,
            key_bias: None,
            limits: None,
            precision: None,
            rows: None,
            jitter: None,
            patch_text: None,
            storage,
        }
    }

    pub fn with(&self, change: impl FnOnce(Attention) -> Attention) -> Self {
        Self { attention: change(self.attention.clone()), ..self.clone() }
    }

    pub fn method(&self, method: Method) -> Self {
        let precision = self.precision.unwrap_or(method.precision);
        self.with(|attention| attention.method(method.with_precision(precision)))
    }

    /// Under `method` and one mask for all heads, from `keeps(query block, key block)`.
    pub fn masked(&self, method: Method, keeps: impl Fn(usize, usize) -> bool) -> Self {
        let [rows, columns] = [&self.q, &self.k].map(|tensor| tensor.shape()[2].div_ceil(method.block));
        let mask = Tensor::from_fn([1, 1, rows, columns], |[_, _, row, column]| keeps(row, column).into());
        Self { mask: Some(mask), ..self.method(method) }
    }

    /// With one list of rows for all heads.
    pub fn listing(&self, rows: &[i64]) -> Self {
        Self {
            rows: Some(Tensor::from_fn([1, 1, 1, rows.len()], |index| rows[index[3]] as f64)),
            ..self.clone()
        }
    }

    /// A tensor as the device receives it.
    pub fn rounded(&self, tensor: &Tensor) -> Tensor {
        map(tensor, |_, value| match self.dtype {
            DType::F16 => f16::from_f32(value as f32).into(),
            DType::BF16 => bf16::from_f32(value as f32).into(),
            _ => f64::from(value as f32),
        })
    }

    pub fn problem(&self) -> Problem {
        let [q, k, v] = [&self.q, &self.k, &self.v].map(|tensor| self.rounded(tensor));
        let mut problem = Problem::new(&self.attention, q, k, v).unwrap();
        if let Some(mask) = &self.key_mask {
            problem = problem.with_key_mask(mask.clone()).unwrap();
        }
        if let Some(bias) = &self.key_bias {
            problem = problem.with_key_bias(map(bias, |_, bias| f64::from(bias as f32))).unwrap();
        }
        match &self.patch_text {
            Some([q, k]) => problem.with_patch_text(self.rounded(q), self.rounded(k)),
            None => problem,
        }
    }

    pub fn try_run<D: TestDevice>(&self, device: &D) -> Result<Outcome> {
        match self.dtype {
            DType::F16 => self.run_as::<f16, D>(device),
            DType::BF16 => self.run_as::<bf16, D>(device),
            _ => self.run_as::<f32, D>(device),
        }
    }

    #[track_caller]
    pub fn run(&self, device: &impl TestDevice) -> Outcome {
        self.try_run(device).unwrap()
    }

    /// Runs, and holds the selection, the output and the log-sum-exp to the reference.
    #[track_caller]
    pub fn verify(&self, device: &impl TestDevice) -> Outcome {
        let (outcome, problem) = (self.run(device), self.problem());
        let checked = problem.check_selection(&outcome.routing, device.rounding() * 10.0).and_then(|()| {
            problem.routed(&outcome.routing).unwrap().check(self.dtype, &outcome.o, Some(&outcome.lse))
        });
        if let Err(mismatch) = checked {
            panic!("{mismatch}\non {} in {}: {:?}", device.name(), self.dtype, self.attention);
        }
        outcome
    }

    /// The relative L1 error of every 19th row of `o` against dense attention.
    pub fn sampled_error(&self, o: &Tensor) -> f64 {
        let rows = Vec::from_iter((0..self.q.shape()[2]).step_by(19));
        let sampled = Self::of(self.dtype, gather(&self.q, &rows), self.k.clone(), self.v.clone());
        Self { key_bias: self.key_bias.clone(), ..sampled }.problem().dense().relative_l1(&gather(o, &rows))
    }

    /// Runs, and holds the result to dense attention.
    #[track_caller]
    pub fn verify_dense(&self, device: &impl TestDevice) -> Outcome {
        let outcome = self.run(device);
        self.problem().dense().check(self.dtype, &outcome.o, Some(&outcome.lse)).unwrap();
        outcome
    }

    fn run_as<T: Element, D: TestDevice>(&self, device: &D) -> Result<Outcome> {
        let plan = self.attention.plan::<T, D>(device)?;
        let place = |tensor, index: usize| Placed::<T, D>::new(device, tensor, self.storage[index]);
        let unwritten = |shape| Tensor::from_fn(shape, |_| f64::NAN);
        let shape @ [batch, heads, queries, _] =
            if self.limits.is_some() { self.q.shape() } else { plan.shape().query_shape() };
        let first = self.cache.clone().unwrap_or_else(|| unwritten(shape));
        let (q, k, v, mut o) = (place(&self.q, 0), place(&self.k, 1), place(&self.v, 2), place(&first, 3));
        let mut lse = Placed::<f32, D>::new(device, &unwritten([batch, heads, queries, 1]), self.storage[4]);
        let patch_text = self.patch_text.as_ref().map(|[q, k]| [place(q, 1), place(k, 0)]);
        let (mask, rows) =
            (on_device(device, &self.mask, |x| x as u8), on_device(device, &self.rows, |x| x as i64));
        let key_mask = on_device(device, &self.key_mask, |x| x as u8);
        let key_bias = on_device(device, &self.key_bias, |x| x as f32);
        let limits =
            self.limits.as_ref().map(|limits| limits.each_ref().map(|limits| Limits::new(device, limits)));

        let mut inputs = Inputs::new(q.view(), k.view(), v.view());
        if let Some((mask, layout)) = &key_mask {
            inputs = inputs.key_mask(mask.view(*layout)?);
        }
        if let Some((bias, layout)) = &key_bias {
            inputs = inputs.key_bias(bias.view(*layout)?);
        }
        if let Some([queries, keys]) = &limits {
            inputs = inputs.cu_seqlens(queries.view(), keys.view());
        }
        if let Some((mask, layout)) = &mask {
            inputs = inputs.mask(mask.view(*layout)?);
        }
        if let Some((rows, layout)) = &rows {
            inputs = inputs.rows(rows.view(*layout)?);
        }
        if let Some(jitter) = self.jitter {
            inputs = inputs.jitter(jitter);
        }
        if let Some([q, k]) = &patch_text {
            inputs = inputs.patch_text(q.view(), k.view());
        }
        let mut workspace = plan.workspace()?;
        plan.run(inputs, Outputs::with_lse(o.view_mut(), lse.view_mut()), &mut workspace)?;
        workspace.check()?;
        Ok(Outcome { o: o.read(), lse: lse.read(), routing: workspace.routing().snapshot()? })
    }
}

fn on_device<I: Scalar, D: Device>(
    device: &D,
    tensor: &Option<Tensor>,
    cast: fn(f64) -> I,
) -> Option<(Buffer<I, D>, Layout)> {
    let tensor = tensor.as_ref()?;
    let values: Vec<I> = tensor.values().iter().copied().map(cast).collect();
    Some((Buffer::from_slice(device, &values).unwrap(), Layout::bhsd(tensor.shape())))
}
