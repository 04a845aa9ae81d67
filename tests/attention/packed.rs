//! Packed sequences. `properties` draws limits for every method that takes them.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::harness::*;

on_every_device!(
    the_segments_of_video_engines,
    a_segment_is_not_affected_by_the_others,
    each_segment_keeps_its_own_budget,
    one_plan_serves_any_lengths,
    bad_limits_are_refused,
    a_routing_is_reused_only_for_its_own_lengths,
    what_is_fixed_for_one_length_is_refused,
);

/// A case of one batch item, cut into segments.
pub struct Packed {
    case: Case,
    limits: [Vec<i32>; 2],
    room: [usize; 2],
    pub scale: Option<f32>,
}

impl Packed {
    /// The plan has room for `spare` more queries and keys than the longest segment has.
    pub fn new(case: Case, limits: [Vec<i32>; 2], spare: [usize; 2]) -> Self {
        let longest =
            |limits: &[i32]| limits.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0) as usize;
        Self { room: [0, 1].map(|side| longest(&limits[side]) + spare[side]), case, limits, scale: None }
    }

    fn of_noise(dtype: DType, queries: &[i32], keys: &[i32]) -> Self {
        let [total_queries, total_keys] = [queries, keys].map(|limits| limits[limits.len() - 1] as usize);
        let shape = Shape::new([1, 2, total_queries, 16]).with_keys(total_keys).with_kv_heads(1);
        Self::new(Case::new(shape, dtype, 1), [queries.into(), keys.into()], [0, 0])
    }

    fn describe(&self, batch: usize, [queries, keys]: [usize; 2], method: &Method) -> Attention {
        let ([_, heads, _, dim], kv_heads) = (self.case.q.shape(), self.case.k.shape()[1]);
        let shape = Shape::new([batch, heads, queries, dim]).with_keys(keys).with_kv_heads(kv_heads);
        let attention = Attention::new(shape).method(method.clone());
        self.scale.map_or(attention.clone(), |scale| attention.scale(scale))
    }

    fn under(&self, method: &Method) -> Case {
        let attention = self.describe(self.limits[0].len() - 1, self.room, method).packed();
        Case { attention, limits: Some(self.limits.clone()), ..self.case.clone() }
    }

    /// A segment's queries, and the call that it stands for.
    fn segment(&self, index: usize, method: &Method) -> (Vec<usize>, Case) {
        let [queries, keys] = self
            .limits
            .each_ref()
            .map(|limits| Vec::from_iter(limits[index] as usize..limits[index + 1] as usize));
        let of_keys =
            |all: &Tensor| Tensor::from_fn([1, 1, 1, keys.len()], |[.., key]| all.row(0, 0, 0)[keys[key]]);
        let case = Case {
            attention: self.describe(1, [queries.len(), keys.len()], method),
            q: gather(&self.case.q, &queries),
            k: gather(&self.case.k, &keys),
            v: gather(&self.case.v, &keys),
            key_mask: self.case.key_mask.as_ref().map(of_keys),
            key_bias: self.case.key_bias.as_ref().map(of_keys),
            ..self.case.clone()
        };
        (queries, case)
    }

    /// Holds every segment to the reference, and every other row to that of a query without keys.
    #[track_caller]
    pub fn verify(&self, device: &impl TestDevice, method: &Method) -> Outcome {
        let outcome = self.under(method).run(device);
        let mut others = Vec::from_iter(0..self.case.q.shape()[2]);
        assert_eq!(outcome.routing.segments().len(), self.limits[0].len() - 1);
        for (index, routing) in outcome.routing.segments().iter().enumerate() {
            let (queries, case) = self.segment(index, method);
            others.retain(|token| !queries.contains(token));
            if queries.is_empty() {
                continue;
            }
            let (problem, [o, lse]) =
                (case.problem(), [&outcome.o, &outcome.lse].map(|all| gather(all, &queries)));
            let checked = problem.check_selection(routing, device.rounding() * 10.0);
            if let Err(mismatch) =
                checked.and_then(|()| problem.routed(routing).unwrap().check(case.dtype, &o, Some(&lse)))
            {
                panic!(
                    "{mismatch}\nin segment {index} of {:?} on {}: {:?}",
                    self.limits,
                    device.name(),
                    case.attention
                );
            }
        }
        assert!(gather(&outcome.o, &others).values().iter().all(|&value| value == 0.0));
        assert!(gather(&outcome.lse, &others).values().iter().all(|&value| value == f64::NEG_INFINITY));
        outcome
    }
}

fn in_both_precisions(methods: impl IntoIterator<Item = Method>) -> impl Iterator<Item = Method> {
    methods
        .into_iter()
        .flat_map(|method| [Precision::Full, Precision::Int8].map(|it| method.clone().with_precision(it)))
}

fn the_segments_of_video_engines(device: &impl TestDevice) {
    let padding_dropped_from_keys = Packed::of_noise(device.dtype(), &[0, 200, 400], &[0, 196, 266]);
    let padding_as_a_segment =
        Packed::of_noise(device.dtype(), &[0, 197, 200, 400, 400], &[0, 197, 200, 400, 400]);
    let no_keys = Packed::of_noise(device.dtype(), &[0, 70], &[0, 0]);
    let no_queries = Packed::of_noise(device.dtype(), &[0, 0], &[0, 70]);
    let no_segments = Packed::of_noise(device.dtype(), &[9], &[9]);
    for mut packed in [padding_dropped_from_keys, padding_as_a_segment, no_keys, no_queries, no_segments] {
        packed.room = packed.room.map(|room| room + 1);
        for method in in_both_precisions([Method::dense(), Method::auto_at_density(0.4)]) {
            packed.verify(device, &method);
        }
    }
}

fn a_segment_is_not_affected_by_the_others(device: &impl TestDevice) {
    let mut packed = Packed::of_noise(device.dtype(), &[0, 30, 230, 260], &[0, 45, 245, 300]);
    let clean = packed.case.clone();
    let only = |tensor, kept: std::ops::Range<usize>| {
        map(tensor, |[_, _, token, _], x| if kept.contains(&token) { x } else { f64::NAN })
    };
    let spoilt = Case {
        q: only(&clean.q, 30..230),
        k: only(&clean.k, 45..245),
        v: only(&clean.v, 45..245),
        ..clean.clone()
    };
    for method in in_both_precisions([Method::dense(), Method::pisa(0.4), Method::auto_at_density(0.4)]) {
        let [first, second] = [&clean, &spoilt].map(|case| {
            packed.case = case.clone();
            gather(&packed.under(&method).run(device).o, &Vec::from_iter(30..230))
        });
        assert!(first == second, "{method:?}");
    }
}

/// Under one budget for both, the large values of the easy segment would hide the error of the hard one.
fn each_segment_keeps_its_own_budget<D: TestDevice>(device: &D) {
    let (mut random, easy, all) = (Random(2), D::SPARSE_TOKENS, D::SPARSE_TOKENS + 400);
    let mut draw = |size: f64| {
        let (structured, noise) =
            (random.clustered([1, 1, all, 16], 192, 0.05), random.tensor([1, 1, all, 16]));
        map(
            &noise,
            |[_, _, token, channel], x| {
                if token < easy { size * structured.row(0, 0, token)[channel] } else { x }
            },
        )
    };
    let limits = vec![0, easy as i32, all as i32];
    let packed = Packed::new(
        Case::of(device.dtype(), draw(1.0), draw(1.0), draw(100.0)),
        [limits.clone(), limits],
        [50, 50],
    );
    let outcome = packed.under(&Method::auto(0.02)).run(device);
    for index in 0..2 {
        let (queries, case) = packed.segment(index, &Method::dense());
        let error = case.sampled_error(&gather(&outcome.o, &queries));
        assert!(error < 0.025, "segment {index} errs by {error}");
    }
    let densities = Vec::from_iter(outcome.routing.segments().iter().map(Snapshot::density));
    assert!(densities[0] < 0.5 && densities[1] > 0.9, "{densities:?}");
}

/// Calls with other limits and totals on one plan, workspace and routing.
struct Session<D: TestDevice> {
    device: D,
    plan: Plan<f16, D>,
    workspace: Workspace<D>,
    routing: Routing<D>,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Run,
    RouteAndAttend,
    Reselect,
    Attend,
}

impl<D: TestDevice> Session<D> {
    fn new(device: &D, method: Method) -> Self {
        let plan = Attention::new(Shape::new([2, 1, 200, 16])).method(method).packed().plan(device).unwrap();
        Self {
            device: device.clone(),
            workspace: plan.workspace().unwrap(),
            routing: plan.routing().unwrap(),
            plan,
        }
    }

    /// The output, which starts as ones, and what went wrong.
    fn call(&mut self, step: Step, total: usize, limits: [&[i32]; 2]) -> (Tensor, Result<()>) {
        let Self { device, plan, workspace, routing } = self;
        let place = |tensor: &Tensor| Placed::<f16, D>::new(device, tensor, Storage::CONTIGUOUS);
        let x = Random(3).clustered([1, 1, total, 16], 24, 0.7);
        let (mut o, x) = (place(&map(&x, |_, _| 1.0)), place(&x));
        let [queries, keys] = limits.map(|limits| Limits::new(device, limits));
        let inputs = Inputs::new(x.view(), x.view(), x.view()).cu_seqlens(queries.view(), keys.view());
        let result = match step {
            Step::Run => plan.run(inputs, o.view_mut(), workspace),
            Step::RouteAndAttend => plan.route(inputs, routing, workspace),
            Step::Reselect => plan.reselect(inputs, routing, workspace),
            Step::Attend => Ok(()),
        };
        let result = result.and_then(|()| match step {
            Step::Run => Ok(()),
            _ => plan.attend(inputs, routing, o.view_mut(), workspace),
        });
        (o.read(), result.and_then(|()| workspace.check()))
    }
}

fn one_plan_serves_any_lengths(device: &impl TestDevice) {
    for method in [Method::dense().with_precision(Precision::Int8), Method::auto_at_density(0.3)] {
        let mut used = Session::new(device, method.clone());
        for limits in [[0, 200, 400], [0, 3, 140], [0, 130, 130]] {
            let total = limits[2] as usize;
            let (expected, result) =
                Session::new(device, method.clone()).call(Step::Run, total, [&limits; 2]);
            for step in [Step::Run, Step::RouteAndAttend] {
                assert!(
                    result.is_ok() && used.call(step, total, [&limits; 2]) == (expected.clone(), Ok(())),
                    "{limits:?}"
                );
            }
        }
    }
}

fn bad_limits_are_refused(device: &impl TestDevice) {
    let good = [0, 100, 300];
    let bad: [([i32; 3], &[&str]); 6] = [
        ([0, 150, 140], &["entry 2", "is 140", "at least 150"]),
        ([-1, 100, 300], &["entry 0", "is -1"]),
        ([0, i32::MIN, 300], &["entry 1", "at least 0"]),
        ([0, 150, 301], &["entry 2", "is 301", "the 300 tokens"]),
        ([i32::MAX, 0, 300], &["entry 0", "the 300 tokens"]),
        ([0, 99, 300], &["segment 1", "is 201", "the maximum, 200"]),
    ];
    for method in [Method::dense(), Method::auto_at_density(0.3)] {
        let mut session = Session::new(device, method);
        let (expected, _) = session.call(Step::Run, 300, [&good; 2]);
        for (limits, words) in &bad {
            for (name, limits) in [("cu_seqlens_q", [&limits[..], &good]), ("cu_seqlens_k", [&good, limits])]
            {
                let (o, result) = session.call(Step::Run, 300, limits);
                assert_refused(result, &[words, &[name][..]].concat());
                assert!(o.values().iter().all(|&x| x == 1.0) || o.values().iter().all(|x| x.is_nan()));
            }
        }
        assert_refused(
            session.call(Step::Run, 300, [&good, &good[1..]]).1,
            &["cu_seqlens_k", "[1, 1, 1, 3]"],
        );
        assert!(session.call(Step::Run, 300, [&good; 2]) == (expected, Ok(())));
    }
}

fn a_routing_is_reused_only_for_its_own_lengths(device: &impl TestDevice) {
    let (mut session, limits) = (Session::new(device, Method::cluster(0.4)), [0, 200, 290]);
    for step in [Step::Attend, Step::Reselect] {
        let routed = session.call(Step::RouteAndAttend, 300, [&limits; 2]);
        assert!(routed.1.is_ok() && session.call(step, 300, [&limits; 2]) == routed);
        assert_refused(session.call(step, 300, [&limits, &[0, 200, 210]]).1, &["segment 1", "other lengths"]);
    }
}

fn what_is_fixed_for_one_length_is_refused(device: &impl TestDevice) {
    let case = Packed::of_noise(device.dtype(), &[0, 64], &[0, 64]).under(&Method::dense());
    for (case, word) in [
        (case.method(Method::mask()), "a block mask"),
        (case.method(Method::rows()), "chosen rows"),
        (case.method(Method::dfsattn(0.5)), "a grid"),
        (case.method(Method::npa(Windows::new(4, 4))), "a grid"),
        (case.with(|attention| attention.text(3, 0)), "text"),
        (case.with(|attention| attention.key_lengths(&[5])), "key lengths"),
    ] {
        assert_refused(case.try_run(device), &["packed sequences cannot have", word]);
    }
    assert_refused(Case { limits: None, ..case.clone() }.try_run(device), &["got no limits"]);
    let unpacked = Case::of(case.dtype, case.q, case.k, case.v);
    assert_refused(Case { limits: case.limits, ..unpacked }.try_run(device), &["not for packed sequences"]);
}
