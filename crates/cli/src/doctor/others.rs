//! Checks of the kernels beside attention: ordering, the summary, merging, the row policy and weight decoding.

use anyhow::{Result, ensure};
use dit_kernels::ecf8::{Compressed, Decoder, Format, Weight};
use dit_kernels::reference::{Problem, RowHistory};
use dit_kernels::{
    Attention, Buffer, Cpu, Device, Element, Grid, Inputs, Isa, Layout, Method, Order, Outputs, Plan,
    Routing, RowPicker, RowPolicy, Shape, Workspace, merge,
};

use super::data::{Data, Role, noise};
use super::rig::{Held, Rig, Size};

const HEAD_DIM: usize = 64;

/// An output and its log-sum-exp.
struct Part<T, D: Device>(Held<T, D>, Held<f32, D>);

impl<T: Element, D: Device> Part<T, D> {
    fn new(device: &D, size: Size) -> Result<Self> {
        Ok(Self(Held::noise(device, size.shape(HEAD_DIM), 1)?, Held::noise(device, size.shape(1), 2)?))
    }

    /// Over no keys, so that its output may hold anything.
    fn empty(device: &D, shape: Shape) -> Result<Self> {
        let out = Held::from_fn(device, shape.query_shape(), |_| f32::NAN)?;
        Ok(Self(out, Held::from_fn(device, shape.lse_shape(), |_| f32::NEG_INFINITY)?))
    }

    fn merge(&mut self, device: &D, other: &Self) -> Result<()> {
        Ok(merge(device, self.0.view_mut()?, self.1.view_mut()?, other.0.view()?, other.1.view()?)?)
    }
}

/// A plan that only orders tokens, and all that it works on.
struct Sorter<T, D: Device> {
    plan: Plan<T, D>,
    tokens: Held<T, D>,
    routing: Routing<D>,
    workspace: Workspace<D>,
}

impl<T: Element, D: Device> Sorter<T, D> {
    fn new(device: &D, size: Size) -> Result<Self> {
        let (shape, method) = (size.shape(HEAD_DIM), Method::dense().with_order(Order::Clustered));
        let (plan, tokens) =
            (Attention::new(Shape::new(shape)).method(method).plan(device)?, Held::noise(device, shape, 1)?);
        Ok(Self { routing: plan.routing()?, workspace: plan.workspace()?, plan, tokens })
    }

    fn route(&mut self) -> Result<()> {
        let x = self.tokens.view()?;
        Ok(self.plan.route(Inputs::new(x, x, x), &mut self.routing, &mut self.workspace)?)
    }

    fn orders(mut self) -> Result<[Vec<usize>; 2]> {
        self.route()?;
        let found = self.routing.snapshot()?;
        Ok([found.query_order(0, 0), found.key_order(0, 0)])
    }
}

/// The order is defined in integers, so it must be exactly that of the plainest CPU code.
pub fn ordering<T: Element, D: Device>(rig: &Rig<D>) -> Result<Option<f64>> {
    // Long enough for a GPU to share the first split among blocks.
    let size = Size { heads: 1, grid: Grid::new(1, 64, 64) };
    let expected = Sorter::<T, _>::new(&Cpu::new().with_isa(Isa::Portable)?, size)?.orders()?;
    let found = Sorter::<T, D>::new(rig.device, size)?.orders()?;
    ensure!(found == expected, "the order differs from that of the portable CPU code");

    rig.time(|size| {
        let mut sorter = Sorter::<T, D>::new(rig.device, size)?;
        Ok(move || sorter.route())
    })
}

/// A sparse layer that writes a summary, and all that it works on.
struct Summed<T, D: Device> {
    plan: Plan<T, D>,
    tokens: Held<T, D>,
    out: Held<T, D>,
    summary: Held<f32, D>,
    workspace: Workspace<D>,
}

impl<T: Element, D: Device> Summed<T, D> {
    fn new(device: &D, size: Size, max_workspace: usize) -> Result<Self> {
        let shape = size.shape(HEAD_DIM);
        let attention = Attention::new(Shape::new(shape)).method(Method::pisa(0.25));
        let plan = attention.max_workspace(max_workspace).plan(device)?;
        let (tokens, out) = (Held::noise(device, shape, 1)?, Held::noise(device, shape, 2)?);
        Ok(Self {
            workspace: plan.workspace()?,
            plan,
            tokens,
            out,
            summary: Held::noise(device, [1, 1, 1, 2], 3)?,
        })
    }

    fn run(&mut self) -> Result<()> {
        let (x, outputs) = (self.tokens.view()?, Outputs::from(self.out.view_mut()?));
        Ok(self.plan.run(
            Inputs::new(x, x, x),
            outputs.summary(self.summary.view_mut()?),
            &mut self.workspace,
        )?)
    }
}

/// A call whose heads are taken in groups must give the undivided result, and sum up the undivided routing.
pub fn summary<T: Element, D: Device>(rig: &Rig<D>) -> Result<Option<f64>> {
    let mut whole = Summed::<T, D>::new(rig.device, Size::CHECKED, usize::MAX)?;
    let mut divided = Summed::<T, D>::new(rig.device, Size::CHECKED, whole.workspace.size_in_bytes() - 1)?;
    whole.run().and_then(|()| divided.run())?;
    ensure!(divided.out.read()? == whole.out.read()?, "the output changes when heads are taken in groups");
    let (found, expected) =
        (divided.summary.read()?.values()[0], whole.workspace.routing().snapshot()?.density());
    ensure!((found - expected).abs() < 1e-5, "the summary has a density of {found}, expected {expected}");

    rig.time(|size| {
        let mut layer = Summed::<T, D>::new(rig.device, size, usize::MAX)?;
        Ok(move || layer.run())
    })
}

/// Attention over two shards of the keys, merged with each other and with empty ones, must be attention over all.
pub fn merging<T: Element, D: Device>(rig: &Rig<D>) -> Result<Option<f64>> {
    // Two batch items, and more channels than a warp takes at once.
    let (device, shape) = (rig.device, Shape::new([2, 3, 131, 72]));
    let [q, k, v] = [Role::Query, Role::Key, Role::Value]
        .map(|role| Held::<T, D>::of(device, shape.query_shape(), Data::Rising(12.0), role));
    let (q, k, v) = (q?, k?, v?);
    let shard = |keys: std::ops::Range<usize>| -> Result<Part<T, D>> {
        let (plan, mut part) =
            (Attention::new(shape.with_keys(keys.len())).plan(device)?, Part::empty(device, shape)?);
        let inputs = Inputs::new(q.view()?, k.view()?.narrow(2, keys.clone())?, v.view()?.narrow(2, keys)?);
        plan.run(inputs, Outputs::with_lse(part.0.view_mut()?, part.1.view_mut()?), &mut plan.workspace()?)?;
        Ok(part)
    };
    let mut whole = Part::empty(device, shape)?;
    for part in [shard(0..70)?, Part::empty(device, shape)?, shard(70..shape.keys)?] {
        whole.merge(device, &part)?;
    }
    let problem = Problem::new(&Attention::new(shape), q.read()?, k.read()?, v.read()?)?;
    problem.dense().check(T::DTYPE, &whole.0.read()?, Some(&whole.1.read()?))?;

    rig.time(|size| {
        let (mut into, other) = (Part::<T, D>::new(device, size)?, Part::new(device, size)?);
        Ok(move || into.merge(device, &other))
    })
}

/// Steps in which rows drift by different amounts, or not at all, so that they tie.
fn follow_policy<T: Element, D: Device>(
    device: &D,
    shape: Shape,
    policy: &RowPolicy,
    steps: usize,
) -> Result<()> {
    let plan = Attention::new(shape).method(Method::rows()).plan::<T, D>(device)?;
    let (mut routing, mut workspace) = (plan.routing()?, plan.workspace()?);
    let (mut picker, mut history) =
        (RowPicker::new(device, shape, policy.clone())?, RowHistory::new(policy.clone()));
    for step in 0..steps {
        let drift = |place: [usize; 4]| if place[2].is_multiple_of(9) { noise(step + 1, place) } else { 0.0 };
        let held =
            Held::<T, D>::from_fn(device, shape.query_shape(), |place| noise(0, place) + drift(place))?;
        let q = held.view()?;
        plan.route(Inputs::new(q, q, q).row_mask(picker.pick(q)?), &mut routing, &mut workspace)?;
        let (found, expected) = (routing.snapshot()?, history.pick(&held.read()?));
        let lists = expected.len() / shape.batch;
        let is_right =
            |(index, rows): (usize, &Vec<usize>)| found.rows(index / lists, index % lists) == *rows;
        ensure!(expected.iter().enumerate().all(is_right), "step {step} chose other rows than the reference");
    }
    Ok(())
}

/// The caller's scores decide, and a list with a repeated row is reported.
fn follow_the_caller<T: Element, D: Device>(device: &D) -> Result<()> {
    let (shape, mut policy) = (Shape::new([1, 1, 40, 8]), RowPolicy::default());
    (policy.fraction, policy.max_age) = (0.25, 9);
    let plan = Attention::new(shape).method(Method::rows()).plan::<T, D>(device)?;
    let (mut routing, mut workspace, mut picker) =
        (plan.routing()?, plan.workspace()?, RowPicker::new(device, shape, policy)?);
    let (held, scores) = (
        Held::<T, D>::noise(device, shape.query_shape(), 1)?,
        Buffer::from_slice(device, &Vec::from_iter((0..40u8).map(f32::from)))?,
    );
    let q = held.view()?;
    for _ in 0..2 {
        let chosen = picker.pick_by(q, scores.view(Layout::bhsd([1, 1, 1, 40]))?)?;
        plan.route(Inputs::new(q, q, q).row_mask(chosen), &mut routing, &mut workspace)?;
    }
    ensure!(
        routing.snapshot()?.rows(0, 0).into_iter().eq(30..40),
        "the rows with the highest scores were not chosen"
    );

    let repeating = Buffer::from_slice(device, &[3i64, 17, 9, 17])?;
    let inputs = Inputs::new(q, q, q).rows(repeating.view(Layout::bhsd([1, 1, 1, 4]))?);
    let outcome = plan.route(inputs, &mut routing, &mut workspace).and_then(|()| workspace.check());
    ensure!(outcome.is_err_and(|error| error.to_string().contains("17")), "a repeated row was not reported");
    Ok(())
}

pub fn row_policy<T: Element, D: Device>(rig: &Rig<D>) -> Result<Option<f64>> {
    let (device, mut by_head) = (rig.device, RowPolicy::default());
    (by_head.per_head, by_head.fraction, by_head.max_age, by_head.pinned) =
        (true, 0.08, 2, vec![5..8, 40..41]);
    follow_policy::<T, D>(device, Shape::new([2, 2, 90, 72]), &by_head, 5)?;
    follow_policy::<T, D>(device, Shape::new([1, 2, 2100, 8]), &RowPolicy::default(), 3)?;
    follow_the_caller::<T, D>(device)?;

    rig.time(|size| {
        let q = Held::<T, D>::noise(device, size.shape(HEAD_DIM), 1)?;
        let mut picker = RowPicker::new(device, Shape::new(size.shape(HEAD_DIM)), RowPolicy::default())?;
        Ok(move || Ok(picker.pick(q.view()?).map(drop)?))
    })
}

/// `count` elements whose exponents fall off by `ratio` from one to the next, which sets the lengths of their codes.
/// Small mantissas are the more common, as in trained weights.
fn weights(format: Format, count: usize, ratio: f32) -> Vec<u8> {
    let uniform = |seed, at| 0.5 + noise(seed, [0, 0, 0, at]) / 12f32.sqrt();
    let element = |at| {
        (
            (uniform(1, at).ln() / ratio.ln()) as u32,
            (uniform(2, at).powi(2) * 128.0) as u32 | u32::from(uniform(3, at) < 0.5) << 7,
        )
    };
    let elements = (0..count).map(element);
    match format {
        Format::BF16 => elements
            .flat_map(|(rank, rest)| {
                ((rest & 0x80) << 8 | (120u32.wrapping_sub(rank) & 255) << 7 | rest & 0x7f)
                    .to_le_bytes()
                    .into_iter()
                    .take(2)
            })
            .collect(),
        _ => elements
            .map(|(rank, rest)| (rest & 0x80 | rest >> 4 & 7 | (12u32.wrapping_sub(rank) & 15) << 3) as u8)
            .collect(),
    }
}

/// Checks codes from the shortest to the longest, at ragged sizes, and times as many weights as q has elements.
pub fn decoding<D: Decoder>(rig: &Rig<D>, format: Format) -> Result<Option<f64>> {
    /// Bytes around the output that must stay zero.
    const GUARD: usize = 64;
    let prepare = |count, ratio| -> Result<_> {
        let bytes = weights(format, count, ratio);
        let weight = Weight::new(rig.device, &Compressed::encode(format, &bytes)?)?;
        Ok((weight, Buffer::<u8, D>::zeros(rig.device, bytes.len() + GUARD)?, bytes))
    };
    let decode = |weight: &Weight<D>, out: &mut Buffer<u8, D>, start: usize| -> Result<()> {
        let whole = out.view_mut(Layout::bhsd([1, 1, 1, out.len()]))?;
        Ok(weight.decode_into(whole.narrow(3, start..start + weight.decoded_size())?)?)
    };
    let aligned = [(1, 0.5), (4099, 1e-9), (70_001, 0.02), (150_007, 0.5), (40_003, 0.8), (33_333, 0.97)];
    for ((count, ratio), start) in aligned.map(|case| (case, 16)).into_iter().chain([((40_003, 0.5), 6)]) {
        let (weight, mut out, bytes) = prepare(count, ratio)?;
        decode(&weight, &mut out, start)?;
        let expected = [&[0; GUARD][..start], &bytes, &[0; GUARD][start..]].concat();
        let wrong = out.to_vec()?.iter().zip(&expected).filter(|(found, expected)| found != expected).count();
        ensure!(wrong == 0, "{wrong} bytes of {count} weights differ from the original");
    }

    rig.time(|size| {
        let (weight, mut out, _) = prepare(size.shape(HEAD_DIM).iter().product(), 0.5)?;
        Ok(move || decode(&weight, &mut out, 0))
    })
}
