"""`auto` and the precision from Python, against dense attention."""

from pathlib import Path

import pytest
import torch
from dit_kernels import Routing, attention, merge, ring, sdpa
from dit_kernels.diffusers import _sparsity, enable
from models import flux
from safetensors.torch import load_file
from test_diffusers import denoise
from torch.nn.functional import scaled_dot_product_attention as pytorchs

CAPTURE = load_file(Path(__file__).parents[3] / "data" / "cat.safetensors")
Q, K, V = (CAPTURE[name].float() for name in "qkv")
EXACT = pytorchs(Q, K, V)


def error(found, exact=EXACT):
    return float((found - exact).abs().sum() / exact.abs().sum())


def test_int8_is_close_to_full_and_not_the_default():
    assert error(attention(Q, K, V)) < 1e-5 < error(attention(Q, K, V, precision="int8")) < 0.01
    with pytest.raises(ValueError, match="precision"):
        attention(Q, K, V, precision="int4")


def test_auto_meets_its_budget_and_says_what_it_chose():
    densities = []
    for budget in (0.01, 0.05):
        routing = Routing()
        found = error(attention(Q, K, V, method="auto", max_error=budget, routing=routing))
        assert found <= 1.25 * budget and routing.estimated_errors() == [routing.estimated_error()]
        assert 0.5 * found <= routing.estimated_error() <= budget and routing.precisions() == ["int8"]
        densities.append(routing.density())
    assert densities[1] < densities[0]
    assert torch.equal(sdpa(Q, K, V, max_error=0.05), attention(Q, K, V, method="auto", max_error=0.05))
    attention(Q, K, V, method="pisa", routing=routing)
    assert routing.estimated_error() is None and routing.precisions() == ["full"]
    for options in ({"max_error": -1}, {"max_error": 0.1, "density": 0.5}):
        with pytest.raises(ValueError):
            attention(Q, K, V, method="auto", **options)


@pytest.mark.parametrize("reuse", ["all", "order"])
def test_autos_routing_is_kept_between_steps(reuse):
    routing, options = Routing(), {"method": "auto", "density": 0.25}
    first = attention(Q, K, V, routing=routing, **options)
    blocks, orders = routing.block_mask(), routing.orders(0, 0)
    assert error(attention(Q, K, V, routing=routing, reuse=reuse, **options), first) < 1e-5
    later = Q + 0.1 * torch.randn_like(Q)
    assert (
        error(attention(later, K, V, routing=routing, reuse=reuse, **options), pytorchs(later, K, V)) < 0.05
    )
    assert routing.orders(0, 0) == orders and (routing.block_mask() == blocks).all() == (reuse == "all")


def test_a_switched_model_keeps_autos_routing(monkeypatch):
    case, seen = flux(), []
    monkeypatch.setattr(_sparsity, "attention", lambda *a, **k: (seen.append(k), attention(*a, **k))[1])
    enable(case.model, max_error=0.05, route_every=2)
    denoise(case, 3)
    first, later = [None] * 2 + ["checked"] * 2, ["checked"] * 4
    assert [call.get("reuse") for call in seen] == first + later + first
    assert [call["routing"] for call in seen] == [call["routing"] for call in seen[:2]] * 6

    seen.clear()
    enable(case.model, max_error=0.05, route_every=2, reuse="all")
    denoise(case, 3)
    assert [call.get("reuse") for call in seen] == [None] * 4 + ["all"] * 4 + [None] * 4
    assert [call["routing"] for call in seen[:4]] == [call["routing"] for call in seen[4:8]]


def test_a_checked_routing_is_measured_on_the_new_input():
    routing, options = Routing(), {"method": "auto", "reuse": "checked"}
    attention(Q, K, V, routing=routing, **options)
    blocks = routing.block_mask()
    assert error(attention(Q, K, V, routing=routing, **options)) <= 0.025
    assert (routing.block_mask() == blocks).all()
    later = Q.flip(2)
    found = error(attention(later, K, V, routing=routing, **options), EXACT.flip(2))
    assert found <= min(0.025, 1.35 * routing.estimated_error())
    with pytest.raises(ValueError, match="auto"):
        attention(Q, K, V, method="pisa", routing=Routing(), reuse="checked")


def test_shards_under_auto_merge_within_the_budget():
    shards = zip(K.chunk(2, 2), V.chunk(2, 2), strict=True)
    first, second = (ring.attend_shard(Q, k, v, method="auto", max_error=0.05) for k, v in shards)
    assert 1e-4 < error(merge(*first, *second)[0]) <= 1.25 * 0.05
