//! What only the GPU has: shipped variants, streams, the driver and its failures.

use std::collections::BTreeSet;
use std::ffi::c_void;

use dit_kernels::cudarc::driver::{CudaContext, CudaGraph, result, sys};
use dit_kernels::reference::Tensor;
use dit_kernels::*;
use ptx_sim::{Driver, Recording, Settings, gpu_or_simulator, record, with_settings};

use crate::harness::*;

/// False, with a note, on a real GPU.
fn is_simulated() -> bool {
    let simulated = gpu_or_simulator() == Driver::Simulated;
    if !simulated {
        ptx_sim::say_skipped("this needs the simulator, which PTX_SIM_FORCE=1 puts in the GPU's place");
    }
    simulated
}

fn simulating<T>(change: impl FnOnce(&mut Settings), work: impl FnOnce() -> T) -> T {
    let mut settings = Settings::default();
    change(&mut settings);
    with_settings(settings, work)
}

/// The precision, element type, head dimension and tile height of an attention module.
type Variant = (Precision, DType, usize, usize);

fn shipped_variants() -> Vec<Variant> {
    let variant = |line: &str| {
        let name = line.strip_prefix("module attention_")?.split(' ').next()?;
        let [operands, dim, rows] = name.split('_').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let (precision, dtype) = match operands {
            "int8" => (Precision::Int8, if rows == "64" { DType::F16 } else { DType::BF16 }),
            "f16" => (Precision::Full, DType::F16),
            _ => (Precision::Full, DType::BF16),
        };
        Some((precision, dtype, dim.parse().unwrap(), rows.parse().unwrap()))
    };
    let manifests =
        [include_str!("../../ptx/attention/manifest"), include_str!("../../ptx/attention_int8/manifest")];
    manifests.into_iter().flat_map(str::lines).filter_map(variant).collect()
}

/// Reaches both forms of the loop, the first-order term and both kinds of store.
fn verify_variant(device: &Cuda, (precision, dtype, dim, rows): Variant) {
    let case = Case::new(Shape::new([1, 1, rows + 3, dim]).with_keys(3 * rows + 5), dtype, 1);
    let with_tail = Method::mask().with_block(rows).with_tail(Tail::Hybrid).with_tail_group(32);
    case.masked(with_tail.with_precision(precision), |row, column| column == 0 || column == 2 + row)
        .verify(device);
    let few_rows = Shape::new([1, 1, rows / 2 + 1, dim - 8]).with_keys(1024);
    let dense = Method::dense().with_precision(precision);
    Case::new(few_rows, dtype, 2).with(|attention| attention.method(dense).scale(-0.1)).verify(device);
}

#[test]
fn every_shipped_variant_is_right_and_has_no_bank_conflicts() {
    let variants = shipped_variants();
    if gpu_or_simulator() == Driver::Real {
        return variants.into_iter().for_each(|variant| verify_variant(&gpu(), variant));
    }
    // Consumer GPUs never take the tallest tiles.
    let a100 = simulating(|settings| settings.compute_capability = (8, 0), gpu);
    let (mut distinct, mut conflicts) = (BTreeSet::new(), 0);
    for &variant in &variants {
        let ((), recording) = record(|| verify_variant(&a100, variant));
        for launch in recording.launches.iter().filter(|launch| launch.kernel == "attend") {
            distinct.insert((variant.1 == DType::F16, launch.lines.len()));
            conflicts += launch.total().bank_conflicts;
        }
    }
    assert_eq!(distinct.len(), variants.len(), "some variant was never chosen");
    println!("Bank conflicts while simulating all {} attention variants: {conflicts}.", variants.len());
    assert_eq!(conflicts, 0);
}

/// `cargo xtask sass` relies on this when it lets the tall tile of dimension 128 spill on sm_120.
#[test]
fn consumer_gpus_take_tall_tiles_only_up_to_dimension_64() {
    if !is_simulated() {
        return;
    }
    let module_length = |capability, dim, queries| {
        let device = simulating(|settings| settings.compute_capability = capability, gpu);
        let case = Case::new(Shape::new([1, 1, queries, dim]).with_keys(1), DType::F16, 1);
        record(|| case.run(&device)).1.launches[0].lines.len()
    };
    for capability in [(8, 0), (8, 6), (8, 9), (12, 0)] {
        for dim in [64, 96, 128] {
            let is_tall = module_length(capability, dim, 128) != module_length(capability, dim, 64);
            assert_eq!(is_tall, dim == 64 || capability == (8, 0), "dimension {dim} on {capability:?}");
        }
    }
}

const SHAPE: [usize; 4] = [1, 2, 288, 32];

/// A layer's tensors on a device, with arguments for every method.
struct Layer {
    qkv: Placed<f16, Cuda>,
    out: Placed<f16, Cuda>,
    mask: Buffer<u8, Cuda>,
    rows: Buffer<i32, Cuda>,
}

impl Layer {
    fn new(device: &Cuda) -> Self {
        let place = |seed| Placed::new(device, &Random(seed).tensor(SHAPE), Storage::CONTIGUOUS);
        let (mask, rows) = (Buffer::from_slice(device, &[1; 25]), Buffer::from_slice(device, &[5, 2, 200]));
        Self { qkv: place(1), out: place(2), mask: mask.unwrap(), rows: rows.unwrap() }
    }

    fn plan(device: &Cuda, preset: &str) -> (Plan<f16, Cuda>, Workspace<Cuda>) {
        let method = Method::preset(preset, SHAPE[3], &MethodOptions::default()).unwrap();
        let grid = if preset == "tile" { Grid::new(4, 8, 9) } else { Grid::new(1, 16, 18) };
        let plan = Attention::new(Shape::new(SHAPE)).grid(grid).method(method).plan(device).unwrap();
        let workspace = plan.workspace().unwrap();
        (plan, workspace)
    }

    fn run(&mut self, preset: &str, (plan, workspace): &mut (Plan<f16, Cuda>, Workspace<Cuda>)) {
        let inputs = Inputs::new(self.qkv.view(), self.qkv.view(), self.qkv.view());
        let inputs = match preset {
            "mask" => inputs.mask(self.mask.view(Layout::bhsd([1, 1, 5, 5])).unwrap()),
            "rows" => inputs.rows(self.rows.view(Layout::bhsd([1, 1, 1, 3])).unwrap()),
            _ => inputs,
        };
        plan.run(inputs, self.out.view_mut(), workspace).unwrap();
    }
}

#[track_caller]
fn assert_only_queues_on(recording: &Recording, stream: sys::CUstream) {
    assert!(recording.launches.iter().any(|launch| launch.kernel == "attend"));
    for call in &recording.calls {
        assert!(!call.stalls(), "{call:?}");
        assert!(call.stream.is_none_or(|used| used == stream as usize), "{call:?} is not on {stream:?}");
    }
}

#[test]
fn the_first_run_of_every_method_only_queues_work_on_the_callers_stream() {
    if !is_simulated() {
        return;
    }
    let stream = CudaContext::new(0).unwrap().new_stream().unwrap();
    let device = Cuda::on_stream(stream.clone()).unwrap();
    let mut layer = Layer::new(&device);
    for preset in Method::PRESETS {
        let mut plan = Layer::plan(&device, preset);
        assert_only_queues_on(&record(|| layer.run(preset, &mut plan)).1, stream.cu_stream());
    }
}

#[test]
fn raw_streams_are_used_when_planning_and_per_call() {
    if !is_simulated() {
        return;
    }
    let context = CudaContext::new(0).unwrap();
    let [first, second] = [(); 2].map(|()| context.new_stream().unwrap());
    // SAFETY: the stream is of the primary context, and is declared before all that is made on it.
    let device = unsafe { Cuda::on_raw_stream(0, first.cu_stream().cast::<c_void>()) }.unwrap();
    let (mut layer, mut plan) = (Layer::new(&device), Layer::plan(&device, "pisa"));
    let mut run = || record(|| layer.run("pisa", &mut plan)).1;
    // SAFETY: the stream is of the same context, and nothing else is queued.
    let redirected = unsafe { device.with_raw_stream(second.cu_stream().cast(), &mut run) };
    assert_only_queues_on(&redirected, second.cu_stream());
    second.synchronize().unwrap();
    assert_only_queues_on(&run(), first.cu_stream());
}

/// Whether this test has the process to itself. If not, it has now passed in one of its own.
///
/// Other tests would load modules for it, and on a real GPU their waiting for the context would spoil its capture.
fn is_alone() -> bool {
    if std::env::args().any(|argument| argument == "--exact") {
        return true;
    }
    let mut again = std::process::Command::new(std::env::current_exe().unwrap());
    let output = again.args(["--exact", std::thread::current().name().unwrap()]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
    false
}

fn captured(device: &Cuda, calls: impl FnOnce()) -> CudaGraph {
    device.stream().begin_capture(sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_GLOBAL).unwrap();
    calls();
    let flags = sys::CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH;
    device.stream().end_capture(flags).unwrap().unwrap()
}

#[test]
fn a_first_merge_and_a_first_choice_of_rows_can_be_captured() {
    if !is_alone() {
        return;
    }
    let device = gpu();
    let (mut layer, _plan) = (Layer::new(&device), Layer::plan(&device, "rows"));
    let mut picker = RowPicker::new(&device, Shape::new(SHAPE), RowPolicy::default()).unwrap();
    let [mut lse, other_lse] = [-100.0, 0.0].map(|value| {
        Placed::new(&device, &Tensor::from_fn(Shape::new(SHAPE).lse_shape(), |_| value), Storage::CONTIGUOUS)
    });
    let graph = captured(&device, || {
        picker.pick(layer.qkv.view()).unwrap();
        merge(&device, layer.out.view_mut(), lse.view_mut(), layer.qkv.view(), other_lse.view()).unwrap();
    });
    graph.launch().unwrap();
    assert_close(&layer.out.read(), &layer.qkv.read(), 0.0);
}

#[test]
fn a_captured_graph_replays_a_run_on_new_inputs() {
    if !is_alone() {
        return;
    }
    let device = gpu();
    // In 8 bits `auto` measures its error and chooses blocks however short the sequence is.
    for method in [Method::cluster(0.125), Method::auto(0.05).with_precision(Precision::Int8)] {
        let plan = Attention::new(Shape::new(SHAPE)).method(method).plan(&device).unwrap();
        let (mut layer, workspace) = (Layer::new(&device), plan.workspace().unwrap());
        let mut plan = (plan, workspace);
        let graph = captured(&device, || layer.run("", &mut plan));

        for noise in [1.0, 0.05] {
            let fresh = Random(3).clustered(SHAPE, 96, noise);
            layer
                .qkv
                .buffer
                .write(&Vec::from_iter(fresh.values().iter().map(|&x| f16::from_f64(x))))
                .unwrap();
            graph.launch().unwrap();
            let replayed = layer.out.read();
            layer.run("", &mut plan);
            assert_eq!(replayed, layer.out.read());
        }
    }
}

#[test]
fn another_gpus_context_stays_current() {
    if !is_simulated() {
        return;
    }
    let use_the_first = || {
        let engines = CudaContext::new(1).unwrap();
        let assert_current = || assert_eq!(result::ctx::get_current().unwrap(), Some(engines.cu_ctx()));
        let device = gpu();
        assert_ne!(device.stream().context().cu_ctx(), engines.cu_ctx());
        Layer::new(&device).run("dense", &mut Layer::plan(&device, "dense"));
        assert_current();
        drop(device);
        assert_current();
    };
    simulating(|settings| settings.devices = 2, use_the_first);
}

#[test]
fn a_module_is_loaded_once_for_all_devices_of_a_context() {
    if !is_simulated() {
        return;
    }
    Layer::plan(&gpu(), "dense");
    let (_, recording) = record(|| Layer::plan(&gpu(), "dense"));
    assert!(recording.calls.iter().all(|call| !call.name.contains("Module")), "{:?}", recording.calls);
}

#[test]
fn an_engines_slices_are_read_and_written_in_place() {
    let device = gpu();
    let (mut layer, (plan, mut workspace)) = (Layer::new(&device), Layer::plan(&device, "dense"));
    let bits: Vec<u16> = layer.qkv.buffer.to_vec().unwrap().iter().map(|x| x.to_bits()).collect();
    let input = device.stream().clone_htod(&bits).unwrap();
    let mut output = device.stream().alloc_zeros::<u16>(bits.len()).unwrap();
    {
        // SAFETY: both slices have this many elements, and any bits are an f16.
        let (input, output) =
            unsafe { (input.transmute::<f16>(bits.len()), output.transmute_mut(bits.len())) };
        let (input, mut output) = (input.unwrap(), output.unwrap());
        let (input, mut output) = (device.lend(&input).unwrap(), device.lend_mut(&mut output).unwrap());
        assert_refused(input.view(Layout::bhsd([2, 2, 288, 32])), &["length", "36864"]);
        let x = input.view(Layout::bhsd(SHAPE)).unwrap();
        plan.run(Inputs::new(x, x, x), output.view_mut(Layout::bhsd(SHAPE)).unwrap(), &mut workspace)
            .unwrap();
    }
    layer.run("dense", &mut (plan, workspace));
    let expected: Vec<u16> = layer.out.buffer.to_vec().unwrap().iter().map(|x| x.to_bits()).collect();
    assert_eq!(device.stream().clone_dtoh(&output).unwrap(), expected);
}

#[test]
fn an_old_driver_an_old_gpu_and_no_gpu_are_errors() {
    if !is_simulated() {
        return;
    }
    let open = |change: fn(&mut Settings)| simulating(change, || Cuda::new(0));
    assert_refused(open(|settings| settings.driver_version = 11_080), &["CUDA 11.8", "12.0", "R525"]);
    assert_refused(open(|settings| settings.compute_capability = (7, 5)), &["7.5", "8.0"]);
    assert_refused(open(|settings| settings.devices = 0), &["no GPU"]);
    assert_refused(Cuda::new(usize::MAX), &["no GPU 18446744073709551615", "sees 1"]);
}

#[test]
fn what_the_kernels_cannot_take_is_refused() {
    let device = gpu();
    let attention = Attention::new(Shape::new([1, 1, 2, 8]));
    assert_refused(attention.plan::<f32, _>(&device), &["f32", "f16 or bf16"]);
    assert_refused(Buffer::<u8, _>::zeros(&device, 1 << 50), &["cannot allocate"]);

    let plan = attention.plan::<f16, _>(&device).unwrap();
    let (input, mut output) = (Buffer::zeros(&device, 32).unwrap(), Buffer::zeros(&device, 16).unwrap());
    let (layout, foreign) = (Layout::bhsd([1, 1, 2, 8]), Buffer::zeros(&gpu(), 16).unwrap());
    let good = input.view(layout).unwrap();
    let mut run = |k| plan.run(Inputs::new(good, k, good), output.view_mut(layout)?, &mut plan.workspace()?);
    let wide = input.view(Layout::bhsd([1, 1, 2, 16])).unwrap();
    assert_refused(run(wide.narrow(3, 4..12).unwrap()), &["k is misaligned", "16 bytes"]);
    assert_refused(run(input.view(Layout::strided([1, 1, 2, 8], [0, 0, 12])).unwrap()), &["k", "[0, 0, 12]"]);
    assert_refused(run(foreign.view(layout).unwrap()), &["another device or stream"]);
    run(wide.narrow(3, 8..16).unwrap()).unwrap();
}

#[test]
fn offsets_past_four_gibibytes_are_reached() {
    let (device, shape) = (gpu(), [1, 1, 4, 8]);
    let (layout, stream) = (Layout::strided(shape, [0, 0, 3 << 28]), device.stream());
    // SAFETY: only the rows, which are written below, are ever read.
    let Ok(mut memory) = (unsafe { stream.alloc::<u16>(layout.span().unwrap()) }) else {
        return ptx_sim::say_skipped("the GPU has no 4.5 GiB to spare");
    };
    let case = Case::new(Shape::new(shape), DType::F16, 1);
    let x = case.rounded(&case.q);
    for token in 0..4 {
        let row: Vec<u16> = x.row(0, 0, token).iter().map(|&value| f16::from_f64(value).to_bits()).collect();
        stream.memcpy_htod(&row, &mut memory.slice_mut(token * (3 << 28)..)).unwrap();
    }
    // SAFETY: the length is the slice's own, and any bits are an f16.
    let memory = unsafe { memory.transmute::<f16>(memory.len()) }.unwrap();
    let lent = device.lend(&memory).unwrap();
    let (far, plan) = (lent.view(layout).unwrap(), case.attention.plan(&device).unwrap());
    let mut out = Placed::new(&device, &Tensor::from_fn(shape, |_| 0.0), Storage::CONTIGUOUS);
    plan.run(Inputs::new(far, far, far), out.view_mut(), &mut plan.workspace().unwrap()).unwrap();
    Case::of(DType::F16, x.clone(), x.clone(), x)
        .problem()
        .dense()
        .check(DType::F16, &out.read(), None)
        .unwrap();
}
