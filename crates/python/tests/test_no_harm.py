"""What a switch leaves alone, and what it does when the kernels cannot run."""

import warnings

import dit_kernels
import pytest
import torch
import torch.nn.functional as F
from dit_kernels import Tally, _kernels, _private, attention, sdpa
from dit_kernels._switch import call as call_module
from torch.testing import assert_close

Q, K, V = torch.randn(3, 1, 4, 300, 16, generator=torch.Generator().manual_seed(0))
STOCK = F.scaled_dot_product_attention(Q, K, V)


def reasons(*qkv, **options):
    tally = Tally()
    sdpa(*qkv, tally=tally, **options)
    return list(tally.report()["reasons"])


def test_what_would_be_slower_is_left_alone_unless_asked_for(monkeypatch):
    monkeypatch.undo()
    one, short = (Q[:, :, :1], K, V), [x[:, :, :77] for x in (Q, K, V)]
    assert reasons(*one, method="auto") == reasons(*one, method="pisa") == ["few queries"]
    assert reasons(*short, method="auto") == ["a short sequence"] == [dit_kernels.why_stock(*short)]
    assert (
        reasons(*one, min_tokens=0) == reasons(*short, min_tokens=0) == reasons(*short, method="pisa") == []
    )
    assert reasons(Q, K[:, :, :99], V[:, :, :99], min_tokens=100) == ["few keys"]


def test_an_error_or_a_density_alone_means_auto():
    for options in ({"max_error": 0.1}, {"density": 0.5}):
        expected = attention(Q, K, V, method="auto", **options)
        assert torch.equal(sdpa(Q, K, V, **options), expected)
        assert torch.equal(attention(Q, K, V, **options), expected)


def test_a_context_gets_out_of_the_way_of_one_token_at_a_time_and_still_takes_later_calls():
    original, options = F.scaled_dot_product_attention, {"method": "pisa", "kept_blocks": 1}
    with sdpa(**options) as calls:
        for _token in range(3):
            F.scaled_dot_product_attention(Q[:, :, :1], K, V)
        assert _private.function_modes() == []
        assert torch.equal(F.scaled_dot_product_attention(Q, K, V), attention(Q, K, V, **options))
    assert calls.report() == {"ours": 1, "stock": 3, "reasons": {"few queries": 3}}
    assert F.scaled_dot_product_attention is original and torch.equal(original(Q, K, V), STOCK)


def test_a_context_that_took_no_call_warns_once_and_says_why():
    with pytest.warns(UserWarning, match=r"use dit_kernels.enable\(\)"), sdpa(method="auto"):
        (Q @ K.mT).softmax(-1) @ V
    with pytest.warns(UserWarning, match="1 for a direct call of aten._scaled_dot"), sdpa():
        torch.ops.aten._scaled_dot_product_flash_attention_for_cpu(Q, K, V)
    with pytest.warns(UserWarning, match="no_grad"), torch.enable_grad(), sdpa() as context:
        F.scaled_dot_product_attention(Q.clone().requires_grad_(), K, V)
    with warnings.catch_warnings(action="error"), context:
        pass


@pytest.mark.parametrize("fits", [128 << 20, 0])
@pytest.mark.parametrize("error", [MemoryError, torch.cuda.OutOfMemoryError])
def test_without_memory_smaller_workspaces_are_tried_and_then_the_stock_kernel(monkeypatch, fits, error):
    bounds, real = [], _kernels.attend

    def scarce(*arguments):
        bounds.append(arguments[-1].get("max_workspace"))
        if bounds[-1] is None or bounds[-1] > fits:
            raise error
        return real(*arguments)

    monkeypatch.setattr(_kernels, "attend", scarce)
    tally = Tally()
    assert_close(sdpa(Q, K, V, tally=tally), STOCK)
    assert bounds[:3] == [None, 512 << 20, 128 << 20]
    assert tally.report()["reasons"] == ({} if fits else {"too little memory for a workspace": 1})


def test_a_pytorch_whose_attention_cannot_group_heads(monkeypatch):
    real = _private.pytorch_attention()

    def older(query, key, value, attn_mask=None, dropout_p=0.0, is_causal=False, *, scale=None):
        return real(query, key, value, attn_mask, dropout_p, is_causal, scale=scale)

    monkeypatch.setattr(_private, "pytorch_attention", lambda: older)
    monkeypatch.setattr(call_module, "_PYTORCH_GROUPS_HEADS", False)
    k, v = (x[:, :2] for x in (K, V))
    expected = real(Q, k.repeat_interleave(2, 1), v.repeat_interleave(2, 1), is_causal=True)
    assert torch.equal(sdpa(Q, k, v, is_causal=True, enable_gqa=True), expected)
