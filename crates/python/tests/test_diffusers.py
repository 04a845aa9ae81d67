"""Switched models against stock ones, and against the same models with attention from `plain`."""

import itertools
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import dit_kernels
import plain
import pytest
import torch
import torch.nn.functional as F
from diffusers.models.transformers.transformer_flux import FluxIPAdapterAttnProcessor
from dit_kernels.diffusers import _sparsity, disable, enable, reset
from models import AXES, assert_differs, assert_same, flux, wan

both = pytest.mark.parametrize("make", [flux, wan])


@contextmanager
def self_attention_by(attend):
    """Gives `attend` the number of each self-attention call, and its q, k and v. None means stock."""
    stock, calls = F.scaled_dot_product_attention, itertools.count()

    def replacement(query, key, value, **options):
        is_self = query.shape[2] == key.shape[2]
        out = attend(next(calls), query.double(), key.double(), value.double()) if is_self else None
        return stock(query, key, value, **options) if out is None else out.to(query.dtype)

    with patch.object(F, "scaled_dot_product_attention", replacement):
        yield


def orders_of(case, method, q, k):
    """The Hilbert curve or the clustering of the library, whose own tests check those."""
    routing = dit_kernels.Routing()
    dit_kernels.attention(q, k, k, method=method, grid=case.grid, text_before=case.text, routing=routing)
    orders = [[routing.orders(batch, head) for head in range(q.shape[1])] for batch in range(q.shape[0])]
    return torch.tensor(orders).unbind(2)


@both
@pytest.mark.parametrize("method", ["dense", "pisa", "dfsattn", "cluster"])
def test_density_one_matches_stock(make, method):
    case = make()
    stock = case()
    enable(case.model, method, density=1)
    with self_attention_by(lambda *_: pytest.fail("self-attention went to PyTorch")):
        assert_same(case(), stock)


MASK = torch.rand(2, 2, 11, 11, generator=torch.Generator().manual_seed(0)) < 0.3
MASK[..., 3] = True
SPARSE = {
    "pisa": {"density": 0.3},
    "dfsattn": {"density": 0.5},
    "cluster": {"density": 0.3},
    "prism": {"top_p": 0.3},
    "mask": {"block_mask": MASK},
    "tile": {"reference_frames": [1]},
    "npa": {"window": (8, 12)},
}


# An image has a single frame, so that a tile mask leaves it dense.
@pytest.mark.parametrize(
    "make, method", [p for p in itertools.product([flux, wan], SPARSE) if p != (flux, "tile")]
)
def test_each_method_matches_plain_pytorch(make, method):
    case = wan((1, 22, 30)) if (make, method) == (wan, "npa") else make()
    stock, text = case(), case.text
    enable(case.model, method, **SPARSE[method])
    with patch.object(_sparsity, "attention", wraps=dit_kernels.attention) as spy:
        found = case()
    disable(case.model)
    assert torch.equal(case(), stock)

    def attend(call, q, k, v):
        if method in ("dfsattn", "cluster"):
            # One changed rounding reshuffles a clustering, so it must come from the very same q and k.
            orders = orders_of(case, method, *spy.call_args_list[call].args[:2])
            return getattr(plain, method)(q, k, v, orders, SPARSE[method]["density"], text)
        return {
            "pisa": lambda: plain.pisa(q, k, v, 0.3, text),
            "prism": lambda: plain.prism(q, k, v, 0.3, AXES[case.name], text),
            "mask": lambda: plain.masked(
                q, k, v, plain.by_token(plain.with_text(MASK, text, 64), 64, 700, 700)
            ),
            "tile": lambda: plain.tile(q, k, v, case.grid, [1], text),
            "npa": lambda: plain.npa(q, k, v, case.grid, (8, 12), text),
        }[method]()

    with self_attention_by(attend):
        assert_same(found, case())
    assert_differs(found, stock)


def denoise(case, steps, context=lambda branch, step: nullcontext()):
    """Two guidance branches at each step, all with different inputs."""
    outputs = []
    for step, branch in itertools.product(range(steps), range(2)):
        with context(branch, step):
            outputs.append(case(time=1 - step / 10, seed=2 * step + branch))
    return torch.stack(outputs)


@both
def test_rows_are_cached_per_layer_and_branch(make):
    case, caches = make(), [{} for _ in range(4)]
    with self_attention_by(lambda call, *qkv: plain.rows(*qkv, caches[call % 4], 0.25, case.text)):
        expected = denoise(case, 3)
    assert_differs(expected, denoise(case, 3))
    enable(case.model, "rows", row_policy={"fraction": 0.25})
    assert_same(denoise(case, 3), expected)


@pytest.mark.parametrize(
    "make, told", [(flux, "nothing"), (flux, "branches"), (wan, "nothing"), (wan, "steps")]
)
def test_warm_up_and_reuse_per_layer_and_branch(make, told):
    case, kept = make(), {}

    def attend(call, q, k, v):
        step, layer = call // 4, call % 2
        if step == 0 or (layer == 0 and told == "nothing"):
            return None
        if step in (1, 3):
            kept[call % 4] = plain.pisa_blocks(q, k, 0.5 if step == 1 else 0.2, case.text)
        return plain.pisa(q, k, v, None, kept=kept[call % 4])

    def context(branch, step):
        numbered = {"step_index": step} if told == "steps" else {}
        return nullcontext() if told == "nothing" else case.model.cache_context(f"{branch}", **numbered)

    with self_attention_by(attend):
        expected = denoise(case, 4, context)
    enable(
        case.model,
        "pisa",
        density=[0.5, 0.2],
        dense_steps=1,
        dense_layers=int(told == "nothing"),
        route_every=2,
    )
    assert_same(denoise(case, 4, context), expected)
    assert_same(denoise(case, 2, context), expected[:4])


def test_a_run_ends_with_its_pipeline_or_by_hand():
    case = wan()
    stock = case(time=0.1)
    enable(case.model, "pisa", dense_steps=1)
    for end_run in (case.model._reset_stateful_cache, lambda: reset(case.model)):
        case(time=0.9)
        assert_differs(case(time=0.2), stock)
        end_run()
        assert torch.equal(case(time=0.1), stock)
    with case.model.cache_context("cond", step_index=20):
        assert_differs(case(time=0.1), stock)


def test_reusing_the_order_selects_afresh():
    case, outputs = flux(), {}
    for reuse in ("order", "all"):
        enable(case.model, "dfsattn", density=0.5, route_every=5, reuse=reuse)
        outputs[reuse] = denoise(case, 2)
    enable(case.model, "dfsattn", density=0.5)
    assert_same(outputs["order"], denoise(case, 2))
    assert_differs(outputs["all"], outputs["order"])


def test_processors_may_change_and_adapters_stay_dense():
    case = flux()
    case.model.fuse_qkv_projections()
    adapter = FluxIPAdapterAttnProcessor(64, 16)
    image = {"joint_attention_kwargs": {"ip_hidden_states": [torch.randn(2, 4, 16)]}}
    case.model.transformer_blocks[0].attn.set_processor(adapter)
    block = case.model.transformer_blocks[0]
    with self_attention_by(lambda _, *qkv: plain.pisa(*qkv, 0.3, case.text)):
        expected = case(**image)
    block.attn.set_processor(type(case.model.single_transformer_blocks[0].attn.processor)())
    enable(case.model, "pisa", density=0.3)
    block.attn.set_processor(adapter)
    assert_same(case(**image), expected)


def test_reference_images_after_the_grid_are_exact():
    case = flux()
    case.inputs["img_ids"][-60:, 0] = 1
    allowed = torch.ones(700, 700, dtype=torch.bool)
    allowed[:640, :640] = plain.npa(*[torch.zeros(640, 1)] * 2, torch.eye(640), (1, 20, 30), (8, 12), 40) > 0
    with self_attention_by(lambda _, *qkv: plain.masked(*qkv, allowed)):
        expected = case()
    enable(case.model, "npa", window=(8, 12))
    assert_same(case(), expected)


def test_bfloat16_under_inference_mode():
    case = wan()
    case.model.to(torch.bfloat16)
    case.inputs["encoder_hidden_states"] = case.inputs["encoder_hidden_states"].bfloat16()
    with torch.inference_mode():
        stock = case()
        enable(case.model, density=1)
        torch.testing.assert_close(case(), stock, atol=4e-2, rtol=0)


def test_what_cannot_work_is_refused_and_leaves_the_model_usable():
    case = flux()
    stock = case()
    for error, cause, options in [
        (ValueError, "one of dense", {"method": "fast"}),
        (ValueError, "the density is 2", {"density": [0.5, 2]}),
        (ValueError, "route_every is 0", {"route_every": 0}),
        (ValueError, "needs a block_mask", {"method": "mask"}),
        (TypeError, "grid, which is taken from the model", {"grid": (1, 2, 3)}),
        (TypeError, "unexpected keyword argument 'out'", {"out": None}),
    ]:
        with pytest.raises(error, match=cause):
            enable(case.model, **options)
    with pytest.raises(TypeError, match="expected a FluxTransformer2DModel"):
        enable(torch.nn.Linear(1, 1))

    enable(case.model, "dfsattn")
    with pytest.raises(ValueError, match="row by row"):
        case(img_ids=case.inputs["img_ids"][torch.randperm(660)])
    with pytest.warns(UserWarning, match="a mask that differs between queries"):
        mask = {"attention_mask": torch.ones(700, 700, dtype=torch.bool).tril()}
        assert_differs(case(joint_attention_kwargs=mask), stock)
    with pytest.raises(RuntimeError, match="not its forward method"):
        case.model.forward(**case.inputs, timestep=torch.ones(2))
    disable(case.model)
    assert torch.equal(case(), stock)
