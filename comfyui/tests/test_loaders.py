"""Loading and saving compressed weights, against ComfyUI's own loaders."""

import library  # noqa: F401 (It puts ComfyUI on the path, or skips this file.)

# isort: split
import shutil
from functools import partial
from pathlib import Path

import comfy.model_management
import comfy.sd
import comfy.utils
import folder_paths
import pytest
import small_models
import torch
from comfy.patcher_extension import WrappersMP
from dit_kernels import ecf8
from library import FAMILIES, IS_RECENT, draw, error, file_of, needs_recent, pack, stock

pytestmark = pytest.mark.usefixtures("as_comfyui_runs_nodes")


def ours(path, *settings):
    return pack.CompressedModelLoader().load(path.name, *settings)[0]


def compressed(path):
    target = path.with_suffix(".ecf8.safetensors")
    ecf8.compress_file(path, target)
    return target


def in_format(kind):
    return (lambda weights: weights) if kind == "bf16" else partial(small_models.quantised, kind=kind)


def with_lora(model):
    seeded, lora = torch.Generator().manual_seed(3), {}
    for key, weight in model.model.state_dict().items():
        if weight.ndim == 2 and "blocks" in key and key.endswith(".weight"):
            stem = key.removesuffix(".weight")
            lora[f"{stem}.lora_up.weight"] = torch.randn(weight.shape[0], 2, generator=seeded) / 8
            lora[f"{stem}.lora_down.weight"] = torch.randn(2, weight.shape[1], generator=seeded) / 8
    return comfy.sd.load_lora_for_models(model, None, lora, 1, 0)[0]


def offloaded(model):
    """Does to the loaded model what ComfyUI does when a GPU is too small. On the CPU it never would."""

    def sample(executor, guider, *args, **kwargs):
        patcher = guider.model_patcher
        freed = patcher.partially_unload(patcher.offload_device, 1e30)
        assert 0.9 * patcher.model_size() < freed <= 1.01 * patcher.model_size()
        return executor(guider, *args, **kwargs)

    model = model.clone()
    model.add_wrapper_with_key(WrappersMP.SAMPLER_SAMPLE, "offload", sample)
    return model


def size_now(model):
    return comfy.model_management.module_size(model.model) - pack.weights.saved_bytes(model.model)


@pytest.mark.parametrize(
    ("family", "kind", "limit"),
    [
        *((family, "bf16", 0.75) for family in FAMILIES),
        *((family, "scaled_fp8", 0.97) for family in FAMILIES),
        pytest.param("wan", "float8_e4m3fn", 0.97, marks=needs_recent),
        pytest.param("flux", "float8_e5m2", 0.9, marks=needs_recent),
        pytest.param("wan", "int8_tensorwise", 1.001, marks=needs_recent),
    ],
)
def test_the_same_bits_in_less_memory(family, kind, limit):
    path = file_of(family, in_format(kind))
    plain, small = stock(path), ours(compressed(path))
    assert small.model_size() < limit * plain.model_size()
    # The last run shows that the LoRA came off again.
    chains = [lambda model: model, with_lora, lambda model: offloaded(with_lora(model)), lambda model: model]
    expected = [draw(chain(plain), family, 1) for chain in chains]
    assert error(expected[1], expected[0]) > 1e-3
    for chain, latent in zip(chains, expected, strict=True):
        assert error(draw(chain(small), family, 1), latent) == 0
        assert size_now(small) < limit * plain.model_size()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.float8_e4m3fn])
def test_an_ordinary_file_of_another_type_than_the_model(dtype):
    path = file_of("wan", lambda weights: {name: x.to(dtype) for name, x in weights.items()})
    plain, small = stock(path), ours(path)
    assert small.model_size() < 0.95 * plain.model_size()
    assert error(draw(small, "wan", 1), draw(plain, "wan", 1)) == 0


def test_weights_that_are_cast_to_fp8_are_compressed_as_fp8():
    path = file_of("wan")
    plain, small = stock(path, dtype=torch.float8_e5m2), ours(path, "fp8_e5m2")
    assert small.model_size() < 0.95 * plain.model_size()
    assert error(draw(small, "wan", 1), draw(plain, "wan", 1)) == 0


@needs_recent
def test_products_in_fp8_as_a_recent_gpu_makes_them(monkeypatch, caplog):
    monkeypatch.setattr("comfy.model_management.supports_fp8_compute", lambda device=None: True)
    scaled, plain = file_of("wan", in_format("float8_e4m3fn")), file_of("wan")
    assert error(draw(ours(scaled), "wan", 1), draw(stock(scaled), "wan", 1)) == 0
    fast = stock(plain, dtype=torch.float8_e4m3fn, fp8_optimizations=True)
    assert error(draw(ours(plain, "fp8_e4m3fn_fast"), "wan", 1), draw(fast, "wan", 1)) == 0
    assert "failed" not in caplog.text and "Exception" not in caplog.text


@needs_recent
@pytest.mark.parametrize(
    ("kind", "layout"), [("mxfp8", "TensorCoreMXFP8Layout"), ("nvfp4", "TensorCoreNVFP4Layout")]
)
def test_formats_with_a_scale_for_each_block(kind, layout):
    def in_blocks(weights):
        note = torch.tensor(list(f'{{"format": "{kind}"}}'.encode()), dtype=torch.uint8)
        for name in [name for name, x in weights.items() if x.ndim == 2 and name.startswith("blocks")]:
            weights |= comfy.quant_ops.QuantizedTensor.from_float(weights[name], layout).state_dict(name)
            weights[name.removesuffix("weight") + "comfy_quant"] = note.clone()
        return weights

    path = file_of("wan", in_blocks)
    assert error(draw(ours(compressed(path)), "wan", 1), draw(stock(path), "wan", 1)) == 0


@needs_recent
def test_scaled_fp8_can_be_compiled():
    path = file_of("wan", in_format("scaled_fp8"))
    found, expected = (load(path).model.diffusion_model.blocks[0].ffn for load in (ours, stock))
    x = torch.randn(1, 8, small_models.WIDTH)
    assert error(torch.compile(found, backend="aot_eager")(x), expected(x)) == 0


def test_a_pickle_is_loaded_as_comfyui_does():
    path = file_of("wan")
    torch.save(comfy.utils.load_torch_file(str(path)), path.with_suffix(".pt"))
    assert error(draw(ours(path.with_suffix(".pt")), "wan", 1), draw(stock(path), "wan", 1)) == 0


@needs_recent
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_under_dynamic_vram(dtype, monkeypatch):
    path = file_of(
        "wan", lambda weights: {name: (x.float() * 1.001).to(dtype) for name, x in weights.items()}
    )
    plain = stock(path)
    with monkeypatch.context() as patch:
        patch.setattr("comfy.memory_management.aimdo_enabled", True)
        patch.setattr("comfy.model_patcher.CoreModelPatcher", None)
        small = ours(path)
    assert small.model_size() < 0.95 * plain.model_size()
    assert error(draw(small, "wan", 1), draw(plain, "wan", 1)) == 0


@needs_recent
def test_what_cannot_shrink_gets_the_patcher_that_comfyui_chose(monkeypatch):
    class Chosen(comfy.model_patcher.ModelPatcher):
        pass

    monkeypatch.setattr("comfy.model_patcher.CoreModelPatcher", Chosen)
    assert type(ours(file_of("wan", in_format("int8_tensorwise")))) is Chosen


@needs_recent
def test_a_copy_for_another_gpu():
    model = with_lora(ours(file_of("wan")))
    copy = model.deepclone_multigpu()
    assert copy.model is not model.model and size_now(copy) == size_now(model)
    assert error(draw(copy, "wan", 1), draw(model, "wan", 1)) == 0


def test_a_scale_that_comfyui_would_ignore_is_refused():
    def misspelt(weights):
        scaled = small_models.quantised(weights, "scaled_fp8")
        return {name.replace("scale_weight", "weight_scale_inv"): x for name, x in scaled.items()}

    with pytest.raises(ValueError, match="this ComfyUI would ignore the scale .*weight_scale_inv"):
        ours(file_of("wan", misspelt))


def test_comfyuis_own_loader_reads_a_compressed_file():
    path = file_of("ltx", metadata={"licence": "any"})
    small = compressed(path)
    assert error(draw(stock(small), "ltx", 1), draw(stock(path), "ltx", 1)) == 0
    assert comfy.utils.load_torch_file(str(small), return_metadata=True)[1] == {"licence": "any"}


@pytest.mark.parametrize("load", [stock, ours])
def test_a_damaged_file_is_named(load):
    path = compressed(file_of("wan"))
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises((ValueError, OSError), match=path.name):
        load(path)


@pytest.mark.parametrize("dynamic_vram", [False, pytest.param(True, marks=needs_recent)])
@pytest.mark.parametrize("kind", ["bf16", "scaled_fp8"])
def test_a_text_encoder(kind, dynamic_vram, monkeypatch):
    def encode(clip):
        return clip.encode_from_tokens(clip.tokenize("a lazy fox"))

    path = small_models.write(
        "text_encoders", f"{kind}-{dynamic_vram}.safetensors", in_format(kind)(small_models.umt5())
    )
    plain = comfy.sd.load_clip([str(path)], clip_type=comfy.sd.CLIPType.WAN)
    if dynamic_vram:
        monkeypatch.setattr("comfy.memory_management.aimdo_enabled", True)
    (small,) = pack.CompressedTextEncoderLoader().load(compressed(path).name, "wan")
    assert small.patcher.model_size() < 0.97 * plain.patcher.model_size()
    assert error(encode(small.clone()), encode(plain)) == 0
    if IS_RECENT:
        assert small.patcher.deepclone_multigpu().model_size() == small.patcher.model_size()


@pytest.mark.parametrize("kind", ["bf16", "scaled_fp8"])
@pytest.mark.parametrize("load", [stock, ours])
def test_a_saved_model_has_its_lora(load, kind):
    model = with_lora(load(file_of("wan", in_format(kind), {"config": "{}"})))
    # Offloaded layers have their LoRA applied only when they are read.
    expected = draw(model, "wan", 1)
    draw(offloaded(model), "wan", 1)
    pack.CompressedModelSaver().save(model, f"{load.__name__}-{kind}/model")
    (saved,) = Path(folder_paths.get_output_directory(), f"{load.__name__}-{kind}").iterdir()
    assert saved.name == "model_00001_.ecf8.safetensors"
    assert pack.files.header_of(str(saved)).is_compressed
    assert not IS_RECENT or ecf8.Checkpoint(saved).metadata() == {"config": "{}"}
    listed = Path(shutil.move(saved, Path(folder_paths.models_dir, "diffusion_models", saved.name)))
    assert error(draw(ours(listed), "wan", 1), expected) == 0


def test_a_compressed_copy_of_a_file(tmp_path):
    path = small_models.write("text_encoders", "copied.safetensors", small_models.umt5())
    assert "text_encoders/copied.safetensors" in pack.FileCompressor.INPUT_TYPES()["required"]["file"][0]
    pack.FileCompressor().compress("text_encoders/copied.safetensors")
    copy = Path(folder_paths.get_output_directory(), "clip", "copied.ecf8.safetensors")
    ecf8.decompress_file(copy, tmp_path / "restored")
    assert (tmp_path / "restored").read_bytes() == path.read_bytes()
    copy.write_text("the user's own")
    pack.FileCompressor().compress("text_encoders/copied.safetensors")
    assert copy.read_text() == "the user's own"
