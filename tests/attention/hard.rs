//! What large models contain, grafted onto a real capture and onto noise.

use dit_kernels::reference::Tensor;
use dit_kernels::*;

use crate::captures::{capture, relative_l1};
use crate::harness::*;

/// The first `tokens` of the shipped capture's first head, and as much Gaussian noise.
pub fn bases(tokens: usize) -> [(&'static str, Case); 2] {
    let cat = capture("data/cat.safetensors");
    let cut = |x: &Tensor| Tensor::from_fn([1, 1, tokens, 64], |[_, _, t, c]| x.row(0, 0, t)[c]);
    let mut random = Random(14);
    let [q, k, v] = [(); 3].map(|()| random.tensor([1, 1, tokens, 64]));
    [
        ("a capture", Case::of(DType::BF16, cut(&cat.q), cut(&cat.k), cut(&cat.v))),
        ("noise", Case::of(DType::BF16, q, k, v)),
    ]
}

fn root_mean_square(x: &Tensor) -> f64 {
    (x.values().iter().map(|value| value * value).sum::<f64>() / x.values().len() as f64).sqrt()
}

/// `x` with its part along a fixed direction replaced by `length(token)`.
fn along_an_axis(x: &Tensor, length: impl Fn(usize) -> f64) -> Tensor {
    let axis = |channel: usize| if channel * channel % 7 < 2 { 0.125 } else { -0.125 };
    let parts = Tensor::from_fn([1, 1, x.shape()[2], 1], |[_, _, t, _]| {
        (0..64).map(|c| x.row(0, 0, t)[c] * axis(c)).sum()
    });
    map(x, |[_, _, t, c], value| value + (length(t) - parts.row(0, 0, t)[0]) * axis(c))
}

/// Named changes of one head of 64 channels.
pub fn hard_inputs(base: &Case) -> Vec<(&'static str, Case)> {
    let Case { q, k, v, .. } = base;
    let with = |q: &Tensor, k: &Tensor, v: &Tensor| Case::of(base.dtype, q.clone(), k.clone(), v.clone());
    let channels = |x, factor: f64| map(x, |[.., c], value| if c % 16 == 3 { factor * value } else { value });
    let token = |x, at: usize, factor: f64| {
        map(x, |[_, _, t, _], value| if t == at { factor * value } else { value })
    };
    let offset = |x: &Tensor, by: f64| {
        let size = root_mean_square(x);
        map(x, |[.., c], value| value + if c % 8 == 1 { by * size } else { 0.0 })
    };
    let towards = along_an_axis(q, |_| 8.0);
    let sink = along_an_axis(k, |t| if t == 0 { 30.0 } else { 0.0 });
    let ignored = |t: usize| t % 131 == 7;
    let shunned = along_an_axis(k, |t| if ignored(t) { -40.0 } else { 0.0 });
    // Its logit then rivals all other keys together, however large the base's logits are.
    let logit = (q.shape()[2] as f64).ln() + 2.0;
    let mild_sink = along_an_axis(&map(k, |[_, _, t, _], key| if t == 0 { 0.0 } else { key }), |t| {
        if t == 0 { logit } else { 0.0 }
    });
    vec![
        ("nothing unusual", base.clone()),
        ("huge channels of k", with(&channels(q, 0.02), &channels(k, 50.0), v)),
        ("large channels of q and k", with(&channels(q, 3.0), &channels(k, 3.0), v)),
        ("huge channels of v", with(q, k, &channels(v, 100.0))),
        ("large means", with(&offset(q, 3.0), &offset(k, 30.0), &offset(v, 10.0))),
        ("one huge query", with(&token(q, 100, 100.0), k, v)),
        ("one huge value", with(q, k, &token(v, 100, 100.0))),
        ("a sink with a tiny value", with(&towards, &mild_sink, &token(v, 0, 0.01))),
        ("a large sink with a small value", with(&towards, &sink, &token(v, 0, 0.05))),
        ("a sink with no value", with(&towards, &mild_sink, &token(v, 0, 0.0))),
        (
            "huge tokens that nobody attends to",
            with(
                &towards,
                &shunned,
                &map(v, |[_, _, t, _], value| if ignored(t) { 300.0 * value } else { value }),
            ),
        ),
        ("values of 1e5", with(q, k, &map(v, |_, value| 1e5 * value))),
        ("tokens of zeros", {
            let [q, k, v] =
                [q, k, v].map(|x| map(x, |[_, _, t, _], value| if t % 3 == 0 { 0.0 } else { value }));
            with(&q, &k, &v)
        }),
    ]
}

/// Dense attention in f32, on the inputs as a device receives them.
pub fn dense_output(case: &Case) -> Tensor {
    let [q, k, v] = [&case.q, &case.k, &case.v].map(|x| case.rounded(x));
    Case { dtype: DType::F32, q, k, v, ..case.clone() }.run(&Cpu::new()).o
}

/// The relative L1 error of `method` against that, and the outcome.
pub fn error_of(case: &Case, method: Method, device: &impl TestDevice) -> (f64, Outcome) {
    let outcome = case.method(method).run(device);
    (relative_l1(&outcome.o, &dense_output(case)), outcome)
}
