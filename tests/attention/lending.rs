//! An engine's cudarc memory, lent to a device on another stream or another context object.

use dit_kernels::cudarc::driver::{CudaContext, CudaStream};
use dit_kernels::*;
use ptx_sim::{Call, Driver};

use crate::harness::gpu;

const SHAPE: [usize; 4] = [1, 1, 4, 8];

/// The driver calls of attention into a slice of `engine`, which is freed after `end` has had the loan.
fn calls_with_lent_output(
    device: &Cuda,
    engine: &std::sync::Arc<CudaStream>,
    end: fn(LentMut<f16>),
) -> Vec<Call> {
    let (plan, layout) =
        (Attention::new(Shape::new(SHAPE)).plan::<f16, _>(device).unwrap(), Layout::bhsd(SHAPE));
    let (input, mut workspace) = (Buffer::zeros(device, 32).unwrap(), plan.workspace().unwrap());
    let mut slice = engine.alloc_zeros::<u16>(32).unwrap();
    let work = || {
        // SAFETY: the length is the slice's own, and any bits are an f16.
        let mut output = unsafe { slice.transmute_mut::<f16>(32) }.unwrap();
        let (mut lent, x) = (device.lend_mut(&mut output).unwrap(), input.view(layout).unwrap());
        plan.run(Inputs::new(x, x, x), lent.view_mut(layout).unwrap(), &mut workspace).unwrap();
        end(lent);
    };
    ptx_sim::record(work).1.calls
}

#[track_caller]
fn assert_in_order(calls: &[Call], expected: &[(&str, &CudaStream)]) {
    let mut rest = calls.iter();
    for (name, stream) in expected {
        let is_it = |call: &Call| call.name == *name && call.stream == Some(stream.cu_stream() as usize);
        assert!(rest.any(is_it), "no {name} in its place among {calls:?}");
    }
}

#[test]
fn the_slices_stream_waits_for_our_kernels_however_the_loan_ends() {
    if ptx_sim::gpu_or_simulator() == Driver::Real {
        return ptx_sim::say_skipped("only the simulator lists the driver's calls");
    }
    let (owner, context) = (gpu(), CudaContext::new(0).unwrap());
    // SAFETY: the stream is of the primary context, and `owner` outlives the device.
    let raw = unsafe { Cuda::on_raw_stream(0, owner.stream().cu_stream().cast()) }.unwrap();
    let unmanaged = Cuda::on_stream(CudaContext::new(0).unwrap().default_stream()).unwrap();
    let engine = context.new_stream().unwrap();
    for device in [&owner, &raw, &unmanaged] {
        let (ours, theirs) = (&**device.stream(), &*engine);
        let order = [
            ("cuEventRecord", theirs),
            ("cuStreamWaitEvent", ours),
            ("cuLaunchKernel", ours),
            ("cuEventRecord", ours),
            ("cuStreamWaitEvent", theirs),
            ("cuEventRecord", theirs),
        ];
        assert_in_order(&calls_with_lent_output(device, &engine, |_| {}), &order);
        if !std::ptr::eq(device, &unmanaged) {
            assert_in_order(
                &calls_with_lent_output(device, &engine, |lent| std::mem::forget(lent)),
                &order[..5],
            );
        }
    }
}

#[test]
fn a_loan_on_the_same_stream_records_the_slices_event_through_any_context_object() {
    if ptx_sim::gpu_or_simulator() == Driver::Real {
        return ptx_sim::say_skipped("only the simulator lists the driver's calls");
    }
    let engine = CudaContext::new(0).unwrap().new_stream().unwrap();
    // SAFETY: the stream is of the primary context, and outlives the device.
    let device = unsafe { Cuda::on_raw_stream(0, engine.cu_stream().cast()) }.unwrap();
    let calls = calls_with_lent_output(&device, &engine, |_| {});
    assert_in_order(&calls, &[("cuLaunchKernel", &engine), ("cuEventRecord", &engine)]);
}
