//! Every set of dot products that this processor has, of which the public API reaches only the fastest.

use bytemuck::cast_slice_mut;

use super::*;
use crate::cpu::attention::quantiser::ByteFormat;
use crate::reference::{Problem, Tensor};
use crate::{Attention, Cpu, DType, Inputs, Layout, Method, Outputs, Precision, Shape, View, ViewMut, bf16};

fn every_variant() -> impl Iterator<Item = &'static Kernels> {
    Isa::available().into_iter().flat_map(Isa::variants).inspect(|kernels| println!("{}", kernels.name))
}

/// One step over `rows`, each a key and a value, with every scale 1 and the same query in every lane.
fn step(kernels: &Kernels, query: &[i8], rows: &[[Vec<i8>; 2]], factor: f32) -> (Running, Vec<f32>) {
    let (dim, lanes, format) = (query.len(), kernels.lanes, ByteFormat::new(query.len()));
    let mut packed = vec![0.0f32; rows.len() * format.stride];
    for ([key, value], packed) in rows.iter().zip(packed.chunks_mut(format.stride)) {
        let excess = -128 * key.iter().map(|&byte| i32::from(byte)).sum::<i32>();
        let terms = RowTerms { key_scale: 1.0, bias: 0.0, mass: 1.0, along_mean: 0.0, excess };
        let bytes = [key, bytemuck::cast_slice(&[terms]), value].concat();
        cast_slice_mut(packed)[..bytes.len()].copy_from_slice(&bytes);
    }
    let offset = if kernels.int8.signed { 0 } else { 0x8080_8080 };
    let words =
        query.as_chunks::<4>().0.iter().map(|&four| f32::from_bits(bytemuck::cast::<_, u32>(four) ^ offset));
    let queries: Vec<f32> = words.flat_map(|word| vec![word; lanes]).collect();
    let (mut running, mut outputs, mut panel) =
        (Running::EMPTY, vec![0.0; dim * lanes], Panel::new(dim).unwrap());
    let listed: Vec<u32> = (0..rows.len() as u32).collect();
    kernels.int8.stage(&mut panel, format.matrices(&packed), &listed).attend(Strip {
        queries: &queries,
        scales: &[1.0; MAX_LANES],
        factor,
        running: &mut running,
        outputs: &mut outputs,
        scores: &mut vec![0.0; PANEL_ROWS * lanes],
    });
    (running, outputs.into_iter().skip(lanes - 1).step_by(lanes).collect())
}

#[test]
fn products_of_the_largest_bytes_are_exact() {
    for kernels in every_variant() {
        let mut random = fastrand::Rng::with_seed(1);
        for dim in [8, 72, 256] {
            // Where products saturate, the quantiser keeps two neighbours of a key within 128 together.
            let pairs = [[64, 64], [-64, -64], [127, 1], [127, -127], [127, 127], [-127, -127]];
            let pairs = &pairs[..if kernels.int8.saturates { 4 } else { 6 }];
            for (&pair, extreme) in
                pairs.iter().flat_map(|pair| [(pair, Some(127)), (pair, Some(-127)), (pair, None)])
            {
                let query: Vec<i8> = (0..dim).map(|_| extreme.unwrap_or(random.i8(-127..=127))).collect();
                let key = pair.repeat(dim / 2);
                let product: i32 = query.iter().zip(&key).map(|(&a, &b)| i32::from(a) * i32::from(b)).sum();
                let (running, _) = step(kernels, &query, &[[key, query.clone()]], 1.0);
                assert_eq!(
                    running.max[..kernels.lanes],
                    vec![product as f32; kernels.lanes],
                    "{}",
                    kernels.name
                );
            }
            // Equal scores give every value the largest weight that the instruction allows.
            for (count, value) in [(64, 127), (64, -127), (3, 127)] {
                let rows = vec![[vec![0; dim], vec![value; dim]]; count];
                let (running, outputs) = step(kernels, &vec![0; dim], &rows, 1.0);
                let rounding = if kernels.int8.saturates { 128.0 / 127.5 } else { 1.0 };
                for output in outputs {
                    let ratio = output / running.sum[0] / f32::from(value) / rounding;
                    assert!((ratio - 1.0).abs() < 1e-6, "{}: {ratio}", kernels.name);
                }
            }
        }
    }
}

#[test]
fn every_variant_matches_the_reference() {
    let mut random = fastrand::Rng::with_seed(2);
    for (tokens, dim, method) in
        [(70, 8, Method::dense()), (37, 72, Method::dense()), (150, 16, Method::pisa(0.5))]
    {
        let (shape, layout) = (Shape::new([1, 1, tokens, dim]), Layout::bhsd([1, 1, tokens, dim]));
        let qkv = [4.0, 4.0, 1.0].map(|size| {
            Vec::from_iter((0..tokens * dim).map(|_| bf16::from_f32(size * (random.f32() - 0.4))))
        });
        let [q, k, v] = qkv.each_ref().map(|values| View::new(values, layout).unwrap());
        for precision in [Precision::Full, Precision::Int8] {
            let attention = Attention::new(shape).method(method.clone().with_precision(precision));
            let problem =
                Problem::new(&attention, Tensor::from_view(q), Tensor::from_view(k), Tensor::from_view(v))
                    .unwrap();
            for kernels in every_variant() {
                let plan = attention.plan(&Cpu { kernels, pool: None }).unwrap();
                let (mut o, mut lse, mut workspace) =
                    (qkv[0].clone(), vec![0.0; tokens], plan.workspace().unwrap());
                let mut o = ViewMut::new(&mut o, layout).unwrap();
                let mut lse = ViewMut::new(&mut lse, Layout::bhsd(shape.lse_shape())).unwrap();
                plan.run(
                    Inputs::new(q, k, v),
                    Outputs::with_lse(o.reborrow(), lse.reborrow()),
                    &mut workspace,
                )
                .unwrap();
                let (o, lse) = (Tensor::from_view(o.as_view()), Tensor::from_view(lse.as_view()));
                let checked = problem.routed(&workspace.routing().snapshot().unwrap()).unwrap().check(
                    DType::BF16,
                    &o,
                    Some(&lse),
                );
                assert_eq!(checked, Ok(()), "{} in {precision} on {shape:?}", kernels.name);
            }
        }
    }
}
