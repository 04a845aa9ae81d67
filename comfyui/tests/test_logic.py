"""The parts of the pack that need no ComfyUI."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

PACK = Path(__file__).resolve().parent.parent
chain, figures, layout = (
    SimpleNamespace(**runpy.run_path(f"{PACK / name}.py")) for name in ("chain", "figures", "layout")
)


def share(neighbour, kind, value):
    """We take the positive values. Each attention writes its name beside what it was given."""

    def ours(rest, value):
        return ("ours", value) if value > 0 else rest(value)

    return neighbour.share(ours, lambda value: ("stock", value), kind, value)


def test_a_back_end_is_not_called_for_what_we_take():
    seen = []
    backend = chain.Neighbour(lambda _, value: (seen.append(value), ("theirs", value))[1])
    assert [share(backend, "self", value) for value in (1, -1)] == [("ours", 1), ("theirs", -1)]
    assert seen == [-1]


def test_an_override_that_changes_some_calls_and_computes_others():
    seen = []

    def override(attention, value):
        seen.append(value)
        return (lambda: attention(10 * value))() if abs(value) < 5 else ("theirs", value)

    mixed = chain.Neighbour(override)
    assert [share(mixed, "cross", value) for value in (7, 8, -9)] == [
        ("ours", 7),
        ("ours", 8),
        ("theirs", -9),
    ]
    assert seen == [7, -9]
    assert [share(mixed, "self", value) for value in (1, -1)] == [("ours", 10), ("stock", -10)]


PACKED = SimpleNamespace(seq_len=100, segments=[(0, 10, "text"), (10, 40, "audio"), (40, 100, "video")])


@pytest.mark.parametrize(
    ("model", "tokens", "options", "expected"),
    [
        ((24, True, (1, 15, 8)), 56, {}, (24, (1, 8, 4))),
        ((24, False, (3, 4, 5)), 60, {}, (0, (3, 4, 5))),
        # Reference pictures follow the grid.
        ((24, True, (1, 16, 8)), 88, {}, (24, None)),
        ((24, True, (1, 16, 8)), 24, {}, (0, None)),
        ((), 56, {"img_slice": [20, 56]}, (20, None)),
        ((), 50, {"img_slice": [20, 56], "grid_sizes": (2, 3, 4)}, (0, None)),
        ((), 24, {"grid_sizes": (2, 3, 4)}, (0, (2, 3, 4))),
        ((), 100, {"minimax_h3_layout": PACKED}, (40, None)),
    ],
)
def test_text_and_grid(model, tokens, options, expected):
    assert layout.Layout(*model).of_call(tokens, options) == expected


def test_cached_keys_are_not_cross_attention():
    calls = {(4000, 512): True, (300, 512): True, (4000, 257): True, (512, 512): False, (1500, 9000): False}
    assert {lengths: layout.Layout(512).is_cross_attention(*lengths) for lengths in calls} == calls


def test_figures():
    report = {
        "ours": 3,
        "stock": 1,
        "reasons": {"masks": 1},
        "density": 0.25,
        "estimated_error": 0.0151,
        "seconds": 2.5,
    }
    assert figures.calls(report) == ["3 of 4 attention calls", "1 left for masks"]
    assert figures.gains(report | {"measured_error": 0.02, "speedup": 1.5}, is_sparse=True) == [
        "2.5 s in our calls, density 0.25, estimated error 1.51%",
        "Measured: error 2.00%, speed-up 1.50x",
    ]
    for change in ({"density": 1.0}, {"ours": 0}):
        assert "Everything stayed dense" in figures.gains(report | change, is_sparse=True)[-1]
    assert "another patch" in figures.calls({"ours": 0, "stock": 0, "reasons": {}})[1]
    assert figures.of_samplers(["a", "b"]) == "Sampler 1\na\n\nSampler 2\nb"


def test_the_video_workflow_comes_first_and_links_its_models():
    nodes = json.loads(min((PACK / "example_workflows").glob("*.json")).read_text())["nodes"]
    notes = "".join(node["widgets_values"][0] for node in nodes if node["type"] == "MarkdownNote")
    loaders = [node for node in nodes if node["type"].endswith("Loader")]
    assert len(loaders) == 3
    for node in loaders:
        (model,) = node["properties"]["models"]
        assert (
            model["url"].endswith(f"/{model['directory']}/{node['widgets_values'][0]}")
            and model["url"] in notes
        )
