//! Measures the constants by which `auto` judges what is fastest on the CPU, for each instruction set.
//!
//! They belong in src/cpu/routing/auto/costs.rs, and the speeds beside each product in src/cpu/simd/. The unit is one
//! channel of one query against one key in f32.

use std::time::Instant;

use dit_kernels::*;

const TOKENS: usize = 2048;
const DIM: usize = 64;

/// The least seconds of a few calls on one head of noise.
fn seconds<T: Element>(
    cpu: &Cpu,
    method: &Method,
    [queries, keys, dim]: [usize; 3],
    routes_only: bool,
) -> Result<f64> {
    let shape = Shape::new([1, 1, queries, dim]).with_keys(keys);
    let plan = Attention::new(shape).method(method.clone()).plan::<T, _>(cpu)?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise =
        |len: usize| Vec::from_iter((0..len * dim).map(|_| T::from_f32(3.0 * random.f32() - 1.5)));
    let (q, k, v, mut o) = (noise(queries), noise(keys), noise(keys), noise(queries));
    let [of_queries, of_keys] = [shape.query_shape(), shape.key_shape()].map(Layout::bhsd);
    let inputs = Inputs::new(View::new(&q, of_queries)?, View::new(&k, of_keys)?, View::new(&v, of_keys)?);
    let (mut routing, mut workspace, mut least) = (plan.routing()?, plan.workspace()?, f64::INFINITY);
    for _ in 0..9 {
        let start = Instant::now();
        if routes_only {
            plan.route(inputs, &mut routing, &mut workspace)?;
        } else {
            plan.run(inputs, ViewMut::new(&mut o, of_queries)?, &mut workspace)?;
        }
        least = least.min(start.elapsed().as_secs_f64());
    }
    Ok(least)
}

/// The seconds that one query against one key takes for each channel, and besides.
fn line<T: Element>(cpu: &Cpu, method: &Method) -> Result<[f64; 2]> {
    // What is done once for each token doubles with the length, and so cancels.
    let of_a_pair = |dim| {
        let square = |tokens| seconds::<T>(cpu, method, [tokens, tokens, dim], false);
        Ok::<_, Error>((square(TOKENS)? - 2.0 * square(TOKENS / 2)?) / (TOKENS * TOKENS / 2) as f64)
    };
    let (narrow, wide) = (of_a_pair(32)?, of_a_pair(128)?);
    let slope = (wide - narrow) / 96.0;
    Ok([slope, narrow - 32.0 * slope])
}

fn main() -> Result<()> {
    println!(
        "| instruction set | exponential | bf16 speed | int8 speed | rounding a query | rounding a key | routing a token |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let (full, int8) = (Method::dense(), Method::dense().with_precision(Precision::Int8));
    for isa in Isa::available() {
        let cpu = Cpu::with_threads(1)?.with_isa(isa)?;
        let [unit, exponential] = line::<f32>(&cpu, &full)?;
        let [bf16_speed, int8_speed] =
            [line::<bf16>(&cpu, &full)?[0], line::<f32>(&cpu, &int8)?[0]].map(|slope| unit / slope);
        // Few keys leave mostly the rounding of queries, and the other way round.
        let beyond_products = |[queries, keys]: [usize; 2]| {
            let products = (queries * keys) as f64 * (DIM as f64 * unit / int8_speed + exponential);
            let rest = seconds::<f32>(&cpu, &int8, [queries, keys, DIM], false)? - products;
            Ok::<_, Error>(rest / unit / (TOKENS * (DIM + 16)) as f64)
        };
        let routing = seconds::<f32>(&cpu, &Method::auto_at_density(0.125), [TOKENS, TOKENS, DIM], true)?;
        println!(
            "| {} | {:.1} | {bf16_speed:.1} | {int8_speed:.1} | {:.0} | {:.0} | {:.0} |",
            cpu.name(),
            exponential / unit,
            beyond_products([TOKENS, 32])?,
            beyond_products([32, TOKENS])?,
            routing / unit / (2 * TOKENS * (DIM + 64)) as f64,
        );
    }
    Ok(())
}
