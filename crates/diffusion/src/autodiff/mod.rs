//! Layers with a backward pass, on the CPU.
//!
//! Candle's fused operations have none, and its derivative of a broadcast is slow. Each layer here is one node of
//! candle's graph, which computes no gradient for a frozen input.

#[cfg(test)]
mod tests;

use candle_core::{CpuStorage, CustomOp3, D, DType, Layout, Result, Shape, Tensor};

/// For each input of a node, its gradient if it wants one.
type Gradients = [Option<Tensor>; 3];

struct Node<F> {
    value: Tensor,
    backward: F,
}

impl<F: Fn(&Tensor) -> Result<Gradients>> CustomOp3 for Node<F> {
    fn name(&self) -> &'static str {
        "differentiable layer"
    }

    fn cpu_fwd(
        &self,
        _: &CpuStorage,
        _: &Layout,
        _: &CpuStorage,
        _: &Layout,
        _: &CpuStorage,
        _: &Layout,
    ) -> Result<(CpuStorage, Shape)> {
        let storage = match self.value.dtype() {
            DType::F64 => CpuStorage::F64(self.value.flatten_all()?.to_vec1()?),
            _ => CpuStorage::F32(values(&self.value)?),
        };
        Ok((storage, self.value.shape().clone()))
    }

    fn bwd(
        &self,
        _: &Tensor,
        _: &Tensor,
        _: &Tensor,
        _: &Tensor,
        gradient: &Tensor,
    ) -> Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        (self.backward)(gradient).map(Into::into)
    }
}

/// Makes `value`, which was computed from detached `inputs`, a function of them.
fn attach(
    inputs: &[&Tensor],
    value: Tensor,
    backward: impl Fn(&Tensor) -> Result<Gradients> + Send + Sync + 'static,
) -> Result<Tensor> {
    if !inputs.iter().any(|input| input.track_op()) {
        return Ok(value);
    }
    let [a, b, c] = [0, 1, 2].map(|index| inputs.get(index).copied().unwrap_or(&value).clone());
    a.apply_op3(&b, &c, Node { value, backward })
}

/// The elements of an f32 tensor, in row-major order.
pub(crate) fn values(x: &Tensor) -> Result<Vec<f32>> {
    x.detach().flatten_all()?.to_vec1()
}

fn shaped_like(values: Vec<f32>, like: &Tensor) -> Result<Tensor> {
    Tensor::from_vec(values, like.shape(), like.device())
}

/// A dot product with eight partial sums, so that it vectorises.
fn dot(a: &[f32], b: &[f32]) -> f32 {
    let (a, a_rest) = a.as_chunks::<8>();
    let (b, b_rest) = b.as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        lanes = std::array::from_fn(|lane| lanes[lane] + a[lane] * b[lane]);
    }
    lanes.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>()
}

/// `x · weightᵀ + bias` over the last axis.
pub(crate) fn linear(x: &Tensor, weight: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    let inputs: Vec<&Tensor> = [x, weight].into_iter().chain(bias).collect();
    let wanted = [x.track_op(), weight.track_op(), bias.is_some_and(Tensor::track_op)];
    let rows = x.detach().reshape(((), x.dim(D::Minus1)?))?;
    let weight = weight.detach();
    let shape = x.shape().clone();
    let mut output = rows.matmul(&weight.t()?)?;
    if let Some(bias) = bias {
        output = output.broadcast_add(&bias.detach())?;
    }
    let output = output.reshape([&shape.dims()[..x.rank() - 1], &[weight.dim(0)?]].concat())?;
    attach(&inputs, output, move |gradient| {
        let gradient = gradient.reshape(((), weight.dim(0)?))?;
        let ones = || Tensor::ones((1, rows.dim(0)?), rows.dtype(), rows.device());
        Ok([
            wanted[0].then(|| gradient.matmul(&weight)?.reshape(&shape)).transpose()?,
            wanted[1].then(|| gradient.t()?.matmul(&rows)).transpose()?,
            wanted[2].then(|| ones()?.matmul(&gradient)?.squeeze(0)).transpose()?,
        ])
    })
}

/// Divides the last axis by its root mean square, after taking out its mean if `centred`.
pub(crate) fn normalise(x: &Tensor, centred: bool, epsilon: f32) -> Result<Tensor> {
    let width = x.dim(D::Minus1)?;
    let mut output = values(x)?;
    let weights = vec![if centred { 1.0 / width as f32 } else { 0.0 }; width];
    let normalise_row = |row: &mut [f32]| {
        let mean = dot(row, &weights);
        row.iter_mut().for_each(|value| *value -= mean);
        let factor = (dot(row, row) / width as f32 + epsilon).sqrt().recip();
        row.iter_mut().for_each(|value| *value *= factor);
        factor
    };
    let factors: Vec<f32> = output.chunks_exact_mut(width).map(normalise_row).collect();
    attach(&[x], shaped_like(output.clone(), x)?, move |gradient| {
        let mut by_x = values(gradient)?;
        for ((row, output), factor) in
            by_x.chunks_exact_mut(width).zip(output.chunks_exact(width)).zip(&factors)
        {
            let mean = dot(row, &weights);
            let along = dot(row, output) / width as f32;
            row.iter_mut().zip(output).for_each(|(slope, y)| *slope = factor * (*slope - mean - y * along));
        }
        Ok([Some(shaped_like(by_x, gradient)?), None, None])
    })
}

/// `x · (1 + scale) + shift`, for `[batch, tokens, width]` and two of `[batch, width]`.
pub(crate) fn modulate(x: &Tensor, scale: &Tensor, shift: &Tensor) -> Result<Tensor> {
    let input = x.detach();
    let factor = (scale.detach() + 1.0)?.unsqueeze(1)?;
    let output = input.broadcast_mul(&factor)?.broadcast_add(&shift.detach().unsqueeze(1)?)?;
    attach(&[x, scale, shift], output, move |gradient| {
        let (batch, tokens, width) = input.dims3()?;
        let over_tokens = |terms: &Tensor| {
            let mut sums = vec![0f32; batch * width];
            for (token, row) in values(terms)?.chunks_exact(width).enumerate() {
                sums[token / tokens * width..].iter_mut().zip(row).for_each(|(sum, term)| *sum += term);
            }
            Tensor::from_vec(sums, (batch, width), input.device())
        };
        Ok([gradient.broadcast_mul(&factor)?, over_tokens(&(gradient * &input)?)?, over_tokens(gradient)?]
            .map(Some))
    })
}

/// `x · sigmoid(x)`.
pub(crate) fn silu(x: &Tensor) -> Result<Tensor> {
    if !x.track_op() || x.dtype() != DType::F32 {
        return x.silu();
    }
    let mut output = values(x)?;
    let activate = |value: &mut f32| {
        let sigmoid = 1.0 / (1.0 + (-*value).exp());
        *value *= sigmoid;
        sigmoid + *value * (1.0 - sigmoid)
    };
    let slopes = shaped_like(output.iter_mut().map(activate).collect(), x)?;
    attach(&[x], shaped_like(output, x)?, move |gradient| Ok([Some((gradient * &slopes)?), None, None]))
}

/// A linear map that has no backward pass, given with its `adjoint`.
pub(crate) fn with_adjoint(
    x: &Tensor,
    mapped: Tensor,
    adjoint: impl Fn(&Tensor) -> Result<Tensor> + Send + Sync + 'static,
) -> Result<Tensor> {
    attach(&[x], mapped.detach(), move |gradient| Ok([Some(adjoint(gradient)?), None, None]))
}

/// Attention by candle's products and softmax, on `[batch, heads, tokens, head_dim]` with grouped key heads.
///
/// `bias`, of `[queries, keys]`, is added to the logits.
pub(crate) fn attention([q, k, v]: [&Tensor; 3], bias: Option<&Tensor>) -> Result<Tensor> {
    let (batch, heads, count, head_dim) = q.dims4()?;
    let (_, key_heads, key_count, _) = k.dims4()?;
    let scale = (head_dim as f64).sqrt().recip();
    let grouped = (batch, key_heads, heads / key_heads * count, head_dim);
    let queries = (q.detach() * scale)?.reshape(grouped)?;
    let keys = k.detach().contiguous()?;
    let contents = v.detach().contiguous()?;
    let shape = q.shape().clone();
    let mut logits = queries.matmul(&keys.t()?)?;
    if let Some(bias) = bias {
        logits = logits.reshape(((), count, key_count))?.broadcast_add(bias)?.reshape(logits.shape())?;
    }
    let weights = candle_nn::ops::softmax_last_dim(&logits)?;
    attach(&[q, k, v], weights.matmul(&contents)?.reshape(&shape)?, move |gradient| {
        let gradient = gradient.reshape(grouped)?;
        let mut by_logits = values(&gradient.matmul(&contents.t()?)?)?;
        for (row, weights) in
            by_logits.chunks_exact_mut(key_count).zip(values(&weights)?.chunks_exact(key_count))
        {
            let mean = dot(row, weights);
            row.iter_mut().zip(weights).for_each(|(slope, weight)| *slope = weight * (*slope - mean));
        }
        let by_logits = shaped_like(by_logits, &weights)?;
        let by_q = (by_logits.matmul(&keys)? * scale)?.reshape(&shape)?;
        Ok([by_q, by_logits.t()?.matmul(&queries)?, weights.t()?.matmul(&gradient)?].map(Some))
    })
}
