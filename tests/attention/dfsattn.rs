//! The Hilbert order, hierarchical scores and the mask schedule.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    gather_then_scatter_is_the_identity,
    uniform_sub_blocks_rank_by_true_attention_mass,
    one_sub_block_per_block_ranks_like_centroids,
    density_one_is_dense_under_any_order,
    text_is_exact_and_comes_on_top_of_a_density,
);

fn points(grid: Grid) -> Vec<[usize; 3]> {
    let point = |token: usize| {
        [token / (grid.height * grid.width), token / grid.width % grid.height, token % grid.width]
    };
    grid.hilbert_order().unwrap().into_iter().map(|token| point(token as usize)).collect()
}

/// How far each step goes along each axis.
fn steps(grid: Grid) -> Vec<[usize; 3]> {
    points(grid).windows(2).map(|pair| [0, 1, 2].map(|axis| pair[0][axis].abs_diff(pair[1][axis]))).collect()
}

fn jumps(grid: Grid) -> Vec<usize> {
    steps(grid).iter().map(|step| step.iter().sum()).filter(|&length| length > 1).collect()
}

#[test]
fn the_order_is_a_bijection_on_every_grid() {
    let small = (0..4 * 20 * 20).map(|index| Grid::new(index / 400, index / 20 % 20, index % 20));
    for grid in small.chain([Grid::new(1, 1, 70_000), Grid::new(70_000, 1, 1), Grid::new(1, 45, 67)]) {
        let mut order = grid.hilbert_order().unwrap();
        order.sort_unstable();
        assert!(order.into_iter().eq(0..(grid.frames * grid.height * grid.width) as u32), "{grid}");
    }
}

#[test]
fn a_cube_is_walked_by_neighbours_and_aligned_runs_fill_cubes() {
    let grid = Grid::new(16, 16, 16);
    assert_eq!(jumps(grid), [0usize; 0]);
    for side in [2, 4, 8] {
        for run in points(grid).chunks(side * side * side) {
            assert!(run.iter().all(|point| point.map(|x| x / side) == run[0].map(|x| x / side)));
        }
    }
}

#[test]
fn videos_follow_the_published_curve() {
    assert_eq!(Grid::new(2, 2, 2).hilbert_order().unwrap(), [0, 4, 6, 2, 3, 7, 5, 1]);
    let order = Grid::new(2, 3, 3).hilbert_order().unwrap();
    assert_eq!(order, [0, 3, 4, 1, 10, 13, 12, 9, 16, 15, 6, 7, 8, 17, 14, 11, 2, 5]);
    for (frames, count, longest) in [(21, 577, 58), (33, 779, 80)] {
        let jumps = jumps(Grid::new(frames, 45, 80));
        assert_eq!((jumps.len(), jumps.into_iter().max()), (count, Some(longest)));
    }
}

#[test]
fn images_follow_a_curve_that_never_jumps() {
    assert_eq!(jumps(Grid::new(1, 64, 64)), [0usize; 0]);
    for run in points(Grid::new(1, 64, 64)).chunks(64) {
        assert!(run.iter().all(|point| point.map(|x| x / 8) == run[0].map(|x| x / 8)));
    }
    for grid in (0..40 * 40).map(|index| Grid::new(1, 1 + index / 40, 1 + index % 40)) {
        assert!(steps(grid).as_flattened().iter().all(|&length| length <= 1), "{grid}");
        assert!(jumps(grid).len() <= 1, "{grid} has more than one diagonal step");
    }
}

#[test]
fn the_schedule_is_dense_then_rebuilds_three_times() {
    let schedule = MaskSchedule::dfsattn(50);
    for step in 0..50 {
        let expected = match step {
            0..12 => MaskStep::Dense,
            12 => MaskStep::Route(Budget::Density(0.3)),
            24 => MaskStep::Route(Budget::Density(0.2)),
            36 => MaskStep::Route(Budget::Density(0.1)),
            _ => MaskStep::Reuse,
        };
        assert_eq!(schedule.at(step), expected);
    }
    assert!((1..4).all(|step| matches!(MaskSchedule::dfsattn(4).at(step), MaskStep::Route(_))));
    assert_refused(MaskSchedule::new(0, 0, &[0.1]), &["interval"]);
    assert_refused(MaskSchedule::new(0, 1, &[0.1, 1.1]), &["density", "1.1"]);
}

#[test]
fn a_density_is_not_truncated_by_rounding() {
    let case = Case::new(Shape::new([1, 1, 1, 8]).with_keys(6400), DType::F32, 1);
    for (density, blocks) in [(0.3 - 2.0 * 0.1, 10), (0.29, 29), (0.299, 29), (1e-6, 1)] {
        let mask = case.method(Method::pisa(density)).run(&Cpu::new()).mask();
        assert_eq!(mask.iter().filter(|&&kept| kept == 1).count(), blocks);
    }
}

fn gather_then_scatter_is_the_identity(device: &impl TestDevice) {
    // Each query sees only the key of its own index, so the output must be v itself.
    let code = Tensor::from_fn([1, 1, 210, 8], |[_, _, token, bit]| [-32.0, 32.0][token >> bit & 1]);
    let case = Case::of(device.dtype(), code.clone(), code, Random(2).tensor([1, 1, 210, 8]));
    let case = case.with(|attention| attention.grid(Grid::new(5, 6, 7)).scale(1.0));
    let outcome =
        case.masked(Method::mask().with_order(Order::Hilbert), |row, column| row == column).run(device);
    assert_eq!(outcome.o, case.rounded(&case.v));
    assert!(
        outcome
            .routing
            .query_order(0, 0)
            .iter()
            .map(|&token| token as u32)
            .eq(Grid::new(5, 6, 7).hilbert_order().unwrap())
    );
}

fn top_two(score: Score) -> Method {
    Method::dense().with_selection(Selection::TopK(score, Budget::Blocks(2)))
}

/// Sub-blocks of identical tokens stand for sub-blocks of one token.
fn uniform_sub_blocks_rank_by_true_attention_mass(device: &impl TestDevice) {
    let [q, k, v] = [3, 4, 5].map(|seed| Random(seed).clustered([1, 1, 512, 16], 16, 0.0));
    let case = Case::of(device.dtype(), q, k, v);
    let (mask, problem) =
        (case.method(top_two(Score::Hierarchical { sub_block: 16 })).run(device).mask(), case.problem());
    let total = problem.dense().lse().clone();
    let parts: Vec<Tensor> =
        (0..8).map(|block| problem.masked(move |_, _, _, key| key / 64 == block).lse().clone()).collect();
    for (row, kept) in mask.chunks(8).enumerate() {
        let mass = |block: usize| -> f64 {
            (row * 64..row * 64 + 64)
                .map(|query| (parts[block].values()[query] - total.values()[query]).exp())
                .sum()
        };
        for (block, &kept) in kept.iter().enumerate() {
            assert_eq!(kept == 1, (0..8).filter(|&other| mass(other) > mass(block)).count() < 2);
        }
    }
}

fn one_sub_block_per_block_ranks_like_centroids(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 2, 600, 16]), device.dtype(), 6);
    let [whole, mean] =
        [Score::Hierarchical { sub_block: 64 }, Score::Mean].map(|score| case.method(top_two(score)));
    assert_eq!(whole.verify(device).mask(), mean.verify(device).mask());
}

fn density_one_is_dense_under_any_order(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 210, 32]), device.dtype(), 7)
        .with(|layer| layer.grid(Grid::new(5, 6, 7)));
    for order in [Order::Given, Order::Hilbert, Order::Permutation(Random(8).permutation(210).into())] {
        assert_eq!(
            case.method(Method::dfsattn(1.0).with_order(order)).verify_dense(device).routing.density(),
            1.0
        );
    }
}

fn text_is_exact_and_comes_on_top_of_a_density(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 10 + 560 + 70, 16]), device.dtype(), 9);
    let case = case.with(|attention| attention.grid(Grid::new(7, 8, 10)).text(10, 70));
    // Three of the ten blocks hold text. A count of blocks includes them.
    let budgets = [Budget::Density(0.1), Budget::Density(0.5), Budget::Blocks(2), Budget::Blocks(5)];
    for (budget, kept) in budgets.into_iter().zip([4, 6, 4, 5]) {
        let selection = Selection::TopK(Score::Hierarchical { sub_block: 16 }, budget);
        let outcome =
            case.method(Method::dfsattn(1.0).with_selection(selection).with_block(64)).verify(device);
        let counts: Vec<u8> = outcome.mask().chunks(10).map(|row| row.iter().sum()).collect();
        assert_eq!(counts, [vec![10], vec![kept; 7], vec![10, 10]].concat());
        let text: Vec<usize> = (0..10).chain(570..640).collect();
        assert_close(
            &gather(&outcome.o, &text),
            &gather(case.problem().dense().o(), &text),
            device.rounding(),
        );
    }
}
