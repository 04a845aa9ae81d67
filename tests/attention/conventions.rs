//! What holds for every method: empty rows, padding, extreme values, determinism, reuse and merging.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    an_empty_row_gives_zero_and_minus_infinity,
    nan_in_dropped_blocks_changes_nothing,
    nan_in_padding_changes_nothing,
    a_block_with_nan_keys_ranks_last,
    nan_in_a_kept_key_is_not_hidden,
    logits_of_sixty_thousand,
    offsets_past_two_to_the_32,
    zero_tokens_work,
    any_finite_scale_works,
    batch_mates_do_not_matter,
    ties_go_to_the_lower_index,
    a_routing_can_be_reused_with_a_fresh_tail,
    shards_of_keys_merge_to_the_whole,
);

fn an_empty_row_gives_zero_and_minus_infinity(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 150, 32]), device.dtype(), 1);
    let outcome = case.masked(Method::mask(), |row, _| row != 1).verify(device);
    for row in 64..128 {
        assert_eq!(
            (outcome.o.row(0, 0, row), outcome.lse.row(0, 0, row)),
            (&[0.0; 32][..], &[f64::NEG_INFINITY][..])
        );
    }
}

fn with_nan(case: &Case, poisoned: impl Fn(usize, usize) -> bool) -> Case {
    let poison =
        |tensor| map(tensor, |[b, _, token, _], value| if poisoned(b, token) { f64::NAN } else { value });
    Case { k: poison(&case.k), v: poison(&case.v), ..case.clone() }
}

fn nan_in_dropped_blocks_changes_nothing(device: &impl TestDevice) {
    for block in [64, 128] {
        let case = Case::new(Shape::new([1, 2, 400, 40]), device.dtype(), 2);
        let case = case.masked(Method::mask().with_block(block), |_, column| column % 2 == 0);
        let poisoned = with_nan(&case, |_, token| token / block % 2 == 1);
        assert_eq!(poisoned.run(device).o, case.verify(device).o);
    }
}

fn sparse_methods(head_dim: usize) -> [Method; 5] {
    let prism = Prism::new(Bands::for_axes(Rope::Half, &[head_dim]).unwrap()).with_top_p(0.5);
    let tile = Method::tile(ReferenceFrames::Count(1));
    [Method::dfsattn(0.5).with_block(64), Method::pisa(0.5), Method::prism(prism), tile, Method::cluster(0.5)]
}

fn nan_in_padding_changes_nothing(device: &impl TestDevice) {
    let lengths = [201, 70];
    let case = Case::new(Shape::new([2, 1, 300, 32]), device.dtype(), 3);
    let case = case.with(|attention| attention.key_lengths(&lengths).grid(Grid::new(3, 10, 10)));
    for case in sparse_methods(32).into_iter().chain([Method::dense()]).map(|method| case.method(method)) {
        assert_eq!(with_nan(&case, |b, token| token >= lengths[b]).run(device).o, case.run(device).o);
    }
}

fn a_block_with_nan_keys_ranks_last(device: &impl TestDevice) {
    let case =
        with_nan(&Case::new(Shape::new([1, 1, 320, 32]), device.dtype(), 4), |_, token| token / 64 == 1);
    for score in [Score::Mean, Score::Covariance, Score::Hierarchical { sub_block: 16 }] {
        let outcome = case
            .method(Method::dense().with_selection(Selection::TopK(score, Budget::Blocks(4))))
            .run(device);
        assert_eq!(outcome.mask(), [1, 0, 1, 1, 1].repeat(5), "{score:?}");
        assert!(outcome.o.values().iter().all(|value| value.is_finite()));
    }
}

fn nan_in_a_kept_key_is_not_hidden(device: &impl TestDevice) {
    let mut case = Case::new(Shape::new([1, 1, 200, 16]), device.dtype(), 5);
    case.k = map(
        &case.k,
        |[_, _, token, channel], value| if (token, channel) == (150, 3) { f64::NAN } else { value },
    );
    assert!(case.run(device).o.values().iter().all(|value| value.is_nan()));
}

fn logits_of_sixty_thousand<D: TestDevice>(device: &D) {
    for &dtype in D::DTYPES {
        // Channel 0 puts a row's logits at +60,000 or −60,000, and channel 1 sets them a little apart.
        let q = Tensor::from_fn([1, 1, 70, 16], |[_, _, t, c]| [[240.0, -240.0][t % 2], 1.0, 0.0][c.min(2)]);
        let key = |sign: f64, t: usize, c: usize| [sign * 250.0, (t % 5) as f64, 0.0][c.min(2)];
        let same = Tensor::from_fn([1, 1, 300, 16], |[_, _, t, c]| key(1.0, t, c));
        let opposed = Tensor::from_fn([1, 1, 300, 16], |[_, _, t, c]| key([-1.0, 1.0][t / 200], t, c));
        for k in [same, opposed] {
            let case = Case::of(dtype, q.clone(), k, Random(6).tensor([1, 1, 300, 16]))
                .with(|layer| layer.scale(1.0));
            let (outcome, problem) = (case.verify_dense(device), case.problem());
            assert!(outcome.lse.values().iter().all(|lse| (lse.abs() - 60_000.0).abs() < 20.0));
            // Plain 16-bit attention loses the small differences, which makes its tolerance too easy here.
            assert_close(&outcome.o, problem.dense().o(), 1e-2);
        }
    }
}

fn offsets_past_two_to_the_32<D: TestDevice>(device: &D) {
    let (shape, far) = ([1, 2, 70, 16], (1 << 32) + 4096);
    let case = Case::new(Shape::new(shape), DType::BF16, 7);
    let layout = Layout::strided(shape, [0, far, 16]);
    // Only the pages that are touched take memory.
    let Ok(mut wide) = Buffer::<bf16, D>::zeros(device, layout.span().unwrap()) else {
        return ptx_sim::say_skipped(format_args!("{} cannot reserve 8 GiB", device.name()));
    };
    let [q, k, v, mut o] =
        [&case.q, &case.k, &case.v, &case.q].map(|x| Placed::new(device, x, Storage::CONTIGUOUS));
    let plan = case.attention.plan(device).unwrap();
    let mut workspace = plan.workspace().unwrap();
    plan.run(Inputs::new(q.view(), k.view(), v.view()), wide.view_mut(layout).unwrap(), &mut workspace)
        .unwrap();
    let x = wide.view(layout).unwrap();
    plan.run(Inputs::new(x, x, x), o.view_mut(), &mut workspace).unwrap();

    let first = case.run(device).o;
    assert_eq!(o.read(), Case::of(DType::BF16, first.clone(), first.clone(), first).verify_dense(device).o);
    // A truncated offset would have agreed with itself, and landed here.
    let wrapped = wide.view(Layout::strided(shape, [0, 4096, 16])).unwrap();
    plan.run(Inputs::new(q.view(), k.view(), wrapped), o.view_mut(), &mut workspace).unwrap();
    assert!((0..70).all(|row| o.read().row(0, 1, row) == [0.0; 16]));
}

fn zero_tokens_work(device: &impl TestDevice) {
    let [_, pisa, prism, _, cluster] = sparse_methods(16);
    for (batch, queries, keys) in [(1, 0, 0), (1, 0, 70), (2, 70, 0), (0, 70, 70)] {
        let case = Case::new(Shape::new([batch, 2, queries, 16]).with_keys(keys), device.dtype(), 8);
        let mut cases =
            vec![case.masked(Method::mask(), |_, _| true), case.method(Method::rows()).listing(&[])];
        cases.extend(
            [Method::dense(), pisa.clone(), prism.clone(), cluster.clone()].map(|method| case.method(method)),
        );
        for case in cases {
            case.verify(device);
        }
    }
    let empty = Case::new(Shape::new([1, 1, 0, 16]), device.dtype(), 8);
    empty.with(|attention| attention.grid(Grid::new(0, 4, 4))).method(Method::dfsattn(0.5)).verify(device);
}

fn any_finite_scale_works(device: &impl TestDevice) {
    let case = Case::new(Shape::new([1, 1, 200, 24]), device.dtype(), 9);
    for scale in [0.0, -0.3, 1e-30, 7.0] {
        let case = case.with(|attention| attention.scale(scale));
        case.verify_dense(device);
        case.masked(Method::mask().with_tail(Tail::Hybrid), |row, column| row == column).verify(device);
    }
    // At scale 0 the log-sum-exp is the logarithm of the count, and a GPU's errs differently for each count.
    for keys in 30..60 {
        Case::new(Shape::new([1, 1, 1, 8]).with_keys(keys), device.dtype(), 9)
            .with(|attention| attention.scale(0.0))
            .verify_dense(device);
    }
}

fn batch_mates_do_not_matter(device: &impl TestDevice) {
    let second = |tensor: &Tensor| {
        let [_, heads, tokens, dim] = tensor.shape();
        Tensor::from_fn([1, heads, tokens, dim], |[_, h, t, c]| tensor.row(1, h, t)[c])
    };
    let grid = Grid::new(3, 10, 10);
    let both = Case::new(Shape::new([2, 2, 300, 16]), device.dtype(), 10);
    let alone = Case::of(both.dtype, second(&both.q), second(&both.k), second(&both.v));
    for method in sparse_methods(16).into_iter().chain([Method::dense()]) {
        let both = both.with(|attention| attention.grid(grid).key_lengths(&[90, 280]).method(method.clone()));
        let alone = alone.with(|attention| attention.grid(grid).key_lengths(&[280]).method(method));
        assert_eq!(second(&both.run(device).o), alone.run(device).o);
    }
}

#[test]
fn the_thread_count_does_not_matter() {
    let case = Case::new(Shape::new([1, 3, 2400, 16]), DType::F32, 11)
        .with(|layer| layer.grid(Grid::new(6, 20, 20)));
    let cases = sparse_methods(16).map(|method| case.method(method));
    let rows = Case { cache: Some(case.q.clone()), ..case.method(Method::rows()).listing(&[5, 2000]) };
    for case in cases.iter().chain([&case, &rows]) {
        let [one, five] = [1, 5].map(|threads| case.run(&Cpu::with_threads(threads).unwrap()).o);
        assert_eq!(one, five);
    }
}

#[test]
fn heads_that_are_packed_in_several_passes_stay_apart() {
    let case = Case::new(Shape::new([3, 2, 20, 256]).with_kv_heads(1).with_keys(2100), DType::BF16, 12);
    let case = case.with(|attention| attention.key_lengths(&[2100, 300, 1500]));
    for case in [case.method(Method::pisa(0.25)), case.method(Method::rows()).listing(&[3, 7])] {
        case.verify(&Cpu::with_threads(1).unwrap());
    }
}

fn ties_go_to_the_lower_index(device: &impl TestDevice) {
    let mut case = Case::new(Shape::new([1, 1, 64, 16]).with_keys(40 * 64), device.dtype(), 13);
    case.k = map(&case.k, |_, _| 0.5);
    for score in [Score::Mean, Score::Hierarchical { sub_block: 16 }] {
        let outcome = case
            .method(Method::dense().with_selection(Selection::TopK(score, Budget::Blocks(3))))
            .run(device);
        assert_eq!(outcome.mask(), [vec![1; 3], vec![0; 37]].concat());
    }
}

fn a_routing_can_be_reused_with_a_fresh_tail<D: TestDevice>(device: &D) {
    let steps = [14, 15]
        .map(|seed| Case::new(Shape::new([1, 2, 320, 16]), DType::F16, seed).method(Method::pisa(0.4)));
    let place = |tensor| Placed::<f16, D>::new(device, tensor, Storage::CONTIGUOUS);
    let placed = steps.each_ref().map(|step| [&step.q, &step.k, &step.v].map(place));
    let [earlier, later] = placed.each_ref().map(|[q, k, v]| Inputs::new(q.view(), k.view(), v.view()));
    let plan = steps[0].attention.plan(device).unwrap();
    let (mut routing, mut workspace, mut o) =
        (plan.routing().unwrap(), plan.workspace().unwrap(), place(&steps[0].q));

    assert_refused(plan.attend(later, &routing, o.view_mut(), &mut workspace), &["routing is empty"]);
    plan.route(earlier, &mut routing, &mut workspace).unwrap();
    plan.attend(later, &routing, o.view_mut(), &mut workspace).unwrap();
    let kept = routing.snapshot().unwrap();
    assert_eq!(kept.block_mask().unwrap(), steps[0].run(device).mask());
    assert_ne!(kept.block_mask().unwrap(), steps[1].run(device).mask());
    steps[1].problem().routed(&kept).unwrap().check(DType::F16, &o.read(), None).unwrap();

    plan.reselect(later.budget(Budget::Density(0.2)), &mut routing, &mut workspace).unwrap();
    assert_eq!(
        routing.snapshot().unwrap().block_mask().unwrap(),
        steps[1].method(Method::pisa(0.2)).run(device).mask()
    );
}

fn shards_of_keys_merge_to_the_whole<D: TestDevice>(device: &D) {
    let shape = Shape::new([2, 2, 70, 40]).with_keys(300);
    let case = Case::new(shape, DType::F16, 16);
    let strided = Storage { axes: [2, 0, 1], gaps: [1, 0, 1] };
    let [q, k, v] = [&case.q, &case.k, &case.v].map(|tensor| Placed::<f16, D>::new(device, tensor, strided));
    let shard = |keys: std::ops::Range<usize>| {
        let plan = Attention::new(shape.with_keys(keys.len())).plan(device).unwrap();
        let mut o = Placed::new(device, &case.q, strided);
        let mut lse = Placed::new(device, &Random(0).tensor(shape.lse_shape()), strided);
        let inputs = Inputs::new(
            q.view(),
            k.view().narrow(2, keys.clone()).unwrap(),
            v.view().narrow(2, keys).unwrap(),
        );
        plan.run(inputs, Outputs::with_lse(o.view_mut(), lse.view_mut()), &mut plan.workspace().unwrap())
            .unwrap();
        (o, lse)
    };
    let (mut o, mut lse) = shard(0..0);
    for keys in [0..0, 0..7, 7..7, 7..200, 200..300] {
        let (other_o, other_lse) = shard(keys.clone());
        merge(device, o.view_mut(), lse.view_mut(), other_o.view(), other_lse.view()).unwrap();
        if keys.end == 0 {
            assert!(o.read().values().iter().all(|&value| value == 0.0));
            assert!(lse.read().values().iter().all(|&value| value == f64::NEG_INFINITY));
        }
    }
    case.problem().dense().check(DType::F16, &o.read(), Some(&lse.read())).unwrap();
}
