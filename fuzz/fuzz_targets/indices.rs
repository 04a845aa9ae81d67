//! Block masks, row lists and row flags: a bad one is refused and writes nothing, and a good one is obeyed.

#![no_main]

use arbitrary::{Result, Unstructured};
use dit_kernels::{Attention, Inputs, Method, Shape, Snapshot, Tail, View};
use dit_kernels_fuzz::{Stored, Tensors, cpu, mostly};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

enum Rows {
    All,
    Wide(Stored<i64>),
    Narrow(Stored<i32>),
    Flags(Stored<u8>),
}

fn run(input: &mut Unstructured) -> Result<()> {
    let (batch, heads) = (input.int_in_range(1..=2)?, input.int_in_range(1..=2)?);
    // Keys are split among workers only when there are thousands.
    let (queries, keys) = match input.arbitrary::<u8>()? {
        0..250 => (input.int_in_range(0..=140)?, input.int_in_range(0..=140)?),
        _ => (input.int_in_range(0..=9)?, input.int_in_range(2000..=2200)?),
    };
    let shape = Shape::new([batch, heads, queries, 8]).with_keys(keys);
    let block = *input.choose(&[64, 128])?;
    let drawn_shape = |input: &mut Unstructured, rows: usize, columns: usize| {
        let [batch, heads] = [*input.choose(&[1, batch])?, *input.choose(&[1, heads])?];
        Ok([mostly(input, batch)?, mostly(input, heads)?, mostly(input, rows)?, mostly(input, columns)?])
    };

    let mut method = Method::dense().with_block(block);
    let mut mask = None;
    if input.arbitrary()? {
        method = Method::mask().with_block(block).with_tail(*input.choose(&[Tail::None, Tail::Hybrid])?);
        let shape = drawn_shape(input, queries.div_ceil(block), keys.div_ceil(block))?;
        mask = Some(bytes(input, shape)?);
    }
    let count = input.int_in_range(0..=queries)?;
    let list_shape = drawn_shape(input, 1, count)?;
    let rows = match input.int_in_range(0..=3)? {
        0 => Rows::All,
        1 => Rows::Wide(list(input, list_shape, queries)?),
        2 => {
            let Stored { values, layout } = list(input, list_shape, queries)?;
            Rows::Narrow(Stored { values: values.into_iter().map(|row| row as i32).collect(), layout })
        }
        _ => {
            let shape = drawn_shape(input, 1, queries)?;
            Rows::Flags(bytes(input, shape)?)
        }
    };

    let attention = Attention::new(shape).method(method.with_chosen_rows(!matches!(rows, Rows::All)));
    let plan = attention.plan::<f32, _>(&cpu(input)?).unwrap();
    let mut tensors = Tensors::draw(input, plan.shape())?;
    let outcome = tensors.run(&plan, |mut inputs: Inputs<_, _>| {
        if let Some(mask) = &mask {
            inputs = inputs.mask(View::new(&mask.values, mask.layout)?);
        }
        Ok(match &rows {
            Rows::All => inputs,
            Rows::Wide(list) => inputs.rows(View::new(&list.values, list.layout)?),
            Rows::Narrow(list) => inputs.rows(View::new(&list.values, list.layout)?),
            Rows::Flags(flags) => inputs.row_mask(View::new(&flags.values, flags.layout)?),
        })
    });
    match outcome {
        Ok(routing) => {
            assert_obeyed(&routing, shape, mask.as_ref(), &rows);
            tensors.verify(&attention, &routing);
        }
        Err(_) => assert!(tensors.o.values.iter().all(|value| value.is_nan())),
    }
    Ok(())
}

fn bytes(input: &mut Unstructured, shape: [usize; 4]) -> Result<Stored<u8>> {
    let pattern: [u8; 7] = input.arbitrary()?;
    let mut pattern = pattern.into_iter().map(|byte| byte.saturating_sub(100)).cycle();
    Stored::draw(input, shape, || pattern.next().unwrap())
}

/// Distinct rows, of which one may be replaced by any number.
fn list(input: &mut Unstructured, shape: [usize; 4], queries: usize) -> Result<Stored<i64>> {
    let mut order: Vec<i64> = (0..queries as i64).collect();
    fastrand::Rng::with_seed(input.arbitrary::<u8>()?.into()).shuffle(&mut order);
    let mut order = order.into_iter().cycle();
    let mut list = Stored::draw(input, shape, || order.next().unwrap_or(0))?;
    if input.arbitrary::<u8>()? > 160 {
        let place = input.choose_index(list.values.len())?;
        list.values[place] = input.arbitrary::<i64>()? >> input.int_in_range(0..=63)?;
    }
    Ok(list)
}

/// One row of a tensor whose batch and head axes broadcast.
fn row<T>(tensor: &Stored<T>, index: [usize; 3]) -> &[T] {
    let (shape, strides) = (tensor.layout.shape(), tensor.layout.strides());
    if shape[3] == 0 {
        return &[];
    }
    let start: usize = (0..3).map(|axis| index[axis] % shape[axis] * strides[axis]).sum();
    &tensor.values[start..][..shape[3]]
}

fn assert_obeyed(routing: &Snapshot, shape: Shape, mask: Option<&Stored<u8>>, rows: &Rows) {
    let mut expected_mask = Vec::new();
    for (batch, head) in (0..shape.batch * shape.heads).map(|at| (at / shape.heads, at % shape.heads)) {
        for block in 0..routing.mask_shape()[2] {
            let kept = mask.iter().flat_map(|mask| row(mask, [batch, head, block]));
            expected_mask.extend(kept.map(|&kept| u8::from(kept != 0)));
        }
        let index = [batch, head, 0];
        let mut expected: Vec<i64> = match rows {
            Rows::All => (0..shape.queries as i64).collect(),
            Rows::Wide(list) => row(list, index).to_vec(),
            Rows::Narrow(list) => row(list, index).iter().map(|&row| row.into()).collect(),
            Rows::Flags(flags) => {
                (0..).zip(row(flags, index)).filter(|pair| *pair.1 != 0).map(|pair| pair.0).collect()
            }
        };
        expected.sort_unstable();
        assert!(routing.rows(batch, head).into_iter().map(|row| row as i64).eq(expected));
    }
    if mask.is_some() {
        assert_eq!(routing.block_mask().unwrap(), expected_mask);
    }
}
