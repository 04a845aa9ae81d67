"""The attention node, against ComfyUI's own attention."""

import library  # noqa: F401 (It puts ComfyUI on the path, or skips this file.)

# isort: split
import functools
import logging
import re

import comfy.ldm.modules.attention as comfy_attention
import pytest
import torch
from comfy_api.torch_helpers import set_torch_compile_wrapper
from dit_kernels._switch import Switch
from library import FAMILIES, draw, error, file_of, needs_recent, pack, stock

pytestmark = pytest.mark.usefixtures("as_comfyui_runs_nodes")

OVERRIDE = "optimized_attention_override"
# On the CPU ComfyUI computes in float32, so the two sides differ only in the order of their sums.
ROUNDING = 1e-5
SPARSE = {"method": "cluster", "density": 0.25}


@functools.cache
def model_of(family):
    return stock(file_of(family))


def sparse(model, max_error=0.02, **settings):
    return pack.SparseAttention().patch(model, max_error, **settings)[0]


def with_override(model, override):
    model = model.clone()
    model.model_options["transformer_options"][OVERRIDE] = override
    return model


@pytest.fixture
def reports(caplog):
    """Gives what the nodes have logged since it was last called."""
    caplog.set_level(logging.INFO)

    def read():
        lines = [line for line in caplog.messages if line.startswith("dit-kernels (")]
        caplog.clear()
        return lines

    return read


@pytest.fixture
def hints(monkeypatch):
    """Those of each call that a switch has run."""
    given, run = [], Switch.run
    monkeypatch.setattr(Switch, "run", lambda *arguments: (given.append(arguments[-1]), run(*arguments))[1])
    return given


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family(family, reports, hints):
    model, joint = model_of(family), family in ("flux", "qwen_image")
    expected = draw(model, family)
    assert error(draw(sparse(model, density=1, precision="full"), family), expected) < ROUNDING
    assert (
        "took 6 of 6 attention calls\n" if joint else "6 of 12 attention calls; 6 left for cross"
    ) in reports()[0]
    assert error(draw(sparse(model), family), expected) < 0.02
    hints.clear()
    assert (
        error(draw(sparse(model, method="dfsattn", density=0.25), family, 1), draw(model, family, 1))
        > ROUNDING
    )
    grid = [1, 32, 16] if joint else [2, 16, 16]
    layout = {"grid": grid, "order": "hilbert", **({"text_before": 24} if joint else {})}
    assert [call.options for call in hints] == [layout, layout]
    # Only the clones were patched.
    assert error(draw(model, family), expected) == 0


def test_the_layout_can_be_ignored(hints):
    draw(sparse(model_of("flux"), method="pisa", use_layout=False), "flux", 1)
    assert [call.options for call in hints] == [{}, {}]


def test_every_run_reports_its_own_figures(reports):
    model = sparse(model_of("wan"), **SPARSE, max_noise=0.95)
    draw(model, "wan", 1)
    draw(model, "wan")
    first, second = reports()
    assert (
        "took 0 of 4 attention calls; 4 left for a step outside the range" in first
        and "stayed dense" in first
    )
    assert "took 4 of 12" in second and "stayed dense" not in second and "Measured" not in second
    assert 0.2 < float(re.search(r"s in our calls, density ([\d.]+)", second)[1]) < 0.5


def test_it_says_when_auto_stayed_dense(reports):
    draw(sparse(model_of("wan"), 0.001), "wan", 1)
    assert re.search(
        r"took 2 of 4.*\n.*density 1.00, estimated error .*\n.*Everything stayed dense", reports()[0]
    )


def test_measuring_is_against_the_replaced_attention_and_changes_no_picture(reports):
    def halved(_, *args, **kwargs):
        return comfy_attention.attention_pytorch(*args, **kwargs) / 2

    model = with_override(model_of("wan"), halved)
    found = draw(sparse(model, method="dense", measure=True), "wan", 1)
    assert re.search(r"Measured: error 100.00%, speed-up [\d.]+x", reports()[0])
    assert error(found, draw(sparse(model, method="dense"), "wan", 1)) == 0


@pytest.mark.parametrize(
    ("steps", "taken"),
    [
        ({"start_percent": 0.2}, 3),
        ({"start_percent": 0.3, "end_percent": 0.6}, 1),
        ({"end_percent": 0.3}, 2),
        ({"start_percent": 0.2, "min_noise": 0.93}, 1),
    ],
)
def test_percentages_count_as_in_other_nodes(steps, taken, reports):
    draw(sparse(model_of("wan"), method="dense", **steps), "wan", 4)
    assert f"took {2 * taken} of 16" in reports()[0]


def test_early_steps_have_their_own_budget_also_under_a_later_shift(hints):
    model = sparse(model_of("wan"), 0.08, early_percent=0.3, early_max_error=0.01)
    schedule = type(model.get_model_object("model_sampling"))(model.model.model_config)
    schedule.set_parameters(shift=1)
    model.add_object_patch("model_sampling", schedule)
    draw(model, "wan", 4)
    assert [call.options.get("max_error") for call in hints[::2]] == [0.01, 0.01, None, None]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start_percent": 0.6, "end_percent": 0.5}, "start_percent is 0.6, expected at most end_percent"),
        ({"early_percent": float("nan")}, "early_percent is nan"),
        ({"early_max_error": -1}, "error is -1"),
        ({"method": "dfsattn", "use_layout": False}, "needs the grid"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sparse(model_of("wan"), **settings)


def in_both_orders(override, model, **settings):
    return sparse(with_override(model, override), **settings), with_override(
        sparse(model, **settings), override
    )


@pytest.mark.parametrize("falls_back", [False, True])
def test_a_back_end_gets_the_rest_in_either_order(falls_back, reports):
    keys = []

    def computes(_, q, k, *args, **kwargs):
        keys.append(k.shape[1])
        return comfy_attention.attention_pytorch(q, k, *args, **kwargs)

    def computes_or_falls_back(attention, q, *args, **kwargs):
        return computes(None, q, *args, **kwargs) if q.shape[1] > 8 else attention(q, *args, **kwargs)

    expected = draw(sparse(model_of("wan"), **SPARSE), "wan", 1)
    for model in in_both_orders(
        computes_or_falls_back if falls_back else computes, model_of("wan"), **SPARSE
    ):
        assert error(draw(model, "wan", 1), expected) == 0
        keys.clear()
        assert error(draw(model, "wan", 1), expected) == 0
        assert keys == [24, 24] and "took 2 of 4" in reports()[-1]


def test_a_patch_that_changes_attention_still_does_in_either_order(reports):
    def sharpens(attention, q, *args, **kwargs):
        return attention(2 * q, *args, **kwargs)

    expected = draw(with_override(model_of("flux"), sharpens), "flux", 1)
    assert error(expected, draw(model_of("flux"), "flux", 1)) > 2 * ROUNDING
    for model in in_both_orders(sharpens, model_of("flux"), method="dense"):
        assert error(draw(model, "flux", 1), expected) < ROUNDING and "took 2 of 2" in reports()[-1]


def test_a_later_node_that_chains_to_us_is_not_counted_twice(reports):
    model = sparse(model_of("wan"), **SPARSE)
    earlier = model.model_options["transformer_options"][OVERRIDE]
    chained = with_override(model, lambda attention, *args, **kwargs: earlier(attention, *args, **kwargs))
    assert error(draw(chained, "wan", 1), draw(model, "wan", 1)) == 0
    assert ["took 2 of 4" in line for line in reports()] == [True, True]


def test_the_later_of_two_nodes_chooses_first(reports):
    draw(sparse(sparse(model_of("flux"), density=1), method="dense", start_percent=0.2), "flux")
    found = [re.search(r"method (\w+).* took (\d of \d)", line).groups() for line in reports()]
    assert found == [("dense", "4 of 6"), ("auto", "2 of 2")]


def test_which_calls_are_taken():
    options = sparse(model_of("wan"), **SPARSE).model_options["transformer_options"]
    q, k, v = torch.randn(3, 1, 1280, 128)
    padding = torch.zeros(1, 1, 1280)
    padding[..., 10:24] = torch.finfo(torch.float32).min

    def is_taken(*args, **kwargs):
        attend = functools.partial(comfy_attention.attention_pytorch, *args, **kwargs)
        found, expected = attend(transformer_options=options), attend()
        assert found.shape == expected.shape
        return not torch.equal(found, expected)

    assert is_taken(q, k, v, 2, padding) and is_taken(q, k, v, 2, mask=padding[0])
    assert is_taken(q[:, :640], k, v, 2) and is_taken(q, k, v, 2, skip_output_reshape=True)
    assert not is_taken(q, k[:, :77], v[:, :77], 2) and not is_taken(q, k, v, 2, torch.randn(1280, 1280))
    assert not is_taken(q, k, v, 2, low_precision_attention=False)


def test_padding_in_a_prompt_of_qwen_image(reports):
    mask, model = (torch.arange(24) < 10).long()[None], model_of("qwen_image")
    found = draw(sparse(model, method="dense"), "qwen_image", 1, attention_mask=mask)
    assert error(found, draw(model, "qwen_image", 1, attention_mask=mask)) < ROUNDING
    assert "took 2 of 2" in reports()[0]


def test_guidance_branches_share_their_routings(hints):
    model = sparse(model_of("wan"))
    draw(model, "wan", 1)
    assert [call.guidance for call in hints] == [None, None]
    hints.clear()
    # Prompts of such lengths cannot share a batch.
    draw(model, "wan", 1, cfg=4, negative_tokens=23)
    assert [call.guidance[1] for call in hints] == [0, 1, 0, 1] and hints[0].guidance == hints[2].guidance


@needs_recent
def test_behind_torch_compile_model(reports):
    from comfy_extras.nodes_torch_compile import skip_torch_compile_dict

    graphs = []

    def backend(graph, _inputs, **_options):
        graphs.append(graph)
        return graph.forward

    def matches(model):
        compiled = model.clone()
        set_torch_compile_wrapper(compiled, backend, options={"guard_filter_fn": skip_torch_compile_dict})
        return error(draw(compiled, "wan", 2), draw(model, "wan", 2)) < ROUNDING

    model = pack.CompressedModelLoader().load(file_of("wan").name)[0]
    assert matches(model)
    without_us = len(graphs)
    assert matches(sparse(model, **SPARSE)) and len(graphs) <= 2 * without_us
    before = len(graphs)
    assert matches(sparse(model, method="cluster", density=0.75)) and matches(model) and len(graphs) == before
    assert matches(sparse(model, **SPARSE, start_percent=0.3))
    reports()
    assert matches(sparse(model, **SPARSE, measure=True))
    assert all("took 4 of 8" in line and "Measured" in line for line in reports())
