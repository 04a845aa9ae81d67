"""Padding, however it is written, through a switch."""

import dit_kernels
import pytest
import torch
from dit_kernels import Tally, sdpa
from dit_kernels._switch import squares
from stock import mended
from stock import modern as pytorchs
from torch.testing import assert_close

Q, K, V = torch.randn(3, 2, 4, 100, 16, generator=torch.Generator().manual_seed(0))
PLACES = torch.arange(100)
REAL = torch.stack([PLACES < 90, (PLACES > 4) & (PLACES < 75)])[:, None, None]
SQUARES = {
    "equal rows": REAL.repeat(1, 1, 100, 1),
    "equal rows and heads": REAL.repeat(1, 4, 100, 1),
    "one for the whole batch": REAL[1, 0].repeat(100, 1),
    "an outer product": REAL & REAL.mT,
    "one for the whole batch, as an outer product": (REAL & REAL.mT)[1:],
    "padding sees the first key": (REAL & REAL.mT) | (PLACES == 0),
    "padding sees padding": REAL == REAL.mT,
}


def additive(mask, lowest):
    return torch.zeros(mask.shape).masked_fill(~mask, lowest)


def taken(mask, q=Q, k=K, v=V):
    tally = Tally()
    grouped = {"enable_gqa": q.shape[1] != k.shape[1]}
    assert_close(mended(sdpa(q, k, v, mask, tally=tally, **grouped)), pytorchs(q, k, v, mask, **grouped))
    return tally.report()["ours"] == 1


@pytest.mark.parametrize("lowest", [None, -torch.inf, torch.finfo().min, -1e4])
@pytest.mark.parametrize("mask", [REAL, *SQUARES.values()], ids=["keys alone", *SQUARES])
def test_padding_is_ours_with_pytorchs_result(mask, lowest):
    mask = mask if lowest is None else additive(mask, lowest)
    assert taken(mask) and taken(mask, Q, K[:, :2], V[:, :2])
    assert dit_kernels.why_stock(Q, K, V, mask) is None


def test_a_bias_for_each_key_is_ours_and_other_masks_are_not():
    assert taken(torch.randn(2, 1, 1, 100)) and taken(torch.randn(2, 1, 1, 100).repeat(1, 1, 100, 1))
    for mask in (
        torch.ones(100, 100, dtype=torch.bool).tril(),
        torch.randn(100, 100),
        torch.randn(4, 1, 100),
    ):
        assert not taken(mask) and "differs" in dit_kernels.why_stock(Q, K, V, mask)


def test_a_square_is_looked_at_once_until_it_is_written_to(monkeypatch):
    looks, real = [], squares._sort_rows
    monkeypatch.setattr(squares, "_sort_rows", lambda mask: (looks.append(1), real(mask))[1])
    mask = SQUARES["an outer product"][:, 0].clone()
    assert all(taken(mask[:, None]) for _layer in range(3)) and len(looks) == 1
    mask.fill_(True).tril_()
    assert not taken(mask[:, None]) and len(looks) == 2
    with torch.inference_mode():
        mask = SQUARES["equal rows"].clone()
        assert taken(mask) and not taken(mask.tril_())
    held = len(squares._found)
    del mask
    assert len(squares._found) == held - 1


def test_a_compiled_graph_looks_at_the_mask_of_each_run():
    tally = Tally()
    compiled = torch.compile(
        lambda mask: sdpa(Q, K, V, mask, tally=tally), fullgraph=True, backend="aot_eager"
    )
    for mask in (SQUARES["padding sees padding"], SQUARES["equal rows"].tril()):
        assert_close(mended(compiled(mask)), pytorchs(Q, K, V, mask))
    assert (tally.report()["ours"], tally.report()["stock"]) == (1, 1)


@pytest.mark.parametrize("lowest", [None, -torch.inf])
@pytest.mark.parametrize(
    "queries, keys, run", [(300, 300, 100), (200, 200, 128), (150, 330, 70), (256, 256, 128)]
)
def test_a_block_causal_mask_is_recognised(queries, keys, run, lowest):
    q, k, v = torch.randn(2, 2, queries, 16), *torch.randn(2, 2, 2, keys, 16)
    mask = torch.arange(keys) // run <= torch.arange(keys - queries, keys)[:, None] // run
    spoiled = mask.clone()
    spoiled[-1, 0] = False
    mask, spoiled = (x if lowest is None else additive(x, lowest) for x in (mask, spoiled))
    assert taken(mask, q, k, v) and squares.look_at(mask, may_wait=True).block_causal == run
    taken(spoiled, q, k, v)
    assert not getattr(squares.look_at(spoiled, may_wait=True), "block_causal", None)
