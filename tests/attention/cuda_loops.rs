//! The seams of the GPU's loops: long lists of tiles, key masks across stages, and the order of the work.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{diffusion, samples};
use crate::hard::error_of;
use crate::harness::*;

const PRECISIONS: [Precision; 2] = [Precision::Full, Precision::Int8];

fn int8() -> Method {
    Method::dense().with_precision(Precision::Int8)
}

/// Every query of a capture would take the simulator minutes, and a spread of 256 has the same error.
fn keeps_the_limit_of_the_cpu(cases: impl Iterator<Item = (&'static str, Case)>, limit: f64) {
    let logarithms = Vec::from_iter(cases.map(|(_, Case { dtype, q, k, v, .. })| {
        let rows = Vec::from_iter((0..256).map(|index| index * (q.shape()[2] - 1) / 255));
        error_of(&Case::of(dtype, gather(&q, &rows), k, v), int8(), &gpu()).0.ln()
    }));
    let mean = (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp();
    println!("the geometric mean is {mean:.5}");
    assert!((limit / 4.0..=limit).contains(&mean), "{mean}");
}

#[test]
#[ignore = "needs the samples: run .ci/data-tests"]
fn int8_keeps_its_limit_on_the_gpu_on_samples() {
    keeps_the_limit_of_the_cpu(samples(), 0.004);
}

#[test]
#[ignore = "needs outside data: see data/README.md"]
fn int8_keeps_its_limit_on_the_gpu_on_outside_data() {
    keeps_the_limit_of_the_cpu(diffusion(), 0.007);
}

/// More tiles than one list or one run of the integer loop holds. Logits rise and fall by more than a level can follow.
#[test]
fn long_lists_of_tiles_lose_nothing() {
    let mut case = Case::new(Shape::new([1, 1, 8, 16]).with_keys(300 * 64), DType::BF16, 1);
    case.q = map(&case.q, |[_, _, row, c], q| if c == 0 { row as f64 - 3.0 } else { q / 2.0 });
    case.k = map(&case.k, |[_, _, key, c], k| if c == 0 { (key as f64 / 1500.0).sin() * 16.0 } else { k });
    case.v = map(&case.v, |[_, _, key, _], v| (v + 1.0) * if key % 5000 < 9 { 1e-3 } else { 1.0 });
    case.masked(Method::mask().with_precision(Precision::Int8), |_, column| column != 7).verify(&gpu());
}

#[test]
fn logits_too_large_for_f32_to_tell_apart_still_give_a_mean_of_values() {
    let case = Case::new(Shape::new([1, 1, 40, 32]).with_keys(200), DType::F16, 2);
    let case = Case { v: map(&case.v, |_, v| 2.0 + v / 4.0), ..case.method(int8()) };
    for scale in [0.0, 1e4, -1e9, 1e25] {
        let outcome = case.with(|attention| attention.scale(scale)).run(&gpu());
        assert!(outcome.o.values().iter().all(|o| (1.2..2.8).contains(o)), "at a scale of {scale}");
        assert!(outcome.lse.values().iter().all(|lse| lse.is_finite()), "at a scale of {scale}");
    }
}

/// Whole stages with no masked key, with nothing else, and with some; over split keys and under a block mask.
#[test]
fn key_masks_hold_across_stages() {
    let keeps = |key: usize| !(2100..4200).contains(&key) && (key < 5000 || !key.is_multiple_of(3));
    let mut case = Case::new(Shape::new([1, 1, 20, 16]).with_keys(6500), DType::F16, 3);
    [case.k, case.v] =
        [&case.k, &case.v].map(|x| map(x, |[_, _, key, _], x| if keeps(key) { x } else { f64::NAN }));
    case.key_mask = Some(Tensor::from_fn([1, 1, 1, 6500], |[.., key]| keeps(key).into()));
    for precision in PRECISIONS {
        case.method(Method::dense().with_precision(precision)).verify(&gpu());
        let with_tail = Method::mask().with_tail(Tail::Hybrid).with_precision(precision);
        case.masked(with_tail, |_, column| column % 50 != 9).verify(&gpu());
    }
}

/// A short prompt in a long buffer. Were each masked place of a sample to go to the next live key, that would be the sink.
#[test]
fn padding_costs_8_bits_no_accuracy() {
    let mut case = Case::new(Shape::new([1, 1, 128, 64]).with_keys(512), DType::F16, 4);
    case.k = map(&case.k, |[_, _, key, _], k| if key == 0 { 2.5 * k } else { k });
    let live = Vec::from_iter(0..20);
    let short = Case::of(case.dtype, case.q.clone(), gather(&case.k, &live), gather(&case.v, &live));
    case.key_mask = Some(Tensor::from_fn([1, 1, 1, 512], |[.., key]| (key < 20).into()));
    let [padded, alone] = [&case, &short].map(|case| error_of(case, int8(), &gpu()).0);
    assert!(padded < 1.1 * alone, "{padded} with padding, and {alone} without");
}

#[test]
fn wide_heads_in_8_bits_are_refused() {
    let attention = Attention::new(Shape::new([1, 1, 4, 136])).method(int8());
    assert_refused(attention.plan::<f16, _>(&gpu()), &["136", "128", "int8"]);
}

/// Of 8,192 keys, rows keep a few blocks, with here and there a longer row.
fn uneven_rows(heads: usize, precision: Precision) -> Case {
    let case =
        Case::new(Shape::new([2, heads, 13 * 64 - 9, 8]).with_keys(8192).with_kv_heads(1), DType::F16, 6);
    let kept = |row: usize| [1, 3, 1, 1, 8, 3, 1, 1, 1, 3, 1, 1, 24][row];
    case.masked(Method::mask().with_precision(precision), |row, column| (column + 5 * row) % 128 < kept(row))
}

#[test]
fn queued_tiles_are_each_computed() {
    for (heads, precision) in [(3, Precision::Full), (1, Precision::Int8)] {
        uneven_rows(heads, precision).verify(&gpu());
    }
}

#[test]
fn long_rows_of_a_mask_start_first() {
    if ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Real {
        return ptx_sim::say_skipped("only the simulator counts each block's work");
    }
    let every_block = ptx_sim::Depth::Blocks { sampled_from: "no kernel", budget: 0 };
    let (_, traces) =
        ptx_sim::survey(every_block, || uneven_rows(3, Precision::Full).run(&gpu().with_ampere_loop()));
    let trace = traces.last().unwrap();
    let work = Vec::from_iter(trace.blocks.iter().map(|&kind| trace.kinds[kind].issued.iter().sum::<u32>()));
    let classes = [&work[..6], &work[6..12], &work[12..30], &work[30..]];
    assert!(classes.windows(2).all(|pair| pair[0].iter().min() > pair[1].iter().max()), "{work:?}");
}

/// With text in front, as FLUX has it.
#[test]
fn routing_4096_tokens_by_content_takes_at_most_ten_launches() {
    if ptx_sim::gpu_or_simulator() == ptx_sim::Driver::Real {
        return ptx_sim::say_skipped("only the simulator records launches");
    }
    let case = Case::new(Shape::new([1, 1, 64 + 4096, 8]), DType::BF16, 5);
    for (method, launches) in [(Method::cluster(0.01), 8), (Method::auto_at_density(0.01), 10)] {
        let case = case.with(|attention| attention.text(64, 0).method(method));
        let (outcome, recording) = ptx_sim::record(|| case.run(&gpu()));
        assert_eq!(recording.launches.iter().filter(|launch| launch.kernel != "attend").count(), launches);
        assert_eq!(outcome.routing.key_order(0, 0), case.run(&Cpu::new()).routing.key_order(0, 0));
    }
}
