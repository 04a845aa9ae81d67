//! Seeded random cases against the reference.

use dit_kernels::reference::Tensor;
use dit_kernels::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::harness::*;
use crate::packed::Packed;

on_every_device!(
    dense_attention,
    callers_masks,
    scored_selections,
    tilted_tails,
    tile_masks,
    neighbourhoods,
    chosen_rows,
    packed_sequences
);

/// The sizes that shrink when a case fails. Every other choice follows from `seed`.
#[derive(Debug, Clone)]
struct Draw {
    batch: usize,
    kv_heads: usize,
    group: usize,
    queries: usize,
    keys: usize,
    head_dim: usize,
    grid: [usize; 3],
    text: [usize; 2],
    dtype: DType,
    block: usize,
    precision: Precision,
    masks_keys: bool,
    biases_keys: bool,
    is_packed: bool,
    seed: u64,
}

fn for_random_draws<D: TestDevice>(seed: u64, test: impl Fn(Draw, &mut Random)) {
    let length = || prop_oneof![3 => 1..400usize, 1 => select(&[1, 63, 64, 65, 127, 128, 129, 256][..])];
    let head_dim = prop_oneof![
        select(&[8, 16, 40, 64, 72, 80, 96, 128, 160, 256][..]),
        (1..=32usize).prop_map(|n| 8 * n)
    ];
    let text = || prop_oneof![2 => Just(0), 1 => 1..80usize];
    let sizes = (1..=2usize, 1..=2usize, 1..=2usize, length(), length(), head_dim);
    let choices = ([1..=5usize, 1..=9, 1..=11], [text(), text()], select(D::DTYPES), select(&[64, 128][..]));
    let draws =
        (sizes, choices, any::<u64>().no_shrink()).prop_map(|(sizes, (grid, text, dtype, block), seed)| {
            let (batch, kv_heads, group, queries, keys, head_dim) = sizes;
            // Wide heads come singly, to keep the reference quick.
            let (batch, kv_heads) = if head_dim > 96 { (1, 1) } else { (batch, kv_heads) };
            let precision =
                if seed % 3 == 0 && head_dim <= D::INT8_DIM { Precision::Int8 } else { Precision::Full };
            let masks_keys = seed % 4 == 0;
            Draw {
                batch,
                kv_heads,
                group,
                queries,
                keys,
                head_dim,
                grid,
                text,
                dtype,
                block,
                precision,
                masks_keys,
                biases_keys: seed / 12 % 3 == 0,
                is_packed: false,
                seed,
            }
        });
    let seed =
        std::env::var("DITK_TEST_SEED").map_or(seed, |offset| seed + 100 * offset.parse::<u64>().unwrap());
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(seed), None);
    let config =
        Config { cases: D::CASES, rng_seed, failure_persistence, max_shrink_iters: 16, ..Config::default() };
    let outcome = TestRunner::new(config).run(&draws, |draw| {
        test(draw.clone(), &mut Random(!draw.seed));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

impl Draw {
    /// Any two lengths, with strides of its own for each tensor, and sometimes padding, a key mask, a bias and a scale.
    fn case(&self, random: &mut Random) -> Case {
        let shape = Shape::new([self.batch, self.kv_heads * self.group, self.queries, self.head_dim]);
        let mut case =
            Case::new(shape.with_kv_heads(self.kv_heads).with_keys(self.keys), self.dtype, self.seed);
        for storage in &mut case.storage {
            let axes = random.permutation(3);
            *storage = Storage {
                axes: [0, 1, 2].map(|i| axes[i] as usize),
                gaps: [(); 3].map(|()| random.below(3)),
            };
        }
        if random.below(3) == 0 && !self.is_packed {
            let lengths: Vec<usize> = (0..self.batch).map(|_| random.below(self.keys + 1)).collect();
            let pad = |tensor| {
                map(tensor, |[b, _, token, _], value| if token < lengths[b] { value } else { f64::NAN })
            };
            (case.k, case.v) = (pad(&case.k), pad(&case.v));
            case.attention = case.attention.key_lengths(&lengths);
        }
        if self.masks_keys {
            let shape = [[1, self.batch][random.below(2)], 1, 1, self.keys];
            let (gap, every) = (random.below(self.keys)..random.below(2 * self.keys), 2 + random.below(20));
            let mask =
                Tensor::from_fn(shape, |[.., key]| (!gap.contains(&key) && random.below(every) > 0).into());
            let keeps = |batch: usize, key: usize| mask.row(batch % shape[0], 0, 0)[key] != 0.0;
            let pad =
                |tensor| map(tensor, |[b, _, key, _], value| if keeps(b, key) { value } else { f64::NAN });
            (case.k, case.v) = (pad(&case.k), pad(&case.v));
            case.key_mask = Some(mask);
        }
        if self.biases_keys {
            // Its own draws leave those of the other choices as they are.
            let random = &mut Random(self.seed);
            // Where the biases alone decide the weights, all rows round them alike. The 8-bit tolerance then rests on a single
            // draw of that noise, which says too little of another.
            let widest = if self.precision == Precision::Int8 { 0.5 } else { 3.0 };
            let (shape, spread) =
                ([[1, self.batch][random.below(2)], 1, 1, self.keys], [0.0, 1.0, widest][random.below(3)]);
            let (padding, every) =
                ([f64::NEG_INFINITY, f32::MIN.into(), -1e9, -1e4][random.below(4)], 2 + random.below(20));
            let bias = |_| if random.below(every) == 0 { padding } else { spread * (random.normal() - 1.0) };
            case.key_bias = Some(Tensor::from_fn(shape, bias));
        }
        case.precision = Some(self.precision);
        if random.below(3) == 0 {
            case.attention = case.attention.scale((random.normal() / (self.head_dim as f64).sqrt()) as f32);
        }
        case
    }

    /// Self-attention over a grid and text.
    fn grid_case(&self, [frames, height, width]: [usize; 3], random: &mut Random) -> Case {
        let tokens = frames * height * width + self.text[0] + self.text[1];
        let case = Self { queries: tokens, keys: tokens, ..self.clone() }.case(random);
        case.with(|attention| {
            attention.grid(Grid::new(frames, height, width)).text(self.text[0], self.text[1])
        })
    }

    /// A case and a method with any order and tail.
    fn ordered_case(&self, random: &mut Random) -> (Case, Method) {
        let (case, order) = match random.below(5) {
            0 => (self.case(random), Order::Given),
            1 => (self.grid_case(self.grid, random), Order::Given),
            2 => (self.grid_case(self.grid, random), Order::Hilbert),
            3 => (self.grid_case(self.grid, random), Order::Clustered),
            _ => {
                let permutation = random.permutation(self.grid.iter().product());
                (self.grid_case(self.grid, random), Order::Permutation(permutation.into()))
            }
        };
        let tail = [Tail::None, Tail::None, Tail::Zeroth, Tail::Hybrid][random.below(4)];
        let method = Method::dense().with_order(order).with_block(self.block).with_tail(tail);
        (
            case,
            if tail == Tail::None { method } else { method.with_tail_group(self.block >> random.below(3)) },
        )
    }
}

fn random_mask(case: &Case, block: usize, random: &mut Random) -> Tensor {
    let [batch, heads, queries, _] = case.q.shape();
    let [batch, heads] = [batch, heads].map(|len| [1, len][random.below(2)]);
    let shape = [batch, heads, queries.div_ceil(block), case.k.shape()[2].div_ceil(block)];
    Tensor::from_fn(shape, |_| [0.0, 0.0, 1.0, 255.0][random.below(4)])
}

fn dense_attention<D: TestDevice>(device: &D) {
    for_random_draws::<D>(1, |draw, random| {
        draw.case(random).method(Method::dense().with_block(draw.block)).verify_dense(device);
    });
}

fn callers_masks<D: TestDevice>(device: &D) {
    for_random_draws::<D>(2, |draw, random| {
        let (case, method) = draw.ordered_case(random);
        let mask = random_mask(&case, draw.block, random);
        let case =
            Case { mask: Some(mask.clone()), ..case.method(method.clone().with_selection(Selection::Mask)) };
        let outcome = case.verify(device);

        // The routing that the reference was given must be the caller's mask, plus text and less padding.
        let (stored, [batches, heads, rows, columns]) = (outcome.mask(), mask.shape());
        let with_text = case.attention == case.attention.clone().text(draw.text[0], draw.text[1]);
        let [before, after] = if with_text { draw.text } else { [0, 0] };
        let holds_text = |order: Vec<usize>, block: usize, tokens: usize| {
            let block = order.chunks(draw.block).nth(block)?;
            Some(block.iter().any(|&token| token < before || token + after >= tokens))
        };
        let expected =
            Tensor::from_fn([draw.batch, case.q.shape()[1], rows, columns], |[b, h, row, column]| {
                let text_row = holds_text(outcome.routing.query_order(b, h), row, case.q.shape()[2]).unwrap();
                let text_column = holds_text(outcome.routing.key_order(b, h), column, case.k.shape()[2]);
                text_column
                    .is_some_and(|text| {
                        text || text_row || mask.row(b % batches, h % heads, row)[column] != 0.0
                    })
                    .into()
            });
        assert!(stored.iter().map(|&kept| f64::from(kept)).eq(expected.values().iter().copied()));
    });
}

fn scored_selections<D: TestDevice>(device: &D) {
    for_random_draws::<D>(3, |draw, random| {
        let (case, method) = draw.ordered_case(random);
        let budget =
            [Budget::Density((1 + random.below(10)) as f64 / 10.0), Budget::Blocks(2)][random.below(2)];
        let selection = match random.below(4) {
            0 => Selection::TopK(Score::Mean, budget),
            1 => Selection::TopK(Score::Covariance, budget),
            2 => Selection::TopK(Score::Hierarchical { sub_block: draw.block >> random.below(3) }, budget),
            _ => {
                let bands =
                    Bands::for_axes([Rope::Half, Rope::Interleaved][random.below(2)], &[draw.head_dim]);
                let mut prism = Prism::new(bands.unwrap()).with_top_p(random.below(11) as f64 / 10.0);
                [prism.calibrate, prism.force_diagonal, prism.force_first] =
                    [(); 3].map(|()| random.below(2) == 0);
                Selection::Prism(prism)
            }
        };
        case.method(method.with_selection(selection)).verify(device);
    });
}

fn tilted_tails<D: TestDevice>(device: &D) {
    for_random_draws::<D>(7, |draw, random| {
        let (case, method) = draw.ordered_case(random);
        let order = if method.order == Order::Given { Order::Clustered } else { method.order };
        let score = [Score::TailError, Score::TailError, Score::Mean][random.below(3)];
        let selection = Selection::TopK(score, Budget::Density((1 + random.below(8)) as f64 / 10.0));
        let method = Method::cluster(1.0).with_order(order).with_selection(selection).with_block(draw.block);
        case.method(method.with_tail_group((16 << random.below(4)).min(draw.block))).verify(device);
    });
}

fn tile_case(draw: &Draw, random: &mut Random) -> (Case, Method) {
    let references = match random.below(2) {
        0 => ReferenceFrames::Count(random.below(4)),
        _ => ReferenceFrames::List((0..random.below(3)).map(|_| random.below(draw.grid[0])).collect()),
    };
    (draw.grid_case(draw.grid, random), Method::tile(references).with_block(draw.block))
}

fn tile_masks<D: TestDevice>(device: &D) {
    for_random_draws::<D>(4, |draw, random| {
        let (case, method) = tile_case(&draw, random);
        case.method(method).verify(device);
    });
}

fn npa_case(draw: &Draw, random: &mut Random) -> (Case, Method) {
    let [height, width] = [draw.grid[0] + draw.grid[1], 2 * draw.grid[2]];
    let sides = [height, width].map(|len| len / 3 + 1 + random.below(len));
    let windows = Windows::new(sides[0], sides[1]).with_patch_text(random.below(2) == 0);
    let mut case = draw.grid_case([1, height, width], random);
    case.jitter = (random.below(2) == 0).then(|| sides.map(|side| random.below((side / 2).max(1) + 1)));
    if windows.patch_text {
        let patches = windows.origins(Grid::new(1, height, width), case.jitter).unwrap().len();
        let shape = |heads| [draw.batch, heads, patches * (draw.text[0] + draw.text[1]), draw.head_dim];
        case.patch_text =
            Some([draw.kv_heads * draw.group, draw.kv_heads].map(|heads| random.tensor(shape(heads))));
    }
    (case, Method::npa(windows).with_block(draw.block))
}

fn neighbourhoods<D: TestDevice>(device: &D) {
    for_random_draws::<D>(5, |draw, random| {
        let (case, method) = npa_case(&Draw { text: draw.text.map(|len| len / 4), ..draw }, random);
        case.method(method).verify(device);
    });
}

fn chosen_rows<D: TestDevice>(device: &D) {
    for_random_draws::<D>(6, |draw, random| {
        let (mut case, method) = match random.below(6) {
            0 => tile_case(&draw, random),
            1 => npa_case(&Draw { text: draw.text.map(|len| len / 4), ..draw.clone() }, random),
            2 => {
                let (case, method) = draw.ordered_case(random);
                (case, method.with_selection(Method::pisa(0.5).selection))
            }
            3 => draw.ordered_case(random),
            _ => (draw.case(random), Method::dense().with_block(draw.block)),
        };
        let [batch, heads, queries, _] = case.q.shape();
        let [batches, lists] = [batch, heads].map(|len| [1, len][random.below(2)]);
        let orders: Vec<_> = (0..batches * lists).map(|_| random.permutation(queries)).collect();
        let shape = [batches, lists, 1, random.below(queries + 1)];
        let rows = Tensor::from_fn(shape, |[b, h, _, place]| orders[b * lists + h][place].into());
        let cache = case.rounded(&random.tensor(case.q.shape()));
        (case.rows, case.cache) = (Some(rows.clone()), Some(cache.clone()));

        let outcome = case.method(method.with_chosen_rows(true)).verify(device);
        for (b, h) in (0..batch * heads).map(|index| (index / heads, index % heads)) {
            let listed = |row: &usize| rows.row(b % batches, h % lists, 0).contains(&(*row as f64));
            let (chosen, others): (Vec<usize>, Vec<usize>) = (0..queries).partition(listed);
            assert_eq!(outcome.routing.rows(b, h), chosen);
            for row in others {
                assert_eq!(outcome.o.row(b, h, row), cache.row(b, h, row));
                assert!(outcome.lse.row(b, h, row)[0].is_nan(), "the log-sum-exp of row {row} was written");
            }
        }
    });
}

fn packed_sequences<D: TestDevice>(device: &D) {
    for_random_draws::<D>(8, |draw, random| {
        let case = Draw { batch: 1, is_packed: true, ..draw.clone() }.case(random);
        let segments = 1 + random.below(4);
        let limits = [draw.queries, draw.keys].map(|total| {
            let mut limit =
                |_| [0, total, random.below(total + 1), random.below(total + 1)][random.below(4)] as i32;
            let mut limits: Vec<i32> = (0..=segments).map(&mut limit).collect();
            limits.sort_unstable();
            limits
        });
        let method = match random.below(8) {
            0 => Method::pisa(0.5),
            1 => Method::cluster(0.3),
            2 => Method::dfsattn(0.5).with_order(Order::Given),
            3 => Method::preset("prism", draw.head_dim, &MethodOptions::default())
                .unwrap_or_else(|_| Method::dense()),
            4 | 5 => Method::auto_at_density(0.3),
            _ => Method::dense(),
        };
        let spare = [random.below(100), random.below(100)];
        let mut packed = Packed::new(case, limits, spare);
        packed.scale =
            (random.below(3) == 0).then(|| (random.normal() / (draw.head_dim as f64).sqrt()) as f32);
        packed.verify(device, &method.with_precision(draw.precision));
    });
}
