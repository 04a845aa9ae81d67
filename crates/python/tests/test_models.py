"""Every family of models under `enable`, and what `report` says."""

import subprocess
import sys
import warnings

import diffusers
import dit_kernels
import pytest
import torch
import zoo
from diffusers.models import attention_dispatch
from diffusers.models.attention_processor import AttnProcessor
from dit_kernels._switch import squares
from dit_kernels.diffusers import _sparsity, disable, enable, report
from models import assert_differs, assert_same
from zoo import run


def built(make):
    if make.__name__ in ("flux2", "z_image") and diffusers.__version__ < "0.36":
        pytest.skip("this release of diffusers does not have the model")
    model, inputs = make()
    return model.eval(), inputs


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each call that reaches `attention`."""
    seen, real = [], _sparsity.attention
    monkeypatch.setattr(_sparsity, "attention", lambda *a, **k: (seen.append(k), real(*a, **k))[1])
    return seen


@pytest.mark.parametrize("make", zoo.MODELS)
def test_each_model_matches_stock_at_density_one_and_runs_under_auto(make, calls):
    model, inputs = built(make)
    stock, (ours, reasons) = run(model, inputs), zoo.MODELS[make]
    kinds, weights = [type(module) for module in model.modules()], list(model.state_dict())
    for method in ("pisa", "cluster"):
        enable(model, method, density=1)
        assert_same(run(model, inputs), stock)
    enable(model, "pisa", density=0.3, tail="none")
    assert_differs(run(model, inputs), stock)

    calls.clear()
    enable(model)
    assert (run(model, inputs) - stock).abs().sum() < 0.02 * stock.abs().sum()
    assert [call["method"] for call in calls] == ["auto"] * ours
    assert report(model) == {"ours": ours, "stock": sum(reasons.values()), "reasons": reasons}
    assert list(model.state_dict()) == weights
    disable(model)
    assert [type(module) for module in model.modules()] == kinds
    assert torch.equal(run(model, inputs), stock)


@pytest.mark.parametrize(
    "make, grid, before, after",
    [
        (zoo.flux2, (1, 12, 12), 10, 0),
        (zoo.chroma, (1, 12, 12), 10, 0),
        (zoo.qwen, (1, 12, 12), 10, 0),
        (zoo.vace, (3, 6, 8), 0, 0),
        (zoo.hunyuan, (3, 6, 8), 0, 10),
        (zoo.ltx, (3, 6, 8), 0, 0),
        (zoo.cogvideox, (3, 6, 8), 10, 0),
        (zoo.sd3, (1, 12, 12), 0, 10),
    ],
)
def test_the_grid_and_the_text_come_from_the_model(make, grid, before, after, calls):
    model, inputs = built(make)
    stock = run(model, inputs)
    enable(model, "dfsattn", density=1)
    assert_same(run(model, inputs), stock)
    assert [calls[-1][name] for name in ("grid", "text_before", "text_after")] == [grid, before, after]


def test_only_a_method_that_needs_a_grid_needs_a_known_model():
    model, _ = built(zoo.sdxl)
    with pytest.raises(ValueError, match="not known for a UNet2DConditionModel"):
        enable(model, "dfsattn")
    with pytest.raises(ValueError, match="has not been switched"):
        report(model)


@pytest.mark.parametrize(
    "options, method",
    [
        ({"density": 0.5}, "auto"),
        ({"max_error": 0.1}, "auto"),
        ({"block": 64}, "auto"),
        ({"order": "cluster", "min_tokens": 0}, "auto"),
        ({"kept_blocks": 1}, "pisa"),
        ({"tail": "none"}, "pisa"),
    ],
)
def test_the_default_method_depends_on_the_options(options, method, calls):
    model, inputs = built(zoo.flux)
    enable(model, **options)
    run(model, inputs)
    assert {call["method"] for call in calls} == {method}


def test_a_switch_that_takes_no_call_warns_once_and_says_why():
    model, inputs = built(zoo.sdxl)
    model.set_attn_processor(AttnProcessor())
    enable(model)
    with pytest.warns(UserWarning, match="8 for AttnProcessor, which computes attention by its own means"):
        run(model, inputs)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(model, inputs)
        disable(model)

    model, inputs = built(zoo.flux)
    enable(model, dense_steps=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(model, inputs)
    with pytest.warns(UserWarning, match="2 for a warm-up step"):
        disable(model)


@pytest.mark.filterwarnings("ignore:dit_kernels took no")
@pytest.mark.parametrize("make", [zoo.flux, zoo.sd3])
def test_training_goes_to_pytorch(make):
    model, inputs = built(make)

    def gradient():
        with torch.enable_grad():
            return torch.autograd.grad(run(model, inputs).sum(), model.context_embedder.weight)[0]

    stock = gradient()
    enable(model, "pisa")
    assert torch.equal(gradient(), stock)
    assert list(report(model)["reasons"]) == ["gradients"]


def test_calls_that_stay_stock_keep_the_models_backend(monkeypatch):
    model, inputs = built(zoo.wan22)
    backends, seen = attention_dispatch._AttentionBackendRegistry._backends, []
    name = attention_dispatch.AttentionBackendName("_native_math")
    monkeypatch.setitem(backends, name, lambda query, key, **_: (seen.append(key.shape[1]), query)[1])
    for block in model.blocks:
        block.attn1.processor._attention_backend = block.attn2.processor._attention_backend = name
    enable(model, "pisa", dense_layers=1)
    run(model, inputs)
    assert seen == [144, zoo.TEXT, zoo.TEXT]
    assert report(model)["reasons"] == {"cross-attention": 2, "one of dense_layers": 1}


def test_a_refusal_by_the_device_is_reported(monkeypatch):
    def refuse(*_, **__):
        raise NotImplementedError("no such kernel")

    model, inputs = built(zoo.qwen)
    stock = run(model, inputs)
    monkeypatch.setattr(_sparsity, "attention", refuse)
    enable(model)
    with pytest.warns(UserWarning, match="2 for no such kernel"):
        assert_same(run(model, inputs), stock)


@pytest.mark.parametrize(
    "owner, name, value",
    [(diffusers, "__version__", "0.30.3"), (attention_dispatch, "_AttentionBackendRegistry", 0)],
)
def test_a_diffusers_that_cannot_work_is_refused_before_any_change(owner, name, value, monkeypatch):
    model, _ = built(zoo.flux)
    before = [(type(module), set(vars(module)), len(module._forward_hooks)) for module in model.modules()]
    monkeypatch.setattr(owner, name, value)
    with pytest.raises(RuntimeError, match="diffusers 0"):
        enable(model)
    assert [(type(m), set(vars(m)), len(m._forward_hooks)) for m in model.modules()] == before


FRESH_PROCESS = """
import sys, dit_kernels
assert "torch" not in sys.modules
import torch
torch.set_grad_enabled(False)
torch.ops.dit_kernels.attention
import zoo
model, inputs = zoo.wan22()
stock = zoo.run(model, inputs)
model.set_attention_backend("dit_kernels")
torch.testing.assert_close(zoo.run(model, inputs), stock, atol=0.02, rtol=0)
assert dit_kernels.diffusers.report(model) == {"ours": 2, "stock": 2, "reasons": {"cross-attention": 2}}
model, inputs, expected = torch.load(sys.argv[1], weights_only=False)
assert torch.equal(zoo.run(model, inputs), expected)
"""


def test_a_fresh_process_knows_our_backend_and_operators_and_loads_a_switched_model(tmp_path):
    model, inputs = built(zoo.flux)
    enable(model, "pisa", density=0.3)
    torch.save((model, inputs, run(model, inputs)), tmp_path / "model")
    command = [sys.executable, "-c", FRESH_PROCESS, tmp_path / "model"]
    subprocess.run(command, cwd=zoo.__file__.removesuffix("zoo.py"), check=True)


def needs(name):
    return pytest.mark.skipif(
        not hasattr(diffusers, name), reason="this release of diffusers lacks the model"
    )


@needs("HunyuanVideo15Transformer3DModel")
def test_a_model_that_makes_its_square_in_each_layer_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(squares, "_sort_rows", lambda _: pytest.fail("a mask was looked at"))
    sizes = {"text_embed_dim": 8, "text_embed_2_dim": 8, "image_embed_dim": 8, "rope_axes_dim": (4, 6, 6)}
    model = diffusers.HunyuanVideo15Transformer3DModel(
        4, 4, num_attention_heads=2, attention_head_dim=16, num_layers=3, num_refiner_layers=1, **sizes
    )
    inputs = {
        "hidden_states": torch.randn(2, 4, 2, 8, 10),
        "timestep": torch.tensor([700.0, 700.0]),
        "encoder_hidden_states": torch.randn(2, 14, 8),
        "encoder_attention_mask": (torch.arange(14) < torch.tensor([[3], [11]])).long(),
        "encoder_hidden_states_2": torch.randn(2, 5, 8),
        "encoder_attention_mask_2": torch.ones(2, 5).long(),
        "image_embeds": torch.zeros(2, 3, 8),
    }
    stock = model.eval()(**inputs)[0]
    enable(model, precision="full")
    torch.testing.assert_close(model(**inputs)[0], stock, atol=1e-4, rtol=0)
    assert report(model)["ours"] == 3


@needs("QwenImage21Transformer2DModel")
def test_self_attention_over_a_cache_of_keys_is_ours():
    from diffusers.models.transformers.transformer_qwenimage21 import QwenImage21KVCache

    sizes = {"attention_head_dim": 16, "context_in_dim": 8, "axes_dims_rope": (4, 6, 6), "num_layers": 3}
    model = diffusers.QwenImage21Transformer2DModel(
        in_channels=4, out_channels=4, num_attention_heads=2, **sizes
    )
    inputs = {
        "hidden_states": torch.randn(1, 256, 4),
        "encoder_hidden_states": torch.randn(1, 9, 8),
        "timestep": torch.tensor([0.3]),
        "img_shapes": [[(1, 16, 16)]],
        "img_mask": (torch.arange(9 + 64) >= 9)[None],
        "kv_cache": QwenImage21KVCache(3),
    }
    model.eval()(**inputs, kv_cache_mode="extract")
    stock = model(**inputs, kv_cache_mode="cached")[0]
    enable(model, precision="full")
    torch.testing.assert_close(model(**inputs, kv_cache_mode="cached")[0], stock, atol=1e-4, rtol=0)
    assert report(model) == {"ours": 3, "stock": 0, "reasons": {}}


@pytest.mark.filterwarnings("ignore:dit_kernels took no")
def test_the_processs_switch_leaves_a_switched_model_and_its_libraries_alone():
    from diffusers.utils.import_utils import _is_package_available
    from transformers.utils import is_flash_attn_2_available

    with dit_kernels.enable() as outer:
        import flash_attn  # noqa: F401

        assert not _is_package_available("flash_attn")[0] and not is_flash_attn_2_available.__wrapped__()
        for make in (zoo.wan22, zoo.sd3):
            model, inputs = built(make)
            enable(model, dense_layers=1)
            run(model, inputs)
            assert 0 < report(model)["ours"] < zoo.MODELS[make][0]
    assert outer.report() == {"ours": 0, "stock": 0, "reasons": {}}
