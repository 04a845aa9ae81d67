"""The private names of PyTorch, transformers and diffusers that compressed weights rely on."""

import diffusers
import pytest
import torch
import transformers
from dit_kernels.ecf8 import _internals
from torch import nn

BF16, aten = torch.bfloat16, torch.ops.aten
T5 = {"vocab_size": 8, "d_model": 4, "d_kv": 2, "d_ff": 4, "num_layers": 1, "num_heads": 1}


@pytest.fixture(scope="module")
def t5():
    return transformers.T5ForConditionalGeneration(transformers.T5Config(**T5))


def test_trees():
    assert _internals.leaves(([1, "a"], {"b": 2})) == [1, "a", 2]
    assert _internals.map_only(int, lambda x: -x, ([1, "a"], {"b": 2})) == ([-1, "a"], {"b": -2})


def test_wrappers_and_their_operators():
    class Wrapper(torch.Tensor):
        __torch_function__ = _internals.NO_TORCH_FUNCTION

        @classmethod
        def __torch_dispatch__(cls, func, *_, **__):
            raise LookupError(func)

    wrapper = _internals.make_wrapper(Wrapper, (2, 3), strides=(3, 1), dtype=BF16, device="cpu")
    assert wrapper.shape == (2, 3) and not torch.overrides.has_torch_function_unary(wrapper)
    for operator, call in [
        (_internals.TO_COPY, torch.Tensor.float),
        (_internals.PIN_MEMORY, aten._pin_memory),
    ]:
        with pytest.raises(LookupError) as caught:
            call(wrapper)
        assert caught.value.args == (operator,)


def test_schemas():
    assert _internals.is_mutating(aten.add_.Tensor) and not _internals.is_mutating(aten.add.Tensor)
    assert _internals.written_arguments(aten.add_.Tensor, ("a", "b"), {}) == ["a"]
    assert _internals.written_arguments(aten.add.out, ("a", "b"), {"out": "c"}) == ["c"]


def test_a_modules_own_tensors():
    module = nn.Linear(1, 1)
    module.register_buffer("saved", torch.ones(1))
    module.register_buffer("unsaved", torch.ones(1), persistent=False)
    assert list(map(set, _internals.own_tensors(module))) == [
        {"weight", "bias"},
        {"saved", "unsaved"},
        {"unsaved"},
    ]


def test_transformers_renames_and_converts():
    sizes = {"hidden_size": 4, "intermediate_size": 4, "num_attention_heads": 2, "num_key_value_heads": 2}
    config = transformers.MixtralConfig(vocab_size=8, num_hidden_layers=1, **sizes)
    model = _internals.transformers_from_config(transformers.AutoModel, config, BF16)
    experts = [f"model.layers.0.block_sparse_moe.experts.{number}.w2.weight" for number in (2, 10)]
    renamed, merged = _internals.transformers_sources(model, [*experts[::-1], "model.norm.weight"])
    assert (renamed.target, renamed.convert, merged.stored) == ("norm.weight", None, experts)
    assert merged.convert(torch.ones(2, 4, 4).unbind())["layers.0.mlp.experts.down_proj"].shape == (2, 4, 4)


def test_transformers_lists(t5):
    assert _internals.transformers_ties(t5)["lm_head.weight"] == "shared.weight"
    assert _internals.transformers_keeps_float32(t5, "a.wo.weight", torch.float16)
    assert not _internals.transformers_keeps_float32(t5, "a.wo.weight", BF16)
    assert isinstance(t5._keep_in_fp32_modules_strict, set | list)
    unused = "decoder.block.0.layer.1.EncDecAttention.relative_attention_bias.weight"
    assert _internals.transformers_needs_no_place(t5, unused)
    assert not _internals.transformers_needs_no_place(t5, "shared.weight")
    assert _internals.transformers_needs_no_values(
        transformers.BartForConditionalGeneration, "final_logits_bias"
    )


def test_transformers_builds_and_initialises(t5):
    with _internals.transformers_without_initialising():
        model = _internals.transformers_from_config(type(t5), transformers.T5Config(**T5), BF16)
    assert model.dtype == BF16
    model.shared.weight.zero_()
    _internals.transformers_initialise(model)
    assert model.shared.weight.any()


def test_transformers_older_settings_of_generation(tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "t5", "num_beams": 3}')
    assert _internals.transformers_legacy_generation_config(tmp_path).num_beams == 3


def test_diffusers_renames_and_lists():
    with torch.device("meta"):
        model = diffusers.AutoencoderKL()
    (source,) = _internals.diffusers_sources(model, ["encoder.mid_block.attentions.0.key.bias"])
    assert source.target == "encoder.mid_block.attentions.0.to_k.bias"
    wan = diffusers.WanTransformer3DModel
    assert _internals.diffusers_keeps_float32(wan, "blocks.0.scale_shift_table")
    assert _internals.diffusers_needs_no_place(wan, "blocks.0.attn2.norm_added_q.weight")
    assert not _internals.diffusers_needs_no_place(wan, "proj_out.weight")
