"""A compressed model that is cast, fused, given a LoRA or moved, again and again."""

import copy
import itertools
import pickle

import peft
import pytest
import torch
from dit_kernels import _native
from dit_kernels.ecf8 import CompressedTensor, _devices, _weight, compress_module, load_into, resident_size
from dit_kernels.ecf8._casts import shortened
from safetensors.torch import save_file
from test_ecf8_models import flux
from torch import nn

BF16, FP8 = torch.bfloat16, torch.float8_e4m3fn


@pytest.fixture
def encodings(monkeypatch):
    """Grows by one for each tensor that is encoded."""
    calls, encode = [], _native.encode_indexed
    monkeypatch.setattr(_native, "encode_indexed", lambda *given: calls.append(1) or encode(*given))
    return calls


def scaled_flux(folder, dtype=BF16, scales="tensor"):
    """From a checkpoint in scaled FP8; the same values in plain tensors; and a function to run either."""
    plain, run = flux()
    stored = dict(plain.to(BF16).state_dict())
    for name, weight in plain.state_dict().items():
        if weight.dim() == 2:
            shape = {
                "tensor": (),
                "row": (len(weight), 1),
                "block": [-(-side // 128) for side in weight.shape],
            }
            stored[f"{name}_scale"] = (1 + torch.rand(shape[scales])) * weight.abs().max() / 448
            stored[name] = (weight * (300 / weight.abs().max())).to(FP8)
    save_file(stored, folder / "fp8")
    small = load_into(copy.deepcopy(plain).to("meta"), folder / "fp8", dtype=dtype)
    plain.to(dtype).load_state_dict(small.state_dict())
    return small, plain, run


@pytest.mark.parametrize("source", ["bf16", "scaled"])
def test_layerwise_casting_saves_memory_and_does_the_same_work_in_each_step(tmp_path, encodings, source):
    small, plain, run = scaled_flux(tmp_path)
    if source == "bf16":
        small = compress_module(copy.deepcopy(plain))
    for model in (small, plain):
        model.enable_layerwise_casting(FP8, BF16)
    assert resident_size(small) < resident_size(plain)
    encodings.clear()
    assert all(torch.equal(run(small), run(plain)) for _ in range(3))
    assert not encodings and len(small.transformer_blocks[0].attn.to_q.weight._packed.recipe.casts) <= 2


def test_any_round_of_casts_stays_short_and_rounds_alike():
    types = [torch.float64, torch.float32, BF16, torch.float16, FP8, torch.float8_e5m2]
    values = torch.randn(5000) * 2 ** torch.randint(-30, 20, (5000,)).float()
    for cycle in [*itertools.combinations(types, 2), types, types[::-1], types[1:4]]:
        casts, expected = (torch.float32,), values
        for dtype in list(cycle) * 6:
            casts, expected = shortened((*casts, dtype)), expected.to(dtype)
            found = values
            for step in casts:
                found = found.to(step)
            torch.testing.assert_close(found.double(), expected.double(), atol=0, rtol=0, equal_nan=True)
        assert len(casts) <= 2 + 2 * len(cycle), casts


@pytest.mark.parametrize("source", ["bf16", "tensor", "row", "block"])
def test_fused_projections_are_as_small_as_their_parts(tmp_path, source):
    small, plain, run = scaled_flux(tmp_path, scales="tensor" if source == "bf16" else source)
    if source == "bf16":
        small = compress_module(copy.deepcopy(plain))
    for model in (small, plain):
        model.fuse_qkv_projections()
    attention = small.transformer_blocks[0].attn
    assert resident_size(attention.to_qkv) < sum(
        map(resident_size, (attention.to_q, attention.to_k, attention.to_v))
    )
    assert torch.equal(run(small), run(plain))


def test_a_concatenation_is_encoded_only_to_become_a_parameter(encodings):
    plain = nn.ModuleList(nn.Linear(256, 256) for _ in range(2)).to(BF16)
    small, expected = compress_module(copy.deepcopy(plain)), torch.cat([layer.weight for layer in plain], 1)
    encodings.clear()

    def joined():
        return torch.cat([layer.weight for layer in small], -1)

    plain[0].weight.data = joined()
    for values in (joined() + 0, joined().T.T, pickle.loads(pickle.dumps(joined())), plain[0].weight.data):
        assert type(values) is torch.Tensor and torch.equal(values, expected)
    assert torch.equal(nn.Parameter(joined().neg_()), -expected) and not encodings
    holder = nn.ParameterList([nn.Parameter(joined())])
    assert torch.equal(holder[0], expected) and resident_size(holder) < 0.75 * expected.nbytes


def add_lora(models, name, strength):
    config = peft.LoraConfig(r=4, target_modules=["to_q", "to_v"], init_lora_weights=False)
    for model in models:
        torch.manual_seed(len(name))
        model.add_adapter(config, name)
        for key, parameter in model.named_parameters():
            if f"lora_B.{name}" in key:
                parameter.mul_(strength)


@pytest.mark.parametrize(
    ("dtype", "scales", "strength", "safely"),
    [(BF16, "tensor", 0.05, False), (BF16, "block", 1, True), (torch.float32, "row", 0.05, False)],
)
def test_unfusing_a_lora_restores_scaled_fp8(tmp_path, dtype, scales, strength, safely):
    small, plain, _ = scaled_flux(tmp_path, dtype, scales)
    add_lora((small, plain), "a", strength)
    ours, theirs = (model.transformer_blocks[0].attn.to_q.base_layer for model in (small, plain))
    size, original = resident_size(small), theirs.weight.clone()
    plain.fuse_lora(0.7)
    for _ in range(2):
        small.fuse_lora(0.7, safe_fusing=safely)
        assert torch.equal(ours.weight, theirs.weight) and not torch.equal(ours.weight, original)
        assert dtype != BF16 or resident_size(ours) < resident_size(theirs)
        small.unfuse_lora()
        assert torch.equal(ours.weight, original) and resident_size(small) == size
        small.set_adapters("a", 1.0)


def test_only_what_cancels_is_forgotten(tmp_path):
    small, plain, _ = scaled_flux(tmp_path)
    ours, theirs = (model.transformer_blocks[0].attn.to_q for model in (small, plain))
    size, original = resident_size(ours), theirs.weight.clone()
    strong, faint = 0.003 * torch.randn_like(original), 0.0003 * torch.randn_like(original)
    for layer in (ours, theirs):
        layer.weight.add_(strong).add_(faint, alpha=2).sub_(strong)
    assert torch.equal(ours.weight, theirs.weight)
    for layer in (ours, theirs):
        layer.weight.add_(-2 * faint)
    assert resident_size(ours) < 1.01 * size
    assert (ours.weight - original).float().norm() < 0.1 * (theirs.weight - original).float().norm()
    theirs.weight.copy_(ours.weight)
    for layer in (ours, theirs):
        layer.weight.add_(strong).mul_(1.01).sub_(strong)
    assert torch.equal(ours.weight, theirs.weight)


def test_on_rocm_the_host_decodes_and_its_gpus_are_refused(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    plain, x = nn.Linear(256, 256).to(BF16), torch.randn(256).to(BF16)
    small = compress_module(copy.deepcopy(plain))
    assert resident_size(small) < resident_size(plain) and torch.equal(small(x), plain(x))
    assert not _devices.has_decoder(torch.device("cuda"))
    with pytest.raises(ValueError, match="ROCm"):
        CompressedTensor.encode(x, "cuda")


def test_moving_to_a_device_without_a_decoder_gives_plain_weights(monkeypatch):
    """The CPU stands in for that device."""
    plain = nn.Linear(256, 256).to(BF16)
    small = compress_module(copy.deepcopy(plain))
    monkeypatch.setattr(_weight, "has_decoder", lambda device: False)
    with pytest.warns(UserWarning, match='no decoder for the device "cpu"'):
        small.to("cpu", torch.float32)
    assert resident_size(small) == resident_size(plain.float()) and torch.equal(small.weight, plain.weight)
