//! Attention on candle tensors, against candle's own operations and against the root crate on plain slices.

use candle_core::{D, DType, Device, Result, Tensor, Var};
use dit_kernels::{Cpu, Inputs, Layout, MethodOptions, View, ViewMut, Windows};
use dit_kernels_candle::*;

use crate::{assert_close, assert_refused, values};

/// `[batch, heads, tokens, 32]`, stored with the heads of a token together, and not at the storage's start.
fn random(heads: usize, tokens: usize) -> Result<Tensor> {
    Tensor::randn(0f32, 1.0, (2, tokens + 1, heads, 32), &Device::Cpu)?.narrow(1, 1, tokens)?.transpose(1, 2)
}

fn qkv(tokens: usize) -> Result<[Tensor; 3]> {
    Ok([random(2, tokens)?, random(2, tokens)?, random(2, tokens)?])
}

fn plain(q: &Tensor, k: &Tensor, v: &Tensor) -> Result<(Tensor, Tensor)> {
    let logits = (q.contiguous()?.matmul(&k.t()?.contiguous()?)? / 32f64.sqrt())?;
    let o = candle_nn::ops::softmax_last_dim(&logits)?.matmul(&v.contiguous()?)?;
    Ok((o, logits.log_sum_exp(D::Minus1)?))
}

#[test]
fn dense_matches_candle_in_every_type() -> Result<()> {
    let (q, k, v) = (random(2, 70)?, random(2, 133)?, random(2, 133)?);
    let (expected, expected_lse) = plain(&q, &k, &v)?;
    for (dtype, tolerance) in [(DType::F32, 1e-5), (DType::F16, 5e-3), (DType::BF16, 4e-2)] {
        let (q, k, v) = (q.to_dtype(dtype)?, k.to_dtype(dtype)?, v.to_dtype(dtype)?);
        let (o, lse) = Call::new(&describe(&q, &k)?, &q, &k, &v).run_with_lse()?;
        assert_eq!(o.dtype(), dtype);
        assert_close(&o, &expected, tolerance);
        assert_close(&lse, &expected_lse, tolerance);
    }
    let swap = |tensor: &Tensor| tensor.transpose(1, 2);
    let o = flash_attn(&swap(&q)?, &swap(&k)?, &swap(&v)?, 32f32.sqrt().recip(), Method::dense())?;
    assert!(o.is_contiguous());
    assert_close(&swap(&o)?, &expected, 1e-5);
    Ok(())
}

#[test]
fn a_key_mask_is_as_good_as_shorter_keys_in_both_precisions() -> Result<()> {
    let [q, k, v] = qkv(150)?;
    let mask = Tensor::from_iter((0..150).map(|key| u8::from(key >= 50)), &Device::Cpu)?;
    let (expected, _) = plain(&q, &k.narrow(2, 50, 100)?, &v.narrow(2, 50, 100)?)?;
    for (precision, tolerance) in [(Precision::Full, 1e-5), (Precision::Int8, 0.05)] {
        let layer = describe(&q, &k)?.method(Method::dense().with_precision(precision));
        assert_close(&Call::new(&layer, &q, &k, &v).key_mask(&mask).run()?, &expected, tolerance);
    }
    Ok(())
}

#[test]
fn a_huge_negative_bias_is_padding() -> Result<()> {
    let [q, k, v] = qkv(150)?;
    let bias = Tensor::from_iter((0..150).map(|key| if key < 50 { f32::MIN } else { 2.0 }), &Device::Cpu)?;
    let (expected, _) = plain(&q, &k.narrow(2, 50, 100)?, &v.narrow(2, 50, 100)?)?;
    assert_close(&Call::new(&describe(&q, &k)?, &q, &k, &v).key_bias(&bias).run()?, &expected, 1e-5);
    Ok(())
}

#[test]
fn a_packed_batch_is_as_good_as_the_batch() -> Result<()> {
    let [q, k, v] = qkv(150)?;
    let pack = |tensor: &Tensor| tensor.transpose(1, 2)?.flatten_to(1);
    let (expected, (q, k, v)) = (pack(&plain(&q, &k, &v)?.0)?, (pack(&q)?, pack(&k)?, pack(&v)?));
    let limits = Tensor::new(&[0u32, 150, 300], &Device::Cpu)?;
    let varlen = |longest| {
        let scale = 32f32.sqrt().recip();
        dit_kernels_candle::flash_attn_varlen(
            &q,
            &k,
            &v,
            &limits,
            &limits,
            longest,
            150,
            scale,
            Method::dense(),
        )
    };
    assert_close(&varlen(150)?, &expected, 1e-5);
    assert_refused(varlen(149), "the maximum, 149");
    Ok(())
}

#[test]
fn every_method_gives_what_the_root_crate_gives() -> Result<()> {
    let [q, k, v] = qkv(8 + 512)?;
    let slices = [values(&q)?, values(&k)?, values(&v)?];
    let layout = Layout::bhsd([2, 2, 520, 32]);
    for name in ["dfsattn", "pisa", "prism", "npa", "tile", "cluster", "auto"] {
        let (method, grid) = match name {
            "npa" => (Method::npa(Windows::new(8, 8)), Grid::new(1, 16, 32)),
            _ => (Method::preset(name, 32, &MethodOptions::default()).unwrap(), Grid::new(4, 8, 16)),
        };
        let layer = describe(&q, &k)?.method(method).grid(grid).text(8, 0).key_lengths(&[520, 400]);
        let plan = layer.plan::<f32, _>(&Cpu::new()).unwrap();
        let [q_view, k_view, v_view] = slices.each_ref().map(|slice| View::new(slice, layout).unwrap());
        let mut expected = vec![0.0; q.elem_count()];
        let out = ViewMut::new(&mut expected, layout).unwrap();
        plan.run(Inputs::new(q_view, k_view, v_view), out, &mut plan.workspace().unwrap()).unwrap();
        assert!(values(&Call::new(&layer, &q, &k, &v).run()?)? == expected, "{name}");
    }
    Ok(())
}

#[test]
fn a_mask_of_the_first_block_sees_only_its_keys() -> Result<()> {
    let [q, k, v] = qkv(100)?;
    let mask = Tensor::new(&[[1u8, 0], [1, 0]], &Device::Cpu)?;
    let o = Call::new(&describe(&q, &k)?.method(Method::mask()), &q, &k, &v).mask(&mask).run()?;
    assert_close(&o, &plain(&q, &k.narrow(2, 0, 64)?, &v.narrow(2, 0, 64)?)?.0, 1e-5);
    Ok(())
}

#[test]
fn a_kept_routing_outlives_its_inputs() -> Result<()> {
    let ([q, k, v], later) = (qkv(512)?, random(2, 512)?);
    let layer = describe(&q, &k)?.method(Method::pisa(0.125).with_tail(dit_kernels::Tail::None));
    let mut routing = Routing::new();
    assert_refused(Call::new(&layer, &q, &k, &v).routing(&mut routing, Reuse::All).run(), "is empty");
    Call::new(&layer, &q, &k, &v).budget(Budget::Blocks(2)).routing(&mut routing, Reuse::Nothing).run()?;
    let snapshot = routing.snapshot().unwrap();
    assert_eq!(snapshot.density(), 0.25);

    let reused = Call::new(&layer, &later, &k, &v).routing(&mut routing, Reuse::All).run()?;
    let mask = Tensor::from_vec(snapshot.block_mask().unwrap(), &snapshot.mask_shape(), &Device::Cpu)?;
    let masked = layer.method(Method::mask());
    assert_close(&reused, &Call::new(&masked, &later, &k, &v).mask(&mask).run()?, 0.0);
    assert_refused(
        Call::new(&masked, &q, &k, &v).routing(&mut routing, Reuse::All).run(),
        "cannot be reused",
    );
    Ok(())
}

#[test]
fn chosen_rows_update_a_cache() -> Result<()> {
    let [q, k, v] = qkv(100)?;
    let (layer, expected) = (describe(&q, &k)?.method(Method::rows()), plain(&q, &k, &v)?.0);
    let (cache, rows) = (q.zeros_like()?, Tensor::new(&[98u32, 99], &Device::Cpu)?);
    Call::new(&layer, &q, &k, &v).rows(&rows).run_into(&cache, None)?;
    assert_close(&cache, &expected.narrow(2, 98, 2)?.pad_with_zeros(2, 98, 0)?, 1e-5);
    assert_refused(Call::new(&layer, &q, &k, &v).rows(&rows).run(), "need an output to update");

    let mut cache = RowCache::new(RowPolicy::default());
    assert_close(&Call::new(&layer, &q, &k, &v).run_cached(&mut cache)?, &expected, 1e-5);
    // No query has drifted, so the tie goes to the first half of the rows.
    let o = Call::new(&layer, &q, &k, &v.neg()?).run_cached(&mut cache)?;
    assert_close(&o.narrow(2, 0, 50)?, &expected.narrow(2, 0, 50)?.neg()?, 1e-5);
    assert_close(&o.narrow(2, 50, 50)?, &expected.narrow(2, 50, 50)?, 1e-5);
    cache.reset();
    assert_close(&Call::new(&layer, &q, &k, &v.neg()?).run_cached(&mut cache)?, &expected.neg()?, 1e-5);
    Ok(())
}

#[test]
fn uneven_shards_of_keys_merge_to_the_whole() -> Result<()> {
    let [q, k, v] = qkv(150)?;
    let shard = |start, len| {
        let (k, v) = (k.narrow(2, start, len)?, v.narrow(2, start, len)?);
        Call::new(&describe(&q, &k)?, &q, &k, &v).run_with_lse()
    };
    let (o, lse) = shard(0, 0)?;
    for (start, len) in [(0, 7), (7, 0), (7, 143)] {
        let (other_o, other_lse) = shard(start, len)?;
        merge_into((&o, &lse), (&other_o, &other_lse))?;
    }
    let expected = plain(&q, &k, &v)?;
    assert_close(&o, &expected.0, 1e-5);
    assert_close(&lse, &expected.1, 1e-5);
    assert_refused(merge_into((&o, &lse), (&o, &lse)), "shares its storage");
    Ok(())
}

#[test]
fn bad_tensors_are_refused_by_name() -> Result<()> {
    let [q, k, v] = qkv(32)?;
    let dense = |q: &Tensor, k: &Tensor, v: &Tensor| attention(q, k, v, Method::dense());
    assert_refused(dense(&q, &k.to_dtype(DType::F16)?, &v), "the type of k is f16, expected f32");
    assert_refused(dense(&q, &k, &v.to_dtype(DType::F64)?), "the type of v is f64");
    assert_refused(dense(&q, &k, &v.t()?), "the last axis of v has stride 64");
    assert_refused(dense(&q.get(0)?, &k, &v), "q has shape [2, 32, 32]");
    assert_refused(dense(&q, &k, &v.narrow(2, 0, 5)?), "v has shape [2, 2, 5, 32]");
    assert_refused(dense(&*Var::from_tensor(&q)?, &k, &v), "q tracks gradients");
    assert_refused(attention(&q, &k, &v, Method::dfsattn(0.5)), "needs the grid");
    Ok(())
}
