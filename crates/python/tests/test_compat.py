"""The peers' functions against their definitions, computed one query at a time in float64."""

import dit_kernels
import pytest
import torch
from dit_kernels import compat
from dit_kernels.compat import bert_padding, flash_attn_3
from stock import needs_modern_compiler
from torch.testing import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:dit_kernels took no")


def defined(q, k, v, scale=None, causal=False, window=(-1, -1), softcap=0, slopes=None, chunk=0):
    """On [tokens, heads, channels]: the output alike, and the log-sum-exp as [heads, tokens]."""
    q, k, v = (x.double().repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (q, k, v))
    out, lse = torch.zeros_like(q), torch.full(q.shape[:2], -torch.inf, dtype=torch.float64)
    for row in range(len(q)):
        place = row + len(k) - len(q)
        first = 0 if window[0] < 0 else place - window[0]
        last = place if causal else len(k) if window[1] < 0 else place + window[1]
        seen = [
            j for j in range(len(k)) if first <= j <= last and (not chunk or j // chunk == place // chunk)
        ]
        if seen:
            logits = (q[row] * k[seen]).sum(2) * (scale or q.shape[2] ** -0.5)
            logits = softcap * torch.tanh(logits / softcap) if softcap else logits
            logits = (
                logits if slopes is None else logits - slopes * (torch.tensor(seen) - place).abs()[:, None]
            )
            out[row], lse[row] = (logits.softmax(0)[..., None] * v[seen]).sum(0), logits.logsumexp(0)
    return out.float(), lse.T.float()


def batched(q, k, v, **options):
    return tuple(
        map(torch.stack, zip(*(defined(*qkv, **options) for qkv in zip(q, k, v, strict=True)), strict=True))
    )


def packed(q, k, v, starts_q, starts_k, **options):
    spans = zip(starts_q, starts_q[1:], starts_k, starts_k[1:], strict=False)
    outs, lses = zip(*(defined(q[a:b], k[c:d], v[c:d], **options) for a, b, c, d in spans), strict=True)
    return torch.cat(outs), torch.cat(lses, 1)


def limits(*starts):
    return [torch.tensor(each, dtype=torch.int32) for each in starts]


def inputs(queries, keys, *batch):
    return torch.randn(*batch, queries, 4, 16), *torch.randn(2, *batch, keys, 2, 16)


def same(found, expected):
    assert_close(found, expected, atol=2e-5, rtol=1e-5)
    assert found.is_contiguous()


@pytest.fixture
def switch():
    with dit_kernels.enable("dense") as enabled:
        yield enabled


def reasons(switch):
    return list(switch.report()["reasons"])


SLOPES = torch.tensor([0.5, 0.25, 0.1, 0.01])
OPTIONS = [
    ({"softmax_scale": 0.4}, {"scale": 0.4}, []),
    ({"causal": True}, {"causal": True}, ["causal attention"]),
    ({"window_size": (5, 2)}, {"window": (5, 2)}, ["a sliding window"]),
    ({"window_size": [7, -1], "causal": True}, {"window": (7, -1), "causal": True}, ["a sliding window"]),
    ({"softcap": 2.0}, {"softcap": 2.0}, ["softcap, ALiBi or qv"]),
    ({"alibi_slopes": SLOPES}, {"slopes": SLOPES}, ["softcap, ALiBi or qv"]),
]


@pytest.mark.parametrize("queries, keys", [(70, 90), (90, 70), (70, 70)])
@pytest.mark.parametrize("given, meant, why", OPTIONS)
def test_flash_attention_2(switch, queries, keys, given, meant, why):
    q, k, v = inputs(queries, keys, 2)
    out, lse = batched(q, k, v, **meant)
    same(compat.flash_attn_func(q, k, v, **given), out)
    found = compat.flash_attn_kvpacked_func(q, torch.stack([k, v], 2), return_attn_probs=True, **given)
    same(found[0], out)
    same(found[1], lse.where(lse.isfinite(), torch.inf))
    assert len(found) == 3 and reasons(switch) == why


SEGMENTS = {
    "keys lose their padding": ([0, 80, 160], [0, 76, 130]),
    "padding is a segment": ([0, 70, 80, 160, 160], [0, 70, 80, 160, 160]),
    "one sequence": ([0, 100], [0, 90]),
    "a sequence without keys": ([0, 70, 100], [0, 0, 90]),
}


@pytest.mark.parametrize("starts", SEGMENTS.values(), ids=SEGMENTS)
@pytest.mark.parametrize("causal", [False, True])
def test_packed_sequences(switch, starts, causal):
    q, k, v = inputs(starts[0][-1], starts[1][-1])
    (out, lse), packing = packed(q, k, v, *starts, causal=causal), (*limits(*starts), 100, 100)
    same(compat.flash_attn_varlen_func(q, k, v, *packing, causal=causal), out)
    same(compat.flash_attn_varlen_kvpacked_func(q, torch.stack([k, v], 1), *packing, causal=causal), out)
    same(compat.sageattn_varlen(q, k, v, *packing, is_causal=causal), out)
    found = flash_attn_3.flash_attn_varlen_func(q, k, v, *packing, causal=causal, return_attn_probs=True)
    same(found[0], out)
    same(found[1], lse)
    assert switch.report()["ours"] == (0 if causal else 4)


def test_hunyuans_way_of_unpadding(switch):
    qkv, real = torch.randn(2, 90, 3, 2, 16), torch.arange(90) < torch.tensor([[90], [70]])
    tokens, places, starts, longest, used = bert_padding.unpad_input(qkv, real.long())
    assert (starts.tolist(), starts.dtype, longest, used.tolist()) == (
        [0, 90, 160],
        torch.int32,
        90,
        [90, 70],
    )
    out = bert_padding.pad_input(
        compat.flash_attn_varlen_qkvpacked_func(tokens, starts, longest), places, 2, 90
    )
    same(out[:1], compat.flash_attn_qkvpacked_func(qkv[:1]))
    same(out[1, :70], defined(*qkv[1, :70].unbind(1))[0])
    assert not out[1, 70:].any() and switch.report()["stock"] == 0


def test_what_only_flash_attention_3_has(switch):
    q, k, v = inputs(70, 90, 2)
    same(flash_attn_3.flash_attn_func(q, k, v, 0.4), batched(q, k, v, scale=0.4)[0])
    same(flash_attn_3.flash_attn_func(q, k, v, attention_chunk=32), batched(q, k, v, chunk=32)[0])
    heads = torch.cat([q, k[:, :70], v[:, :70]], 2)
    same(flash_attn_3.flash_attn_qkvpacked_func(heads, num_heads_q=4), batched(q, k[:, :70], v[:, :70])[0])

    qv = torch.randn_like(q)
    wide = batched(torch.cat([q, qv], 3), *[torch.cat([k, v], 3)] * 2)[0]
    same(flash_attn_3.flash_attn_func(q, k, v, qv=qv), wide[..., 16:])

    small, factors = [x.to(torch.float8_e4m3fn) for x in (q, k, v)], torch.rand(3, 2, 2) + 0.5
    scaled = [
        x.float() * f.repeat_interleave(x.shape[2] // 2, 1)[:, None, :, None]
        for x, f in zip(small, factors, strict=True)
    ]
    found = flash_attn_3.flash_attn_func(*small, None, False, None, *factors)
    assert_close(found, batched(*scaled)[0].bfloat16(), atol=0.05, rtol=0.02)

    tokens = [x.flatten(0, 1) for x in (q, k, v)]
    found = flash_attn_3.flash_attn_varlen_func(
        *tokens, *limits([0, 70, 140], [0, 90, 180]), 70, 90, None, *limits([90, 5])
    )
    same(found[70:], defined(q[1], k[1, :5], v[1, :5])[0])


def test_paged_keys():
    (q, k, v), table = inputs(70, 96), torch.tensor([[2, 0, 1]], dtype=torch.int32)
    pages = [x.view(3, 32, 2, 16)[[1, 2, 0]] for x in (k, v)]
    found = compat.flash_attn_varlen_func(q, *pages, *limits([0, 70], [0, 80]), 70, 80, block_table=table)
    same(found, defined(q, k[:80], v[:80])[0])


@pytest.mark.parametrize(
    "name", [name for name in compat.__all__ if "sageattn" in name and "varlen" not in name]
)
def test_sageattention(switch, name):
    (q, k, v), attend = inputs(70, 90, 2), getattr(compat, name)
    out, lse = batched(q, k, v, scale=0.3)
    found = attend(q, k, v, tensor_layout="NHD", sm_scale=0.3, return_lse=True, smooth_k=False)
    same(found[0], out)
    same(found[1], lse)
    same(attend(*(x.transpose(1, 2) for x in (q, k, v)), sm_scale=0.3), out.transpose(1, 2))
    assert switch.report()["ours"] == 2


def test_a_mask_for_sageattention_is_honoured():
    q, k, v = inputs(70, 90, 1)
    found = compat.sageattn(q, k, v, "NHD", attn_mask=(torch.arange(90) < 40).view(1, 1, 1, 90))
    assert_close(found, batched(q, k[:, :40], v[:, :40])[0], atol=0.03, rtol=0)


def test_autocast_is_ignored_and_gradients_flow(switch):
    q, k, v = inputs(70, 90, 1)
    with torch.autocast("cpu"):
        same(compat.flash_attn_func(q, k, v), batched(q, k, v)[0])
    with torch.enable_grad():
        compat.flash_attn_func(q.requires_grad_(), k, v).sum().backward()
    assert q.grad.any() and reasons(switch) == ["gradients"]


@needs_modern_compiler
def test_a_compiled_graph_holds_the_calls(switch):
    starts = SEGMENTS["keys lose their padding"]
    q, k, v = inputs(160, 130)

    def both(q, k, v, cu_q, cu_k):
        whole = compat.flash_attn_func(q[None], k[None], v[None])
        return whole, *compat.flash_attn_varlen_func(q, k, v, cu_q, cu_k, 80, 80, return_attn_probs=True)[:2]

    found = torch.compile(both, fullgraph=True, backend="aot_eager")(q, k, v, *limits(*starts))
    assert_close(found, (defined(q, k, v)[0][None], *packed(q, k, v, *starts)), atol=2e-5, rtol=1e-5)
    assert switch.report() == {"ours": 2, "stock": 0, "reasons": {}}


def test_bad_arguments_are_named():
    (q, k, v), good = inputs(80, 80), limits([0, 10, 80])[0]
    for error, cause, call in [
        (ValueError, "q has shape", lambda: compat.flash_attn_func(q, k, v)),
        (ValueError, "tensor_layout", lambda: compat.sageattn(q[None], k[None], v[None], "BHSD")),
        (ValueError, "qkv has shape", lambda: compat.flash_attn_qkvpacked_func(q[None])),
        (
            ValueError,
            "multiple of the 3 heads",
            lambda: compat.flash_attn_func(q[None], q[None, :, :3], q[None, :, :3]),
        ),
        (TypeError, "cu_seqlens_q", lambda: compat.flash_attn_varlen_func(q, k, v, [0, 80], good, 80, 80)),
        (ValueError, "cu_seqlens_k", lambda: compat.flash_attn_varlen_func(q, k, v, good, good[:2], 80, 80)),
        (ValueError, "cu_seqlens_k", lambda: compat.flash_attn_varlen_func(q, k, v, good, 2 * good, 80, 80)),
        (
            ValueError,
            "cu_seqlens_q",
            lambda: compat.sageattn_varlen(q, k, v, good.flip(0), good, 80, 80, True),
        ),
    ]:
        with pytest.raises(error, match=cause):
            call()
