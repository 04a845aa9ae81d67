//! Any shapes, strides, method, bias and limits of packed sequences are either refused, or give the reference's result.

#![no_main]

use arbitrary::{Result, Unstructured};
use dit_kernels::{
    Attention, Element, Grid, Layout, Method, MethodOptions, Order, ReferenceFrames, Selection, Shape, View,
    bf16, f16,
};
use dit_kernels_fuzz::{Tensors, cpu, mostly, size};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let input = &mut Unstructured::new(bytes);
    let _ = match input.int_in_range(0..=2) {
        Ok(0) => run::<f32>(input),
        Ok(1) => run::<f16>(input),
        _ => run::<bf16>(input),
    };
});

fn run<T: Element>(input: &mut Unstructured) -> Result<()> {
    if input.arbitrary::<u8>()? % 4 == 3 {
        return run_packed::<T>(input);
    }
    let Some((attention, method)) = attention(input)? else { return Ok(()) };
    let Ok(plan) = attention.plan::<T, _>(&cpu(input)?) else { return Ok(()) };
    let jitter = matches!(method.selection, Selection::Windows(_));
    let jitter = optional(input, |input| Ok([size(input, 4)?, size(input, 4)?]))?.filter(|_| jitter);
    let mut tensors = Tensors::draw(input, plan.shape())?;
    optional(input, |input| tensors.draw_key_bias(input))?;

    // One value that is not finite may spoil the result, but nothing else.
    let poison = optional(input, |input| {
        let values = &mut tensors.qkv[input.choose_index(3)?].values;
        let place = input.choose_index(values.len())?;
        values[place] = T::from_f32(*input.choose(&[f32::NAN, f32::INFINITY, f32::MIN])?);
        Ok(())
    })?;
    let outcome = tensors.run(&plan, |inputs| Ok(jitter.map_or(inputs, |jitter| inputs.jitter(jitter))));
    if let (Ok(routing), None) = (outcome, poison) {
        tensors.verify(&attention, &routing);
    }
    Ok(())
}

fn run_packed<T: Element>(input: &mut Unstructured) -> Result<()> {
    let (heads, head_dim) = (input.int_in_range(1..=2)?, *input.choose(&[8, 16, 24])?);
    let shape = |batch, [queries, keys]: [usize; 2]| {
        Shape::new([batch, heads, queries, head_dim]).with_keys(keys).with_kv_heads(1)
    };
    let Some(method) = method(input, head_dim, 0)? else { return Ok(()) };
    let (segments, room) = (input.int_in_range(0..=4)?, [size(input, 150)?, size(input, 200)?]);
    let attention = Attention::new(shape(segments, room)).method(method.clone()).packed();
    let Ok(plan) = attention.plan::<T, _>(&cpu(input)?) else { return Ok(()) };

    // Lengths mostly fit their room, and the limits mostly end within the tokens.
    let (mut limits, mut totals) = ([vec![], vec![]], [0; 2]);
    for side in 0..2 {
        let mut limit = 0;
        for index in 0..=segments {
            limit += input.int_in_range(0..=if index == 0 { 2 } else { room[side] })?;
            limits[side].push(mostly(input, limit)? as i32);
        }
        let spare = input.int_in_range(0..=2)?;
        totals[side] = mostly(input, limit + spare)?;
    }
    let mut tensors = Tensors::draw(input, shape(1, totals))?;
    optional(input, |input| tensors.draw_key_bias(input))?;
    let [queries, keys] =
        limits.each_ref().map(|it| View::new(it, Layout::bhsd([1, 1, 1, it.len()])).unwrap());
    // Broadcasting would let a small buffer stand for any amount of work.
    if totals[0] > 1 << 16 {
        return Ok(());
    }
    let Ok(routing) = tensors.run(&plan, |inputs| Ok(inputs.cu_seqlens(queries, keys))) else {
        return Ok(());
    };
    tensors.verify_written(heads * totals[0]);
    for (index, routing) in routing.segments().iter().enumerate() {
        let part = limits.each_ref().map(|limits| limits[index] as usize..limits[index + 1] as usize);
        let attention =
            Attention::new(shape(1, part.each_ref().map(|range| range.len()))).method(method.clone());
        if !part[0].is_empty() {
            tensors.verify_part(&attention, routing, part);
        }
    }
    Ok(())
}

fn optional<R>(
    input: &mut Unstructured,
    draw: impl FnOnce(&mut Unstructured) -> Result<R>,
) -> Result<Option<R>> {
    (input.arbitrary::<u8>()? >= 200).then(|| draw(input)).transpose()
}

fn attention(input: &mut Unstructured) -> Result<Option<(Attention, Method)>> {
    let grid = Grid::new(size(input, 3)?, size(input, 9)?, size(input, 9)?);
    let [before, after] = optional(input, |input| Ok([size(input, 70)?, size(input, 9)?]))?.unwrap_or([0, 0]);
    let body = grid.frames.wrapping_mul(grid.height).wrapping_mul(grid.width);
    let tokens = body.wrapping_add(before).wrapping_add(after);
    let (batch, kv_heads, group) = (size(input, 2)?, size(input, 2)?, input.int_in_range(1..=2)?);
    let head_dim = *input.choose(&[8, 8, 16, 24, 72])?;
    let heads = mostly(input, kv_heads.wrapping_mul(group))?;
    let shape = Shape::new([batch, heads, mostly(input, tokens)?, mostly(input, head_dim)?])
        .with_kv_heads(kv_heads)
        .with_keys(optional(input, |input| size(input, 300))?.unwrap_or(tokens));

    // The reference is slow, and broadcasting would let a small buffer stand for any amount of work.
    let work = [batch, heads, shape.queries, shape.keys, shape.head_dim].map(|size| size as f64);
    let is_past_a_limit = work.iter().any(|&size| size > f64::from(1 << 26));
    if work.iter().product::<f64>() > 1e6 && !is_past_a_limit {
        return Ok(None);
    }
    let Some(method) = method(input, shape.head_dim, body)? else { return Ok(None) };
    let mut attention = Attention::new(shape).method(method.clone()).text(before, after);
    if input.arbitrary::<u8>()? < 220 {
        attention = attention.grid(grid);
    }
    if let Some(scale) = optional(input, |input| input.choose(&[0.0, -0.3, 1.0, 1e-30, f32::NAN]).copied())? {
        attention = attention.scale(scale);
    }
    let lengths =
        |input: &mut Unstructured| (0..batch.min(3)).map(|_| size(input, shape.keys.min(400))).collect();
    if let Some(lengths) = optional::<Vec<_>>(input, lengths)? {
        attention = attention.key_lengths(&lengths);
    }
    Ok(Some((attention, method)))
}

fn method(input: &mut Unstructured, head_dim: usize, body: usize) -> Result<Option<Method>> {
    let name = |input: &mut Unstructured, names: &[&str]| {
        optional(input, |input| Ok(input.choose(names)?.to_string()))
    };
    let part = |input: &mut Unstructured| {
        let usual = *input.choose(&[64, 128, 16, 32])?;
        mostly(input, usual)
    };
    let fraction = |input: &mut Unstructured| Ok(f64::from(input.arbitrary::<u8>()?) / 250.0);
    let preset = *input.choose(&["dense", "dfsattn", "pisa", "prism", "npa", "tile", "cluster", "auto"])?;
    let mut options = MethodOptions::default();
    options.order = name(input, &["given", "hilbert", "cluster"])?;
    options.tail = name(input, &["none", "zeroth", "hybrid", "tilted"])?;
    options.precision = (input.arbitrary::<u8>()? % 3 == 1).then(|| "int8".into());
    options.block = optional(input, part)?;
    match preset {
        "dense" => {}
        "auto" if input.arbitrary()? => options.density = Some(fraction(input)?),
        "auto" => options.max_error = optional(input, fraction)?,
        "prism" => {
            options.top_p = optional(input, fraction)?;
            options.rope = name(input, &["half", "interleaved"])?;
            options.rope_axes = optional(input, |input| Ok(vec![size(input, 16)?, size(input, 16)?]))?;
        }
        "npa" => options.window = Some([size(input, 9)?, size(input, 9)?]),
        "tile" if input.arbitrary()? => {
            options.reference_frames = Some(ReferenceFrames::Count(size(input, 4)?))
        }
        "tile" => {
            options.reference_frames = Some(ReferenceFrames::List(vec![size(input, 3)?, size(input, 3)?]))
        }
        _ => {
            options.select = name(input, &["mean", "covariance", "hierarchical", "error"])?;
            options.density = optional(input, fraction)?;
            options.kept_blocks = optional(input, |input| size(input, 4))?;
            options.tail_group = optional(input, part)?;
            options.sub_block = optional(input, part)?;
        }
    }
    let Ok(mut method) = Method::preset(preset, head_dim, &options) else { return Ok(None) };
    if let Some(seed) = optional(input, |input| input.arbitrary::<u8>())? {
        let mut order: Vec<u32> = (0..body.min(400) as u32).collect();
        fastrand::Rng::with_seed(seed.into()).shuffle(&mut order);
        if let Some(first) = order.first_mut() {
            *first = mostly(input, *first as usize)? as u32;
        }
        method.order = Order::Permutation(order.into());
    }
    Ok(Some(method))
}
