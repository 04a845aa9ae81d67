//! One call of attention: making its inputs and running it.

use std::ops::Range;

use anyhow::{Context, Result};
use dit_kernels::reference::{Problem, Tensor};
use dit_kernels::{
    Attention, Buffer, Device, Element, Error, Grid, Inputs, Layout, Method, Outputs, Plan, Selection, Shape,
    Workspace,
};

use super::data::{Data, Role, noise};
use super::judge::Outcome;
use super::rig::Held;

/// The device does not offer what a check asks for, and said so.
#[derive(Debug)]
pub struct Refused(pub String);

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refused {}

fn refusal(error: Error) -> anyhow::Error {
    match error {
        Error::Unsupported(reason) => Refused(reason).into(),
        error => error.into(),
    }
}

#[derive(Clone)]
pub struct Trial {
    pub shape: Shape,
    pub method: Method,
    /// Without it the inputs are noise, for timing.
    pub data: Option<Data>,
    pub grid: Option<Grid>,
    pub text: [usize; 2],
    pub scale: Option<f32>,
    /// One for each batch item, or none. Padding holds NaN.
    pub key_lengths: Vec<usize>,
    /// Scattered keys and a run of more than a tile are masked, and hold NaN.
    pub masks_keys: bool,
    /// Each key has a bias, which for some is low enough to make them padding.
    pub biases_keys: bool,
    /// For packed sequences: the queries and keys of each segment. See [`Self::packed`].
    pub segments: Vec<[Range<usize>; 2]>,
    pub jitter: Option<[usize; 2]>,
    /// Of a caller's mask, one block in this many is kept; of chosen rows, one in this many is listed.
    pub one_in: usize,
    /// Nothing in the routing is left to rounding, so it must be that of the plainest CPU code.
    pub has_exact_routing: bool,
    /// The order alone must be that of the plainest CPU code.
    pub has_exact_order: bool,
    /// A limit on each row's relative L1 error and on its log-sum-exp's error. It replaces the reference's own
    /// tolerance, which takes several times as long to find as the result, and far longer in 8 bits.
    pub most_row_error: Option<f64>,
    /// A limit on the relative L1 error, for inputs on which the reference's own rounding would allow any.
    pub most_error: Option<f64>,
    /// `auto` must keep as many blocks as on the CPU, and about as good ones.
    pub rivals_the_cpu: bool,
    /// In f16 plain attention would overflow, and then earns a kernel no allowance for its rounding.
    pub needs_bf16: bool,
}

/// A trial's plan and tensors.
pub struct Layer<T, D: Device> {
    plan: Plan<T, D>,
    workspace: Workspace<D>,
    qkv: [Held<T, D>; 3],
    patch_text: Option<[Held<T, D>; 2]>,
    mask: Option<(Buffer<u8, D>, Layout)>,
    key_mask: Option<(Buffer<u8, D>, Layout)>,
    key_bias: Option<(Buffer<T, D>, Layout)>,
    limits: Option<[Buffer<i32, D>; 2]>,
    rows: Option<Buffer<i32, D>>,
    jitter: Option<[usize; 2]>,
    out: Held<T, D>,
    lse: Held<f32, D>,
}

impl Trial {
    pub fn new(shape: Shape, method: Method) -> Self {
        Self {
            shape,
            method,
            data: Some(Data::Clustered),
            grid: None,
            text: [0; 2],
            scale: None,
            key_lengths: Vec::new(),
            masks_keys: false,
            biases_keys: false,
            segments: Vec::new(),
            jitter: None,
            one_in: 3,
            has_exact_routing: false,
            has_exact_order: false,
            most_row_error: None,
            most_error: None,
            rivals_the_cpu: false,
            needs_bf16: false,
        }
    }

    /// Self-attention over a grid with text around it, with two query heads to a key head.
    pub fn on_grid(
        [batch, heads]: [usize; 2],
        grid: Grid,
        text: [usize; 2],
        head_dim: usize,
        method: Method,
    ) -> Self {
        let tokens = text[0] + grid.frames * grid.height * grid.width + text[1];
        let shape = Shape::new([batch, heads, tokens, head_dim]).with_kv_heads(heads.div_ceil(2));
        Self { grid: Some(grid), text, ..Self::new(shape, method) }
    }

    /// Segments with these numbers of queries and keys, end to end, and then a few tokens that belong to none.
    pub fn packed(lengths: &[[usize; 2]], head_dim: usize, method: Method) -> Self {
        let mut ends = [0; 2];
        let mut next = |side: usize, length: usize| {
            ends[side] += length;
            ends[side] - length..ends[side]
        };
        let segments = lengths.iter().map(|&[queries, keys]| [next(0, queries), next(1, keys)]).collect();
        let shape = Shape::new([1, 2, ends[0] + 3, head_dim]).with_keys(ends[1] + 5).with_kv_heads(1);
        Self { segments, ..Self::new(shape, method) }
    }

    /// The same heads and method, for another batch and other lengths.
    pub fn resized(&self, batch: usize, [queries, keys]: [usize; 2]) -> Self {
        let Shape { heads, kv_heads, head_dim, .. } = self.shape;
        let shape = Shape::new([batch, heads, queries, head_dim]).with_keys(keys).with_kv_heads(kv_heads);
        Self { shape, segments: Vec::new(), ..self.clone() }
    }

    pub fn listed_rows(&self) -> Vec<usize> {
        (0..self.shape.queries).filter(|row| row % self.one_in == 1).collect()
    }

    pub fn attention(&self) -> Attention {
        if !self.segments.is_empty() {
            let longest = |side: usize| self.segments.iter().map(|it| it[side].len()).max().unwrap_or(0);
            return self.resized(self.segments.len(), [longest(0), longest(1)]).attention().packed();
        }
        let Self { shape, method, .. } = self;
        let mut attention = Attention::new(*shape).text(self.text[0], self.text[1]).method(method.clone());
        attention = self.grid.into_iter().fold(attention, Attention::grid);
        attention = self.scale.into_iter().fold(attention, Attention::scale);
        if !self.key_lengths.is_empty() {
            attention = attention.key_lengths(&self.key_lengths);
        }
        attention
    }

    pub fn plan<T: Element, D: Device>(&self, device: &D) -> Result<Plan<T, D>> {
        self.attention().plan(device).map_err(refusal)
    }

    pub fn layer<T: Element, D: Device>(&self, device: &D) -> Result<Layer<T, D>> {
        let Self { shape, method, .. } = self;
        let plan = self.plan(device)?;
        let is_masked =
            |item: usize, token: usize| self.masks_keys && (token % 7 == item || (60..140).contains(&token));
        let is_padding = |[item, _, token, _]: [usize; 4]| {
            is_masked(item, token) || self.key_lengths.get(item).is_some_and(|&len| token >= len)
        };
        let key_mask = self.masks_keys.then(|| {
            let kept = (0..shape.batch * shape.keys)
                .map(|at| u8::from(!is_masked(at / shape.keys, at % shape.keys)));
            Buffer::from_slice(device, &Vec::from_iter(kept))
                .map(|mask| (mask, Layout::bhsd([shape.batch, 1, 1, shape.keys])))
        });
        let key_bias = self.biases_keys.then(|| {
            let bias = |at: usize| match at % 23 {
                4 => f32::NEG_INFINITY,
                9 => -1e4,
                _ => 3.0 + noise(6, [0, 0, 0, at]),
            };
            let biases = Vec::from_iter((0..shape.batch * shape.keys).map(|at| T::from_f32(bias(at))));
            Buffer::from_slice(device, &biases).map(|it| (it, Layout::bhsd([shape.batch, 1, 1, shape.keys])))
        });
        let limits_of = |side: usize| {
            let ends = self.segments.iter().map(|segment| segment[side].end as i32);
            Buffer::from_slice(device, &Vec::from_iter([0].into_iter().chain(ends)))
        };
        let input = |role, shape| match self.data {
            Some(data) => Held::from_fn(device, shape, |place| {
                if role != Role::Query && is_padding(place) {
                    f32::NAN
                } else {
                    data.value(role, place, shape)
                }
            }),
            None => Held::noise(device, shape, role as usize),
        };
        let mut patch_text = None;
        if let Selection::Windows(windows) = method.selection
            && windows.patch_text
        {
            let patches = windows.origins(self.grid.context("windows need a grid")?, self.jitter)?.len();
            let tokens = patches * (self.text[0] + self.text[1]);
            let text = |heads, seed| {
                Held::from_fn(device, [shape.batch, heads, tokens, shape.head_dim], |place| {
                    noise(seed, place)
                })
            };
            patch_text = Some([text(shape.heads, 7)?, text(shape.kv_heads, 8)?]);
        }
        let [rows, columns] = [shape.queries, shape.keys].map(|tokens| tokens.div_ceil(method.block));
        let mask = (method.selection == Selection::Mask).then(|| {
            let keeps = |at: usize| (at / columns + at % columns).is_multiple_of(self.one_in);
            let kept: Vec<u8> = (0..rows * columns).map(|at| u8::from(keeps(at))).collect();
            Buffer::from_slice(device, &kept).map(|mask| (mask, Layout::bhsd([1, 1, rows, columns])))
        });
        let backwards = || self.listed_rows().into_iter().rev().map(|row| row as i32).collect::<Vec<_>>();
        let is_checked = self.data.is_some();
        Ok(Layer {
            workspace: plan.workspace()?,
            qkv: [
                input(Role::Query, shape.query_shape())?,
                input(Role::Key, shape.key_shape())?,
                input(Role::Value, shape.key_shape())?,
            ],
            mask: mask.transpose()?,
            key_mask: key_mask.transpose()?,
            key_bias: key_bias.transpose()?,
            limits: if self.segments.is_empty() { None } else { Some([limits_of(0)?, limits_of(1)?]) },
            rows: method.chosen_rows.then(|| Buffer::from_slice(device, &backwards())).transpose()?,
            jitter: self.jitter,
            out: output(device, shape.query_shape(), is_checked)?,
            lse: output(device, shape.lse_shape(), is_checked)?,
            plan,
            patch_text,
        })
    }
}

fn output<T: Element, D: Device>(device: &D, shape: [usize; 4], is_checked: bool) -> Result<Held<T, D>> {
    if is_checked { Held::from_fn(device, shape, |_| f32::NAN) } else { Held::noise(device, shape, 0) }
}

impl<T: Element, D: Device> Layer<T, D> {
    pub fn run(&mut self) -> Result<()> {
        let [q, k, v] = &self.qkv;
        let mut inputs = Inputs::new(q.view()?, k.view()?, v.view()?);
        if let Some([q, k]) = &self.patch_text {
            inputs = inputs.patch_text(q.view()?, k.view()?);
        }
        if let Some((mask, layout)) = &self.mask {
            inputs = inputs.mask(mask.view(*layout)?);
        }
        if let Some((mask, layout)) = &self.key_mask {
            inputs = inputs.key_mask(mask.view(*layout)?);
        }
        if let Some((bias, layout)) = &self.key_bias {
            inputs = inputs.key_bias(bias.view(*layout)?);
        }
        if let Some([queries, keys]) = &self.limits {
            let layout = Layout::bhsd([1, 1, 1, queries.len()]);
            inputs = inputs.cu_seqlens(queries.view(layout)?, keys.view(layout)?);
        }
        if let Some(rows) = &self.rows {
            inputs = inputs.rows(rows.view(Layout::bhsd([1, 1, 1, rows.len()]))?);
        }
        inputs = self.jitter.into_iter().fold(inputs, Inputs::jitter);
        let outputs = Outputs::with_lse(self.out.view_mut()?, self.lse.view_mut()?);
        self.plan.run(inputs, outputs, &mut self.workspace).map_err(refusal)
    }

    /// Runs, and reads everything back.
    pub fn outcome(&mut self) -> Result<Outcome> {
        self.run()?;
        self.workspace.check()?;
        Ok(Outcome {
            routing: self.workspace.routing().snapshot()?,
            out: self.out.read()?,
            lse: self.lse.read()?,
        })
    }

    /// These queries and keys of the inputs as the device holds them, for the reference.
    pub fn problem(&self, attention: &Attention, [queries, keys]: &[Range<usize>; 2]) -> Result<Problem> {
        let [q, k, v] = &self.qkv;
        let [q, k, v] = [tokens(&q.read()?, queries), tokens(&k.read()?, keys), tokens(&v.read()?, keys)];
        let mut problem = Problem::new(attention, q, k, v)?;
        if let Some([q, k]) = &self.patch_text {
            problem = problem.with_patch_text(q.read()?, k.read()?);
        }
        let of_keys = |layout: &Layout, entry: &dyn Fn(usize) -> f64| {
            let [batch, _, _, all] = layout.shape();
            Tensor::from_fn([batch, 1, 1, keys.len()], |[item, _, _, key]| {
                entry(item * all + keys.start + key)
            })
        };
        if let Some((mask, layout)) = &self.key_mask {
            let kept = mask.to_vec()?;
            problem = problem.with_key_mask(of_keys(layout, &|at| kept[at].into()))?;
        }
        if let Some((bias, layout)) = &self.key_bias {
            let biases = bias.to_vec()?;
            problem = problem.with_key_bias(of_keys(layout, &|at| biases[at].to_f32().into()))?;
        }
        Ok(problem)
    }
}

/// A run of the tokens of every head.
pub fn tokens(all: &Tensor, run: &Range<usize>) -> Tensor {
    let [batch, heads, _, dim] = all.shape();
    let value = |[item, head, token, channel]: [usize; 4]| all.row(item, head, run.start + token)[channel];
    Tensor::from_fn([batch, heads, run.len(), dim], value)
}
