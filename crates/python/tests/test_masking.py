"""A bias for each key, packed sequences and block-causal attention."""

import itertools
import math

import numpy as np
import pytest
import torch
from dit_kernels import Routing, RowCache, attention
from torch.nn.functional import scaled_dot_product_attention as pytorchs
from torch.testing import assert_close


def limits(*entries):
    return torch.tensor(entries, dtype=torch.int32)


def by_segments(q, k, v, cu_seqlens_q, cu_seqlens_k, bias=None):
    out, lse = torch.zeros(q.shape), torch.full((q.shape[1], q.shape[0]), -math.inf)
    k, v = (x.repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    pairs = (itertools.pairwise(entries.tolist()) for entries in (cu_seqlens_q, cu_seqlens_k))
    for (a, b), (c, d) in zip(*pairs, strict=True):
        logits = torch.einsum("qhc,khc->hqk", q[a:b], k[c:d]) / math.sqrt(q.shape[-1])
        logits = logits if bias is None else logits + bias[c:d]
        out[a:b], lse[:, a:b] = torch.einsum("hqk,khc->qhc", logits.softmax(-1), v[c:d]), logits.logsumexp(-1)
    return out, lse


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.float64])
def test_a_bias_is_added_and_its_padding_is_never_read(dtype):
    q, k, v = torch.randn(3, 2, 2, 150, 16)
    bias = torch.randn(2, 1, 1, 150).to(dtype)
    bias[1, ..., 100:] = torch.finfo(dtype).min
    expected = pytorchs(q, k, v, bias.float())
    k[1, :, 100:] = v[1, :, 100:] = math.nan
    assert_close(attention(q, k, v, bias), expected)
    assert_close(attention(q, k, v, bias.expand(2, 2, 150, 150)), expected)
    assert_close(attention(q[1], k[1], v[1], bias[1, 0]), expected[1])


def test_a_bias_goes_with_lengths_and_with_numpy():
    q, k, v = torch.randn(3, 2, 2, 150, 16)
    bias, lengths = torch.randn(150), torch.tensor([150, 7])
    expected = pytorchs(q, k, v, torch.where(torch.arange(150) < lengths.view(2, 1, 1, 1), bias, -math.inf))
    assert_close(attention(q, k, v, bias, key_lengths=lengths), expected)
    arrays = [x.numpy() for x in (q, k, v, bias.double())]
    assert_close(torch.from_numpy(attention(*arrays, key_lengths=[150, 7])), expected)


def test_an_item_whose_keys_all_have_one_bias_is_not_masked():
    q, k, v = torch.randn(3, 1, 2, 70, 16)
    for shared in (-1e4, torch.finfo(torch.float32).min):
        assert_close(attention(q, k, v, torch.full((70,), shared)), pytorchs(q, k, v))
    assert not attention(q, k, v, torch.full((70,), -math.inf)).any()


@pytest.mark.parametrize("maxima", [{}, {"max_seqlen_q": 200, "max_seqlen_k": 10**9}])
def test_packed_sequences_with_any_strides(maxima):
    q, (k, v) = torch.randn(4, 310, 16).transpose(0, 1), torch.randn(270, 2, 2, 16).unbind(1)
    packing = {"cu_seqlens_q": limits(0, 200, 200, 210, 300), "cu_seqlens_k": limits(0, 190, 200, 200, 270)}
    for bias in (None, torch.randn(270)):
        out, lse = attention(q, k, v, bias, return_lse=True, **packing, **maxima)
        assert out.is_contiguous()
        assert_close((out, lse), by_segments(q, k, v, **packing, bias=bias))
    arrays = {name: x.numpy() for name, x in {"query": q, "key": k, "value": v, **packing}.items()}
    np.testing.assert_array_equal(attention(**arrays), attention(q, k, v, **packing))


def test_many_short_segments_need_no_maxima():
    x, entries = torch.randn(20_000, 1, 16), torch.arange(0, 20_001, 10, dtype=torch.int32)
    found = attention(x, x, x, method="auto", cu_seqlens_q=entries, cu_seqlens_k=entries)
    batch = x.view(2000, 1, 10, 16)
    assert_close(found.view(batch.shape), pytorchs(batch, batch, batch))


def test_a_routing_reports_each_segment_and_outlives_new_totals():
    routing, x = Routing(), torch.randn(700, 2, 16)
    options = {"method": "auto", "density": 0.25, "routing": routing}
    packing = {"cu_seqlens_q": limits(0, 512, 640), "cu_seqlens_k": limits(0, 512, 640)}
    first = attention(x[:640], x[:640], x[:640], **packing, **options)
    assert len(routing.estimated_errors()) == 2 and routing.density() == pytest.approx(0.25)
    # Only a routing of the same plan can be reused.
    assert_close(attention(x, x, x, reuse="all", max_seqlen_q=600, **packing, **options)[:640], first)


def test_one_graph_serves_any_limits_and_biases():
    torch.compiler.reset()

    def layer(x, bias, entries, longest):
        packing = {"cu_seqlens_q": entries, "cu_seqlens_k": entries, "max_seqlen_q": longest}
        out, lse = attention(x, x, x, bias, return_lse=True, **packing)
        return out.view(x.shape[0], -1), lse

    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True, dynamic=True)
    for call, entries in enumerate([limits(0, 90, 100), limits(0, 5, 70)]):
        arguments = (
            torch.randn(2, entries[-1], 16).transpose(0, 1),
            torch.randn(entries[-1]),
            entries,
            95 - call,
        )
        with torch._dynamo.config.patch(error_on_recompile=call > 0):
            assert_close(compiled(*arguments), layer(*arguments))
    x = arguments[0]
    torch.library.opcheck(
        torch.ops.dit_kernels.attention,
        (x, x, x),
        {"cu_seqlens_q": entries, "cu_seqlens_k": entries, "with_lse": True},
        test_utils=("test_schema", "test_faketensor"),
    )


@pytest.mark.parametrize(
    ("error", "words", "change"),
    [
        (ValueError, "entry 2 of cu_seqlens_k is 5", {"cu_seqlens_k": limits(0, 10, 5)}),
        (ValueError, "at most the 20 tokens", {"cu_seqlens_q": limits(0, 10, 21)}),
        (ValueError, "at most the maximum, 9", {"max_seqlen_k": 9}),
        (ValueError, "max_seqlen_q is -1", {"max_seqlen_q": -1}),
        (ValueError, "as many of each", {"cu_seqlens_k": limits(0, 20)}),
        (ValueError, r"\[segments \+ 1\]", {"cu_seqlens_q": limits()}),
        (ValueError, "need both", {"cu_seqlens_q": None}),
        (ValueError, "all tokens, heads", {"query": torch.zeros(1, 2, 20, 16)}),
        (ValueError, "cannot have text", {"text_before": 3}),
        (ValueError, "cannot have key lengths", {"key_lengths": [3, 3]}),
        (ValueError, "cannot have a row_cache", {"row_cache": RowCache()}),
        (TypeError, "expected i32", {"cu_seqlens_q": limits(0, 10, 20).long()}),
        (TypeError, "cu_seqlens_q is a list", {"cu_seqlens_q": [0, 10, 20]}),
    ],
)
def test_bad_packing_is_refused(error, words, change):
    x, entries = torch.zeros(20, 2, 16), limits(0, 10, 20)
    arguments = {"query": x, "key": x, "value": x, "cu_seqlens_q": entries, "cu_seqlens_k": entries}
    with pytest.raises(error, match=words):
        attention(**arguments | change)


@pytest.mark.parametrize("run", [1, 300])
@pytest.mark.parametrize("method", ["dense", "auto"])
def test_block_causal_attention_is_aligned_at_the_end(method, run):
    torch.compiler.reset()
    q, (k, v) = torch.randn(2, 2, 400, 16), torch.randn(2, 2, 2, 650, 16)
    expected = pytorchs(q, k, v, torch.arange(650) // run <= torch.arange(250, 650)[:, None] // run)
    options = {"method": method, "block_causal": run, "precision": "full"}
    assert_close(attention(q, k, v, **options), expected)
    assert_close(torch.compile(attention, backend="eager", fullgraph=True)(q, k, v, **options), expected)
