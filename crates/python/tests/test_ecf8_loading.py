"""Checkpoints of transformers and diffusers, against what their own `from_pretrained` makes of them."""

import json
import shutil

import accelerate
import diffusers
import huggingface_hub
import pytest
import torch
import transformers
from dit_kernels.ecf8 import compress_file, compress_module, from_pretrained, load_into, resident_size
from safetensors.torch import load_file, save_file
from torch import nn

BF16 = torch.bfloat16
TEXT = {
    "vocab_size": 400,
    "hidden_size": 128,
    "intermediate_size": 256,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
T5 = {"vocab_size": 400, "d_model": 128, "d_kv": 8, "d_ff": 256, "num_layers": 1, "num_heads": 2}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tensors_of(model):
    return dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers())


def assert_same_tensors(ours, theirs, apart_from=()):
    found, expected = tensors_of(ours), tensors_of(theirs)
    assert found.keys() == expected.keys()
    for name in expected.keys() - set(apart_from):
        assert found[name].dtype == expected[name].dtype and torch.equal(found[name], expected[name]), name
    assert dict(ours.named_parameters()).keys() == dict(theirs.named_parameters()).keys(), "the ties differ"


def saved(folder, kind, dtype=BF16, **sizes):
    model = kind(kind.config_class(**sizes))
    for parameter in model.parameters():
        parameter.normal_(0, 0.02)
    model.to(dtype).save_pretrained(folder)
    return model.config


def empty(kind, folder):
    with torch.device("meta"):
        if hasattr(kind, "load_config"):
            return kind.from_config(kind.load_config(folder))
        return kind(kind.config_class.from_pretrained(folder))


def edit(folder, change):
    (file,) = folder.glob("*.safetensors")
    tensors = {name: tensor.clone() for name, tensor in load_file(file).items()}
    save_file(change(tensors), file, {"format": "pt"})


@pytest.mark.parametrize(
    ("name", "dtype", "sizes"),
    [
        # Renamed.
        ("Dinov2Model", BF16, TEXT | {"image_size": 28}),
        # Split in two.
        ("Dinov2Model", BF16, TEXT | {"image_size": 28, "use_swiglu_ffn": True}),
        # Merged, with more experts than one digit can number; the rotary table stays float32.
        ("MixtralForCausalLM", BF16, TEXT | {"num_key_value_heads": 2, "num_local_experts": 11}),
        # Tied, with a buffer that is made in the model's type.
        ("GemmaForCausalLM", BF16, TEXT | {"num_key_value_heads": 2, "head_dim": 8}),
        # Its constructor makes one parameter on the CPU, even under the meta device.
        ("HubertModel", BF16, TEXT | {"conv_dim": (8,) * 7}),
        # Some modules are kept in float32, but only beside float16.
        ("T5ForConditionalGeneration", torch.float16, T5),
        ("T5EncoderModel", BF16, T5),
    ],
)
def test_transformers_models(tmp_path, name, dtype, sizes):
    kind, plain, small = getattr(transformers, name), tmp_path / "plain", tmp_path / "small"
    saved(plain, kind, dtype, **sizes)
    compress_file(plain, small)
    theirs = kind.from_pretrained(plain)
    with accelerate.init_empty_weights():
        with_buffers = kind(kind.config_class.from_pretrained(plain))
    for ours in (
        from_pretrained(small),
        load_into(empty(kind, plain), plain),
        load_into(with_buffers, small),
    ):
        assert_same_tensors(ours, theirs)
        assert resident_size(ours) < resident_size(theirs)


def test_another_task_is_loaded_and_the_differences_are_named(tmp_path):
    saved(tmp_path, transformers.BertForMaskedLM, **TEXT)
    edit(
        tmp_path, lambda stored: {name.replace("Norm.weight", "Norm.gamma"): x for name, x in stored.items()}
    )
    kind, pooler = transformers.BertModel, ["pooler.dense.weight", "pooler.dense.bias"]
    with pytest.warns(UserWarning) as caught:
        ours = load_into(empty(kind, tmp_path), tmp_path)
    dropped, new = (str(warning.message) for warning in caught)
    assert "cls.predictions.bias" in dropped and all(name in new for name in pooler)
    assert caught[0].filename == __file__
    assert_same_tensors(ours, kind.from_pretrained(tmp_path), apart_from=pooler)
    assert 0.015 < ours.pooler.dense.weight.float().std() < 0.025
    with pytest.raises(ValueError, match="it lacks pooler.*no place for cls"):
        load_into(empty(kind, tmp_path), tmp_path, strict=True)


def test_a_hole_or_a_strange_checkpoint_is_refused(tmp_path):
    kind = transformers.MixtralModel
    saved(tmp_path, kind, **TEXT, num_key_value_heads=2, num_local_experts=3)
    model = empty(kind, tmp_path)
    for lost, cause in [
        ("experts.1.w2", r"down_proj, made of .* has shape \[2, 128, 256\], expected \[3"),
        ("experts.1.w1", "cannot be made into layers.0.mlp.experts.gate_up_proj"),
        ("q_proj", "it lacks layers.0.self_attn.q_proj.weight"),
        ("weight", "it lacks embed_tokens.weight"),
    ]:
        edit(tmp_path, lambda stored, lost=lost: {name: x for name, x in stored.items() if lost not in name})
        with pytest.raises(ValueError, match=cause):
            load_into(model, tmp_path)
    assert all(tensor.is_meta for tensor in tensors_of(model).values())


def test_a_stored_copy_of_a_rebuilt_buffer_is_named_if_it_differs(tmp_path):
    saved(tmp_path, transformers.BertModel, **TEXT)
    name = "bert.embeddings.position_ids"
    edit(tmp_path, lambda stored: stored | {name: torch.arange(512)[None]})
    from_pretrained(tmp_path, strict=True)
    edit(tmp_path, lambda stored: stored | {name: torch.arange(1, 513)[None]})
    with pytest.warns(UserWarning, match=name):
        assert from_pretrained(tmp_path).embeddings.position_ids[0, 0] == 0


@pytest.mark.parametrize("head", ["equal", "different", "alone"])
def test_ties_follow_the_checkpoint(tmp_path, head):
    def add_head(stored):
        shared = stored.pop("shared.weight") if head == "alone" else stored["shared.weight"].clone()
        return stored | {"lm_head.weight": -shared if head == "different" else shared}

    kind = transformers.T5ForConditionalGeneration
    saved(tmp_path, kind, **T5)
    edit(tmp_path, add_head)
    ours, theirs = from_pretrained(tmp_path), kind.from_pretrained(tmp_path)
    assert_same_tensors(ours, theirs)
    assert (ours.lm_head.weight is ours.shared.weight) == (head != "different")
    ours.save_pretrained(tmp_path / "again")
    assert_same_tensors(kind.from_pretrained(tmp_path / "again"), theirs)


def test_ties_in_any_module(tmp_path):
    a, b = torch.randn(2, 300, 200).to(BF16)
    save_file({"0.weight": a, "1.weight": b, "2.weight": b.clone(), "3.weight": a.clone()}, tmp_path / "file")
    model = nn.ModuleList(nn.Linear(200, 300, bias=False, device="meta") for _ in range(4))
    for layer in model:
        layer.weight = model[0].weight
    load_into(model, tmp_path / "file")
    assert all(torch.equal(layer.weight, x) for layer, x in zip(model, (a, b, b, a), strict=True))
    assert model[3].weight is model[0].weight
    one_layer = nn.ModuleList([nn.Linear(200, 300, bias=False, device="meta")] * 4)
    with pytest.raises(ValueError, match="different values for 0.weight and 1.weight"):
        load_into(one_layer, tmp_path / "file")
    with pytest.warns(UserWarning, match="does not use the stored 1.weight, 2.weight, 3.weight"):
        load_into(one_layer[:1], tmp_path / "file", strict=False)


def autoencoder():
    return diffusers.AutoencoderKL(block_out_channels=(64,), norm_num_groups=2).to(BF16)


def test_older_names_in_diffusers(tmp_path):
    autoencoder().save_pretrained(tmp_path)
    edit(tmp_path, lambda stored: {name.replace("to_q", "query"): x for name, x in stored.items()})
    theirs = diffusers.AutoencoderKL.from_pretrained(tmp_path, torch_dtype=BF16)
    assert_same_tensors(load_into(empty(type(theirs), tmp_path), tmp_path), theirs)


def test_tables_in_lists_are_rebuilt(tmp_path):
    kind = diffusers.Lumina2Transformer2DModel
    sizes = {"hidden_size": 24, "num_attention_heads": 2, "num_kv_heads": 2, "axes_dim_rope": (4, 4, 4)}
    theirs = kind(num_layers=1, num_refiner_layers=1, cap_feat_dim=8, **sizes).to(BF16)
    theirs.save_pretrained(tmp_path)
    ours = load_into(empty(kind, tmp_path), tmp_path)
    torch.testing.assert_close(ours.rope_embedder.freqs_cis, theirs.rope_embedder.freqs_cis, atol=0, rtol=0)


def test_a_pipeline(tmp_path):
    blocks = {
        "down_block_types": ["DownBlock2D"],
        "up_block_types": ["UpBlock2D"],
        "block_out_channels": [64],
    }
    unet = diffusers.UNet2DModel(sample_size=4, layers_per_block=1, **blocks)
    diffusers.DDPMPipeline(unet.to(BF16), diffusers.DDPMScheduler()).save_pretrained(tmp_path / "plain")
    compress_file(tmp_path / "plain", tmp_path / "small")
    scheduler = diffusers.DDPMScheduler(7)
    pipeline = from_pretrained(tmp_path / "small", scheduler=scheduler)
    assert isinstance(pipeline, diffusers.DDPMPipeline) and pipeline.scheduler is scheduler
    for ours in (pipeline.unet, from_pretrained(tmp_path / "small", subfolder="unet")):
        assert_same_tensors(ours, unet)
        assert not ours.training and resident_size(ours) < 0.9 * resident_size(unet)


def test_only_the_files_that_are_needed_are_downloaded(tmp_path, monkeypatch):
    def download(name, file, *, subfolder, revision):
        assert (name, subfolder, revision) == ("someone/model", "vae", "v2")
        if not (tmp_path / "hub" / file).exists():
            raise huggingface_hub.errors.EntryNotFoundError(file)
        return shutil.copy(tmp_path / "hub" / file, tmp_path / "cache")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    (tmp_path / "cache").mkdir()
    theirs = autoencoder()
    theirs.save_pretrained(tmp_path / "hub", variant="bf16", max_shard_size="500KB")
    needed = {file.name for file in (tmp_path / "hub").iterdir()}
    autoencoder().save_pretrained(tmp_path / "hub")
    place = {"subfolder": "vae", "revision": "v2"}
    assert_same_tensors(from_pretrained("someone/model", variant="bf16", **place), theirs)
    assert {file.name for file in (tmp_path / "cache").iterdir()} == needed
    with pytest.raises(FileNotFoundError, match="no weights in someone/model/vae of the variant fp16"):
        from_pretrained("someone/model", variant="fp16", **place)


def test_choices_and_mistakes_in_the_one_call(tmp_path):
    saved(tmp_path, transformers.LlamaForCausalLM, **TEXT)
    transformers.GenerationConfig(max_new_tokens=3).save_pretrained(tmp_path)
    model = from_pretrained(tmp_path, transformers.AutoModelForCausalLM, attn_implementation="eager")
    assert (model.generation_config.max_new_tokens, model.config._attn_implementation) == (3, "eager")
    with pytest.raises(TypeError, match="unexpected keyword argument 'device_map'"):
        from_pretrained(tmp_path, device_map="auto")
    with pytest.raises(FileNotFoundError, match="absent is not a folder"):
        from_pretrained(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="no config.json"):
        from_pretrained(tmp_path, subfolder="absent")
    for config, cause in [
        ({"model_type": "llama", "architectures": ["Unheard"]}, "names Unheard"),
        ({"quantization_config": {"quant_method": "gptq"}}, "quantised by gptq"),
        ([1], "is not a model's config"),
    ]:
        (tmp_path / "config.json").write_text(json.dumps(config))
        with pytest.raises(ValueError, match=cause):
            from_pretrained(tmp_path)


@pytest.mark.parametrize("is_zip", [True, False])
def test_files_from_torch_save(tmp_path, is_zip):
    saved(tmp_path, transformers.BertModel, **TEXT)
    theirs = transformers.BertModel.from_pretrained(tmp_path)
    torch.save(theirs.state_dict(), tmp_path / "pytorch_model.bin", _use_new_zipfile_serialization=is_zip)
    (tmp_path / "model.safetensors").unlink()
    assert_same_tensors(ours := from_pretrained(tmp_path), theirs)
    assert resident_size(ours) < resident_size(theirs)
    (file := tmp_path / "pytorch_model.bin").write_bytes(file.read_bytes()[:9000])
    with pytest.raises(ValueError, match="pytorch_model.bin cannot be read"):
        from_pretrained(tmp_path)


def test_float32_is_named_and_cast_only_on_request(tmp_path, tmp_path_factory):
    kind = transformers.BertModel
    saved(tmp_path, kind, torch.float32, **TEXT)
    theirs = kind.from_pretrained(tmp_path)
    with pytest.warns(UserWarning, match=r"100% of .* is float32.*dtype=torch.bfloat16"):
        assert_same_tensors(from_pretrained(tmp_path), theirs)
    with pytest.warns(UserWarning, match=r"float32.*model.bfloat16\(\)"):
        compress_module(theirs)
    with pytest.raises(UserWarning):
        load_into(model := empty(kind, tmp_path), tmp_path)
    assert model.pooler.dense.weight.is_meta
    small = tmp_path_factory.mktemp("small")
    with pytest.warns(UserWarning, match='float32.*dtype="bfloat16"'):
        compress_file(tmp_path / "model.safetensors", tmp_path_factory.mktemp("file") / "model.safetensors")
    compress_file(tmp_path, small, dtype=BF16)
    for ours in (from_pretrained(tmp_path, dtype=BF16), from_pretrained(small)):
        assert_same_tensors(ours, kind.from_pretrained(tmp_path, dtype=BF16))
        assert resident_size(ours) < 0.45 * resident_size(theirs)
