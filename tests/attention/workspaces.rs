//! Workspaces as one block, `max_workspace`, and the summary of a call.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

/// Each test runs on one CPU path, and on a GPU whose workspaces are blocks, as they are outside the tests.
macro_rules! with_blocks {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn cpu() {
                super::$name(&dit_kernels::Cpu::new());
            }

            #[cfg(feature = "cuda")]
            #[test]
            fn cuda() {
                ptx_sim::gpu_or_simulator();
                super::$name(&dit_kernels::Cuda::new(0).unwrap());
            }
        }
    )*};
}

with_blocks!(
    groups_change_no_method_that_treats_heads_alone,
    groups_of_packed_sequences_keep_their_segments,
    auto_keeps_its_budget_in_groups,
    a_video_of_720p_fits_the_default_and_300_megabytes,
    a_transient_workspace_takes_over_any_plans_block,
);

/// A case's tensors on a device.
struct Rig<D: Device> {
    device: D,
    qkv: [Placed<f16, D>; 3],
    /// Block masks and rows, which differ from head to head.
    bytes: Option<(Buffer<u8, D>, Layout)>,
    limits: Option<Buffer<i32, D>>,
}

struct Ran {
    o: Tensor,
    /// Each item's density and estimated error.
    summary: Vec<f32>,
}

impl<D: TestDevice> Rig<D> {
    fn new(device: &D, case: &Case) -> Self {
        let qkv = [&case.q, &case.k, &case.v].map(|it| Placed::new(device, it, Storage::CONTIGUOUS));
        Self { device: device.clone(), qkv, bytes: None, limits: None }
    }

    fn inputs(&self) -> Inputs<'_, f16, D> {
        let [q, k, v] = self.qkv.each_ref().map(Placed::view);
        let inputs = Inputs::new(q, k, v);
        match (&self.bytes, &self.limits) {
            (Some((flags, layout)), _) if layout.shape()[2] == 1 => {
                inputs.row_mask(flags.view(*layout).unwrap())
            }
            (Some((mask, layout)), _) => inputs.mask(mask.view(*layout).unwrap()),
            (_, Some(limits)) => {
                let limits = limits.view(Layout::bhsd([1, 1, 1, limits.len()])).unwrap();
                inputs.cu_seqlens(limits, limits)
            }
            _ => inputs,
        }
    }

    fn call(&self, plan: &Plan<f16, D>, call: impl FnOnce(Outputs<f16, D>) -> Result<()>) -> Ran {
        let zeros = Tensor::from_fn(self.qkv[0].layout.shape(), |_| 0.0);
        let (mut o, items) = (Placed::new(&self.device, &zeros, Storage::CONTIGUOUS), plan.shape().batch);
        let mut summary = Buffer::from_slice(&self.device, &vec![-1.0; 2 * items]).unwrap();
        call(Outputs::from(o.view_mut()).summary(summary.view_mut(Layout::bhsd([items, 1, 1, 2])).unwrap()))
            .unwrap();
        Ran { o: o.read(), summary: summary.to_vec().unwrap() }
    }

    fn run(&self, plan: &Plan<f16, D>, workspace: &mut Workspace<D>) -> Ran {
        self.call(plan, |outputs| plan.run(self.inputs(), outputs, workspace))
    }

    /// Holds `run`, and `route` with `attend`, under a bound to their results without one.
    fn assert_same_within(&self, attention: &Attention, bounds: impl FnOnce(usize, usize) -> Vec<usize>) {
        let whole = attention.plan(&self.device).unwrap();
        let mut workspace = whole.workspace().unwrap();
        let (expected, routed) = (self.run(&whole, &mut workspace), workspace.routing().snapshot().unwrap());
        let densities = |summary: &[f32]| Vec::from_iter(summary.iter().step_by(2).map(|&it| f64::from(it)));
        assert!(expected.summary.iter().skip(1).step_by(2).all(|error| error.is_nan()));
        for (item, density) in densities(&expected.summary).into_iter().enumerate() {
            let all = densities(&expected.summary);
            let is_even = all.iter().all(|&other| other == density);
            let wanted =
                routed.segments().get(item).map(Snapshot::density).or(is_even.then(|| routed.density()));
            assert!(wanted.is_none_or(|wanted| (density - wanted).abs() < 1e-5), "{all:?}: {attention:?}");
            assert!(
                all.iter().any(|&it| it <= routed.density() + 1e-2) && density > 0.0,
                "{all:?}: {attention:?}"
            );
        }
        for bound in bounds(least_workspace(attention, &self.device), workspace.size_in_bytes()) {
            let plan = attention.clone().max_workspace(bound).plan(&self.device).unwrap();
            let (mut workspace, mut routing) = (plan.workspace().unwrap(), plan.routing().unwrap());
            assert!(
                workspace.size_in_bytes() <= bound,
                "{} of {bound}: {attention:?}",
                workspace.size_in_bytes()
            );
            let ran = self.run(&plan, &mut workspace);
            plan.route(self.inputs(), &mut routing, &mut workspace).unwrap();
            let kept =
                self.call(&plan, |outputs| plan.attend(self.inputs(), &routing, outputs, &mut workspace));
            for found in [ran, kept] {
                assert_eq!(distance(&found.o, &expected.o), 0.0, "within {bound}: {attention:?}");
                let mut pairs = densities(&found.summary).into_iter().zip(densities(&expected.summary));
                assert!(pairs.all(|(found, expected)| (found - expected).abs() < 1e-5), "{attention:?}");
            }
            let (snapshot, last) = (routing.snapshot().unwrap(), plan.shape().heads - 1);
            assert_eq!(snapshot.block_mask().unwrap(), routed.block_mask().unwrap());
            assert_eq!(snapshot.key_order(1, last), routed.key_order(1, last));
        }
    }
}

/// As the error for a bound of 0 names it.
fn least_workspace<D: Device>(attention: &Attention, device: &D) -> usize {
    let within = |bytes| attention.clone().max_workspace(bytes).plan::<f16, _>(device);
    let Err(Error::Invalid { expected, .. }) = within(0) else { return 0 };
    let least = expected.split(' ').find_map(|word| word.parse().ok()).unwrap();
    assert_refused(within(least - 1), &["max_workspace", &format!("at least {least} bytes")]);
    least
}

fn groups_change_no_method_that_treats_heads_alone<D: TestDevice>(device: &D) {
    let shape = Shape::new([2, 6, 144, 8]).with_kv_heads(3);
    let (case, mut random) = (Case::new(shape, DType::F16, 1), Random(2));
    let mut rig = Rig::new(device, &case);
    let mut flags = |shape: [usize; 4]| {
        let bytes = Vec::from_iter((0..shape.iter().product()).map(|_: usize| u8::from(random.below(3) > 0)));
        Some((Buffer::from_slice(device, &bytes).unwrap(), Layout::bhsd(shape)))
    };
    let in_bytes = Method::cluster(0.5).with_precision(Precision::Int8);
    let tile = Method::tile(ReferenceFrames::Count(1));
    let layers = [
        (in_bytes, None, [144, 70]),
        (Method::mask(), flags([1, 6, 3, 3]), [144; 2]),
        (Method::rows(), flags([2, 6, 1, 144]), [144; 2]),
        (tile, None, [144, 100]),
    ];
    for (method, bytes, lengths) in layers {
        rig.bytes = bytes;
        let attention = case.attention.clone().method(method).grid(Grid::new(4, 6, 6)).key_lengths(&lengths);
        // One key head at a time, then about two and one, or else an item at a time.
        rig.assert_same_within(&attention, |least, whole| {
            vec![least, least.midpoint(whole / 2).max(least) * 11 / 10]
        });
    }
}

fn groups_of_packed_sequences_keep_their_segments<D: TestDevice>(device: &D) {
    let mut rig = Rig::new(device, &Case::new(Shape::new([1, 3, 330, 8]), DType::F16, 1));
    rig.limits = Some(Buffer::from_slice(device, &[0, 200, 330]).unwrap());
    let attention = Attention::new(Shape::new([2, 3, 256, 8])).method(Method::cluster(0.5)).packed();
    rig.assert_same_within(&attention, |least, _| vec![least, 2 * least]);
}

fn auto_keeps_its_budget_in_groups<D: TestDevice>(device: &D) {
    const BUDGET: f64 = 0.05;
    let cat = crate::captures::capture("data/cat.safetensors");
    let first = |count: usize, x: &Tensor| gather(x, &Vec::from_iter(0..count));
    // The least that a GPU routes, to spare the simulator. The CPU would find that quicker dense.
    let [queries, keys] = if device.name().starts_with("cpu") { [3015; 2] } else { [1024, 2048] };
    let case = Case::of(DType::F16, first(queries, &cat.q), first(keys, &cat.k), first(keys, &cat.v));
    let (rig, attention) = (Rig::new(device, &case), case.attention.clone().method(Method::auto(BUDGET)));
    let plan = attention.clone().max_workspace(least_workspace(&attention, device)).plan(device).unwrap();
    let (mut workspace, mut routing) = (plan.workspace().unwrap(), plan.routing().unwrap());
    let Ran { o, summary } =
        rig.call(&plan, |outputs| plan.run_into(rig.inputs(), &mut routing, outputs, &mut workspace));

    let error = crate::captures::relative_l1(&o, &case.run(&Cpu::new()).o);
    let snapshot = routing.snapshot().unwrap();
    println!("{}: {error:.4} of {BUDGET}, with density and estimate {summary:?}", device.name());
    // The budget is held to a sample of the queries, which puts the error within about 6%.
    assert!(error <= 1.1 * BUDGET && summary[0] < 0.5, "{error} at density {}", summary[0]);
    let figures = [snapshot.density(), snapshot.estimated_errors()[0]];
    assert!(figures.iter().zip(&summary).all(|(&wanted, &found)| (wanted - f64::from(found)).abs() < 1e-5));
    assert_refused(workspace.routing().snapshot(), &["max_workspace"]);
}

fn a_video_of_720p_fits_the_default_and_300_megabytes<D: TestDevice>(device: &D) {
    let attention = Attention::new(Shape::new([1, 40, 75_600, 128])).method(Method::auto(0.02));
    let bytes = |attention: Attention| attention.plan::<bf16, _>(device).unwrap().workspace_bytes().unwrap();
    let sizes = [usize::MAX, 300_000_000].map(|most| bytes(attention.clone().max_workspace(most)));
    let (by_default, least) = (bytes(attention.clone()), least_workspace(&attention, device));
    println!(
        "{}: {by_default} bytes by default, {sizes:?} undivided and bounded, {least} at least",
        device.name()
    );
    assert!(by_default <= 1_400_000_000 && sizes[1] <= 300_000_000 && by_default <= sizes[0]);
}

fn a_transient_workspace_takes_over_any_plans_block<D: TestDevice>(device: &D) {
    let cases = [(200, Method::pisa(0.5)), (70, Method::cluster(0.5).with_precision(Precision::Int8))]
        .map(|(tokens, method)| Case::new(Shape::new([1, 1, tokens, 8]), DType::F16, 1).method(method));
    let largest = Attention::new(Shape::new([1, 4, 900, 64])).method(Method::auto_at_density(0.5));
    let mut workspace = largest.plan::<f16, _>(device).unwrap().workspace().unwrap();
    let held = workspace.size_in_bytes();
    for case in cases.iter().chain(&cases) {
        let (rig, plan) = (Rig::new(device, case), case.attention.plan(device).unwrap());
        // SAFETY: it never gives any memory.
        let exhausted = unsafe { Allocator::in_stream_order(|_| None) };
        workspace = exhausted.scope(|| plan.transient_workspace(Some(workspace))).unwrap();
        assert_eq!(distance(&rig.run(&plan, &mut workspace).o, &case.run(device).o), 0.0);
        assert!(
            workspace.size_in_bytes() > 2 * plan.workspace_bytes().unwrap()
                && workspace.size_in_bytes() <= held
        );
    }
}

#[test]
fn groups_depend_neither_on_the_batch_nor_on_the_threads() {
    let one = Case::new(Shape::new([1, 5, 600, 16]), DType::F16, 1).method(Method::auto_at_density(0.3));
    let twice = |x: &Tensor| Tensor::from_fn([2, 5, 600, 16], |[_, h, t, c]| x.row(0, h, t)[c]);
    let two = Case::of(DType::F16, twice(&one.q), twice(&one.k), twice(&one.v))
        .method(Method::auto_at_density(0.3));
    let whole =
        one.attention.plan::<f16, _>(&Cpu::with_threads(4).unwrap()).unwrap().workspace_bytes().unwrap();
    let [alone, together] = [(&one, 1), (&two, 7)].map(|(case, threads)| {
        let cpu = Cpu::with_threads(threads).unwrap();
        let plan = case.attention.clone().max_workspace(whole - 1).plan(&cpu).unwrap();
        assert!(plan.workspace_bytes().unwrap() < whole);
        Rig::new(&cpu, case).run(&plan, &mut plan.workspace().unwrap()).o
    });
    assert_eq!(distance(&twice(&alone), &together), 0.0);
    assert!(distance(&alone, &one.run(&Cpu::new()).o) > 0.0, "the heads were not divided");
}

#[cfg(feature = "cuda")]
#[test]
fn a_call_borrows_one_block_and_neither_allocates_nor_waits_on_the_gpu() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use dit_kernels::cudarc::driver::DevicePtr;

    if ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Real {
        return ptx_sim::say_skipped("only the simulator lists the driver's calls");
    }
    let (device, case) = (Cuda::new(0).unwrap(), Case::new(Shape::new([1, 2, 130, 8]), DType::F16, 1));
    let (rig, attention) =
        (Rig::new(&device, &case), case.attention.clone().method(Method::auto_at_density(0.5)));
    let expected = Case { attention: attention.clone(), ..case }.run(&device).o;
    // NaN in every format, as a framework's memory may hold.
    let pool = device.stream().clone_htod(&vec![255u8; 8 << 20]).unwrap();
    let (address, loans, owner) =
        (pool.device_ptr(device.stream()).0, Arc::new(AtomicUsize::new(0)), Arc::new(()));
    let (counter, weak) = (loans.clone(), Arc::downgrade(&owner));
    let lend = move |bytes| {
        let offset = counter.fetch_add(1, Relaxed) << 22;
        (bytes <= 1 << 22)
            .then(|| Allocation { address: address + offset as u64, owner: Box::new(weak.upgrade()) })
    };
    // SAFETY: two loans fit the pool, which only this stream uses.
    let allocator = unsafe { Allocator::in_stream_order(lend) };
    let plan = attention.plan(&device).unwrap();
    let ran = rig.call(&plan, |outputs| {
        let call = || {
            let plan = attention.plan(&device)?;
            plan.run_into(rig.inputs(), &mut plan.routing()?, outputs, &mut plan.transient_workspace(None)?)
        };
        let (outcome, recording) = ptx_sim::record(|| allocator.scope(call));
        assert!(!recording.calls.iter().any(ptx_sim::Call::stalls), "{:?}", recording.calls);
        outcome
    });
    assert_eq!((loans.load(Relaxed), Arc::strong_count(&owner)), (2, 1));
    assert_eq!(distance(&ran.o, &expected), 0.0);
}
