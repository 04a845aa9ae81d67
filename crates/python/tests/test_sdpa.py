"""`sdpa` against PyTorch on calls of every kind, and key-padding masks."""

import threading

import dit_kernels
import pytest
import torch
import torch.nn.functional as F
from dit_kernels import Tally, attention, sdpa
from stock import modern
from torch.nn.functional import scaled_dot_product_attention as pytorchs
from torch.testing import assert_close
from torch.testing._internal.two_tensor import TwoTensor

Q, K, V = torch.randn(3, 2, 4, 70, 16, generator=torch.Generator().manual_seed(0))
KEYS = torch.rand(2, 1, 1, 70, generator=torch.Generator().manual_seed(1)) < 0.7


def each(change):
    return change(Q), change(K), change(V)


def outcome(function, arguments, keywords):
    torch.manual_seed(0)
    return function(*arguments, **keywords)


@pytest.mark.parametrize(
    "reason, arguments, keywords",
    [
        (None, (Q, K, V), {"scale": -0.3}),
        (None, (Q, K, V), {"scale": 0}),
        (None, (), {"query": Q, "key": K[:, :2], "value": V[:, :2], "enable_gqa": True}),
        (None, (Q, K[:1, :1, :9], V[:1, :1, :9]), {}),
        (None, each(lambda x: x[0, 0]), {}),
        (None, (Q, K, V, KEYS), {}),
        (None, (Q, K, V, KEYS[0, 0]), {}),
        (None, (Q, K, V, KEYS.expand(2, 4, 70, 70)), {}),
        (None, (Q, K, V, torch.tensor([True, False]).view(2, 1, 1, 1)), {}),
        (None, (*each(lambda x: x[0]), KEYS[0]), {}),
        (None, (*each(lambda x: x.view(2, 2, 2, 70, 16)), KEYS[:, None]), {}),
        ("causal", (Q, K, V, None, 0.0, True), {}),
        ("dropout", (Q, K, V), {"dropout_p": 0.5}),
        (None, (Q, K, V, KEYS.float()), {}),
        (None, (Q, K, V, KEYS & KEYS.mT), {}),
        ("between queries", (Q, K, V, torch.ones(70, 70, dtype=torch.bool).tril()), {}),
        ("between queries or heads", (*each(lambda x: x[:, 0]), KEYS[:, 0]), {}),
        ("head size", each(lambda x: x[..., :12]), {}),
        ("head size", each(lambda x: x.repeat(1, 1, 1, 32)), {}),
        ("values of another", (Q, K, V[..., :8]), {}),
        ("not contiguous", each(lambda x: x.mT.contiguous().mT), {}),
        ("a type other", each(torch.Tensor.double), {}),
        ("a device other", each(lambda x: x.to("meta")), {}),
        ("shapes that differ", (Q[:1], K, V), {}),
        ("shapes that differ", (Q, K[0], V[0]), {}),
        ("empty", (Q, K[:, :, :0], V[:, :, :0]), {}),
        ("subclass", each(lambda x: TwoTensor(x, x)), {}),
        ("negated", (torch._neg_view(Q), K, V), {}),
    ],
)
def test_every_call_gives_pytorchs_result(reason, arguments, keywords):
    tally = Tally()
    assert_close(outcome(sdpa, arguments, {**keywords, "tally": tally}), outcome(modern, arguments, keywords))
    report = tally.report()
    assert (report["ours"], report["stock"]) == (reason is None, reason is not None)
    assert all(reason in found for found in report["reasons"])


@pytest.mark.parametrize("arguments", [(Q, K[:, :2], V[:, :2]), (Q, K.half(), V), (Q, K, V, KEYS[..., :9])])
def test_what_pytorch_refuses_is_refused(arguments):
    with pytest.raises(RuntimeError):
        sdpa(*arguments)


def test_gradients_nested_tensors_vmap_and_autocast():
    with torch.enable_grad():
        q = Q.clone().requires_grad_()
        assert dit_kernels.why_stock(q, K, V) == "gradients"
        assert_close(*(torch.autograd.grad(f(q, K, V).sum(), q) for f in (sdpa, pytorchs)))
    nested = torch.nested.nested_tensor([Q[0], Q[1, :, :9]])
    assert_close(*(f(nested, nested, nested).unbind() for f in (sdpa, pytorchs)))
    assert_close(torch.vmap(sdpa)(Q, K, V), pytorchs(Q, K, V))
    with torch.autocast("cpu"):
        assert dit_kernels.why_stock(Q, K, V.bfloat16()) is None
        assert_close(sdpa(Q, K, V.bfloat16()), pytorchs(Q, K, V.bfloat16()), atol=2e-2, rtol=0)


def test_our_keywords_are_used_or_refused_but_never_dropped():
    options = {"method": "pisa", "kept_blocks": 1}
    assert torch.equal(sdpa(Q, K, V, **options), attention(Q, K, V, **options))
    assert torch.equal(sdpa(Q, K, V, key_lengths=[3, 9]), attention(Q, K, V, key_lengths=[3, 9]))
    with pytest.raises(NotImplementedError, match="cannot take key_lengths"):
        sdpa(Q, K, V, is_causal=True, key_lengths=[3, 9])
    with pytest.raises(TypeError, match="densty"):
        sdpa(Q, K, V, is_causal=True, densty=0.5)
    with pytest.raises(ValueError, match="one of"):
        sdpa(method="fast")


def test_it_can_be_assigned(monkeypatch):
    monkeypatch.setattr(F, "scaled_dot_product_attention", sdpa)
    assert_close(F.scaled_dot_product_attention(Q, K, V, is_causal=True), pytorchs(Q, K, V, is_causal=True))
    assert torch.equal(F.scaled_dot_product_attention(Q, K, V), attention(Q, K, V))


def test_the_context_catches_this_threads_calls_under_any_name():
    options, stock, elsewhere = {"method": "pisa", "kept_blocks": 1}, pytorchs(Q, K, V), []
    layer, x = torch.nn.MultiheadAttention(16, 2, batch_first=True).eval(), Q[0]
    expected = layer(x, x, x, need_weights=False)[0]
    sees_inside = hasattr(torch.overrides, "redispatch_function")
    with pytest.raises(KeyboardInterrupt), sdpa(**options) as calls:
        assert torch.equal(pytorchs(Q, K, V), attention(Q, K, V, **options))
        F.scaled_dot_product_attention(query=Q, key=K, value=V, is_causal=True)
        assert torch.allclose(layer(x, x, x, need_weights=False)[0], expected, atol=1e-4) != sees_inside
        thread = threading.Thread(target=lambda: elsewhere.append(pytorchs(Q, K, V)))
        thread.start()
        thread.join()
        raise KeyboardInterrupt
    assert torch.equal(elsewhere[0], stock) and torch.equal(pytorchs(Q, K, V), stock)
    assert calls.report() == {"ours": 1 + sees_inside, "stock": 1, "reasons": {"causal attention": 1}}


@pytest.mark.parametrize("method", ["dense", "pisa", "cluster", "auto"])
def test_masked_keys_cannot_affect_the_result(method):
    q, k, v = torch.randn(3, 2, 2, 600, 32)
    mask = torch.ones(2, 1, 1, 600, dtype=torch.bool)
    mask[0, ..., 20:170] = mask[1, ..., 590:] = False
    spoiled = [tensor.masked_fill(~mask.mT, torch.nan) for tensor in (k, v)]
    assert torch.equal(attention(q, *spoiled, mask, method=method), attention(q, k, v, mask, method=method))
    assert_close(attention(q, *spoiled, mask, method=method, density=1), pytorchs(q, k, v, mask))


def test_padding_as_lengths_in_a_tensor_and_in_numpy():
    lengths = torch.tensor([30, 70])
    mask = (torch.arange(70) < lengths[:, None])[:, None, None]
    assert_close(attention(Q, K, V, key_lengths=lengths), pytorchs(Q, K, V, mask))
    assert_close(attention(Q, K, V, KEYS, key_lengths=lengths), pytorchs(Q, K, V, mask & KEYS))
    assert_close(attention(*each(torch.Tensor.numpy), KEYS.numpy()), pytorchs(Q, K, V, KEYS).numpy())
    for error, cause, options in [
        (NotImplementedError, "neither bool nor floating", {"attn_mask": KEYS.int()}),
        (NotImplementedError, "differs between queries", {"attn_mask": KEYS & KEYS.mT}),
        (ValueError, r"attn_mask has shape \[2, 1, 1, 9\]", {"attn_mask": KEYS[..., :9]}),
        (ValueError, "lengths from 0 to 70", {"key_lengths": lengths + 1}),
        (ValueError, r"expected \[2\]", {"key_lengths": lengths[:1]}),
        (TypeError, "expected integers", {"key_lengths": lengths.float()}),
    ]:
        with pytest.raises(error, match=cause):
            attention(Q, K, V, **options)
