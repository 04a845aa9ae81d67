"""State belongs to a request: whatever else happens to the model, the results are those of a clean run."""

import copy
import gc
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import diffusers as D
import pytest
import torch
import zoo
from dit_kernels import RowCache
from dit_kernels.diffusers import disable, enable, report, reset
from models import assert_differs, flux
from PIL import Image
from test_diffusers import denoise

STATEFUL = {"method": "rows", "dense_steps": 1, "row_policy": {"fraction": 0.25}}


def pipeline(kind=D.FluxPipeline, model=None):
    torch.manual_seed(0)
    vae = D.AutoencoderKL(block_out_channels=(8,), latent_channels=1, norm_num_groups=1, shift_factor=0.0)
    scheduler = D.FlowMatchEulerDiscreteScheduler(shift=3.0)
    pipe = kind(scheduler, vae, None, None, None, None, model or zoo.flux()[0].eval())
    pipe.set_progress_bar_config(disable=True)
    return pipe


def draw(pipe, seed=0, steps=5, side=32, **more):
    generator, dtype = torch.Generator().manual_seed(seed), pipe.transformer.dtype
    text = torch.randn(1, 10 + seed, 16, generator=generator).to(dtype)
    sizes = {"height": side, "width": side, "num_inference_steps": steps, "output_type": "latent"}
    return pipe(prompt_embeds=text, pooled_prompt_embeds=text[:, 0], generator=generator, **sizes, **more)[0]


def pattern(pipe, call):
    """A letter for each step: S if any call was ours."""
    counts = [report(pipe)["ours"]]
    call(callback_on_step_end=lambda *_: counts.append(report(pipe)["ours"]) or {})
    return "".join("dS"[later > earlier] for earlier, later in zip(counts, counts[1:], strict=False))


def test_a_pipeline_switches_its_denoisers_alone():
    pipe = pipeline()
    stock = draw(pipe)
    enable(pipe, "pisa", dense_steps=2)
    assert_differs(draw(pipe), stock)
    assert report(pipe) == {"ours": 6, "stock": 4, "reasons": {"a warm-up step": 4}}
    with pytest.raises(ValueError, match="has not been switched"):
        report(pipe.vae)
    disable(pipe)
    assert torch.equal(draw(pipe), stock)


@pytest.mark.parametrize("error", [TimeoutError, KeyboardInterrupt])
@pytest.mark.parametrize("inside_attention", [False, True])
def test_a_cancelled_request_leaves_nothing_behind(error, inside_attention):
    pipe, image = pipeline(D.FluxImg2ImgPipeline), Image.new("RGB", (32, 32), "gray")
    enable(pipe.transformer, **STATEFUL)
    others = [thing for thing in gc.get_objects() if type(thing) is RowCache]
    clean, left = draw(pipe, 9, 8, image=image, strength=0.5), iter(range(2))

    def cancel(*_):
        if next(left, None) is None:
            raise error

    owner = pipe.transformer.transformer_blocks[0].attn.to_q if inside_attention else pipe.transformer
    with owner.register_forward_hook(cancel), pytest.raises(error):
        draw(pipe, 9, 8, image=image.point(lambda x: x // 2), strength=1.0)
    gc.collect()
    assert not any(type(thing) is RowCache and thing not in others for thing in gc.get_objects())
    assert torch.equal(draw(pipe, 9, 8, image=image, strength=0.5), clean)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_exception_ends_the_request_of_a_plain_loop(error):
    def fail(*_):
        raise error

    model, inputs = zoo.sd3()
    other, stock = copy.deepcopy(model), zoo.run(model, inputs)
    enable(model, "pisa", dense_steps=1)
    zoo.run(model, {**inputs, "timestep": torch.tensor([900, 900])})
    with model.transformer_blocks[0].attn.to_q.register_forward_hook(fail), pytest.raises(error):
        zoo.run(model, {**inputs, "timestep": torch.tensor([800, 800])})
    assert torch.equal(zoo.run(other, inputs), stock)
    assert torch.equal(zoo.run(model, inputs), stock)


@pytest.mark.parametrize("in_pipelines", [False, True])
def test_threads_share_a_model(in_pipelines):
    model, _ = zoo.flux()
    cases = [flux(10, 12, text) for text in (7, 70)]
    cases[1].model = cases[0].model
    model = model if in_pipelines else cases[0].model
    enable(model, **STATEFUL)
    pipes = [pipeline(model=model) for _ in range(2)]

    def serve(user):
        with torch.no_grad():
            if in_pipelines:
                return draw(pipes[user], user)
            return denoise(cases[user], 3, lambda branch, _: model.cache_context(f"{branch + user}"))

    alone = [serve(0), serve(1)]
    # The threads take turns inside every attention module.
    barrier = threading.Barrier(2, timeout=60)
    model.transformer_blocks[0].attn.to_q.register_forward_hook(lambda *_: barrier.wait() and None or None)
    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, pool.map(serve, range(2)), alone))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_made_during_a_request_is_a_switched_model_of_its_own(clone):
    case, twin = flux(10, 12), flux(10, 12)
    stock = denoise(case, 3)
    enable(case.model, **STATEFUL)
    clean = denoise(case, 3)
    case(time=1.2), case(time=1.1)
    twin.model, counted = clone(case.model), report(case.model)
    assert torch.equal(denoise(twin, 3), clean)
    assert report(twin.model)["ours"] == 8 and report(case.model) == counted
    disable(twin.model)
    reset(case.model)
    assert torch.equal(denoise(twin, 3), stock) and torch.equal(denoise(case, 3), clean)


def test_equal_timesteps_in_bfloat16_are_separate_steps():
    pipe = pipeline()
    pipe.transformer.bfloat16()
    pipe.scheduler = D.FlowMatchEulerDiscreteScheduler(shift=300.0)
    enable(pipe.transformer, "pisa", dense_steps=3)
    assert pattern(pipe, lambda **more: draw(pipe, steps=8, **more)) == "dddSSSSS"
    assert len(pipe.scheduler.timesteps[:4].bfloat16().unique()) < 4

    model, inputs = zoo.flux()
    enable(model, "pisa", dense_steps=2)
    for name in ["cond", "uncond"] * 3:
        with model.cache_context(name):
            zoo.run(model, {**inputs, "timestep": torch.ones(2).bfloat16()})
    assert report(model) == {"ours": 4, "stock": 8, "reasons": {"a warm-up step": 8}}


def test_warm_up_by_noise_level_follows_the_strength_of_an_edit():
    pipe, image = pipeline(D.FluxImg2ImgPipeline), Image.new("RGB", (32, 32), "gray")
    enable(pipe, "pisa", dense_noise=(0.8, 1.0))
    for strength, expected in ((1.0, "ddddSSSS"), (0.75, "ddSSSS")):
        assert (
            pattern(pipe, lambda s=strength, **more: draw(pipe, 0, 8, image=image, strength=s, **more))
            == expected
        )
        assert int((pipe.scheduler.sigmas >= 0.8).sum()) == 4
    with pytest.raises(ValueError, match="dense_noise is"):
        enable(pipe, dense_noise=(800, 1000))


@pytest.mark.parametrize(
    "make, name, times", [(zoo.z_image, "t", (0.1, 0.5)), (zoo.sdxl, "timestep", (900, 500))]
)
def test_noise_levels_are_alike_for_all_models(make, name, times):
    model, inputs = make()
    enable(model, "pisa", dense_noise=(0.8, 1))
    for time, is_ours in zip(times, (False, True), strict=True):
        zoo.run(model, {**inputs, name: torch.full((2,), time)})
        assert bool(report(model)["ours"]) == is_ours


@pytest.mark.parametrize("separately", [False, True])
def test_two_transformers_count_the_steps_of_one_request(separately):
    vae = D.AutoencoderKLWan(base_dim=3, z_dim=16, dim_mult=[1, 1, 1, 1], num_res_blocks=1)
    scheduler = D.UniPCMultistepScheduler(
        prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=3
    )
    high, low = (
        D.WanTransformer3DModel(**zoo.WAN | {"in_channels": 36, "out_channels": 16}) for _ in range(2)
    )
    pipe = D.WanImageToVideoPipeline(
        None, None, vae, scheduler, transformer=high, transformer_2=low, boundary_ratio=0.8
    )
    pipe.set_progress_bar_config(disable=True)
    for target in (high, low) if separately else (pipe,):
        enable(target, "pisa", dense_steps=2)
    sizes = {"height": 32, "width": 32, "num_frames": 1, "num_inference_steps": 8, "output_type": "latent"}
    text = {"prompt_embeds": zoo.text()[:1], "negative_prompt_embeds": zoo.text()[:1]}
    assert (
        pattern(pipe, lambda **more: pipe(Image.new("RGB", (32, 32)), **text, **sizes, **more)) == "ddSSSSSS"
    )
    assert report(high)["ours"] and report(low)["ours"]


def cache_for(pipe, name):
    now = {"current_timestep_callback": lambda: pipe.current_timestep}
    every_other = {
        "spatial_attention_block_skip_range": 2,
        "spatial_attention_timestep_skip_range": (0, 950),
    }
    if not hasattr(D, name):
        pytest.skip("this release of diffusers does not have the cache")
    return getattr(D, name)(
        **{
            "PyramidAttentionBroadcastConfig": {**now, **every_other},
            "FasterCacheConfig": {
                **now,
                **every_other,
                "is_guidance_distilled": True,
                "tensor_format": "BCHW",
                "attention_weight_callback": lambda _: 0.5,
            },
            "FirstBlockCacheConfig": {"threshold": 0.5},
            "MagCacheConfig": {"mag_ratios": torch.ones(5), "num_inference_steps": 5},
            "TaylorSeerCacheConfig": {"disable_cache_before_step": 2, "taylor_factors_dtype": torch.float32},
        }[name]
    )


@pytest.mark.parametrize(
    "name", ["PyramidAttentionBroadcast", "FasterCache", "FirstBlockCache", "MagCache", "TaylorSeerCache"]
)
def test_caches_come_and_go_in_any_order(name):
    actions = {
        "switch": lambda pipe: enable(pipe, "pisa", dense_steps=1, route_every=2),
        "cache": lambda pipe: pipe.transformer.enable_cache(cache_for(pipe, f"{name}Config")),
    }
    undo = {"switch": disable, "cache": lambda pipe: pipe.transformer.disable_cache()}
    seen = {}
    for added in (("switch", "cache"), ("cache", "switch")):
        for removed in (added, added[::-1]):
            pipe, active = pipeline(), frozenset()
            for part in (*added, *removed):
                (undo if part in active else actions)[part](pipe)
                active ^= {part}
                result = draw(pipe)
                assert torch.equal(result, seen.setdefault(active, result))
    assert torch.equal(seen[frozenset()], draw(pipeline()))
    assert len({float(result.sum()) for result in seen.values()}) == 4


def test_a_model_that_was_pickled_before_there_were_settings_goes_on_as_it_was():
    case = flux(10, 12)
    enable(case.model, "pisa", density=[0.5, 0.3], route_every=2)
    expected, sparsity = denoise(case, 3), case.model._dit_kernels_attachment.switch.sparsity
    for name in ("settings", "shares_routings", "needs_noise"):
        delattr(sparsity, name)
    sparsity._options = {}
    case.model = pickle.loads(pickle.dumps(case.model))
    assert torch.equal(denoise(case, 3), expected)
