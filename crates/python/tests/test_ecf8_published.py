"""Published models, compressed, against the same models from transformers in bfloat16.

The three smallest are downloaded and run each time. `DITK_ALL_MODELS=1` adds the others, which are 1.5 GB.
"""

import os

import pytest
import torch
import transformers
from dit_kernels.ecf8 import compress_file, from_pretrained, load_into, resident_size
from test_ecf8_loading import BF16, assert_same_tensors, empty

large = pytest.mark.skipif(
    not os.environ.get("DITK_ALL_MODELS"), reason="a large download: set DITK_ALL_MODELS=1"
)


def text():
    return {"input_ids": torch.randint(1000, 2000, (1, 9))}


def translation():
    return text() | {"decoder_input_ids": torch.tensor([[0, 37, 1712]])}


def picture(side):
    return {"pixel_values": torch.randn(1, 3, side, side).to(BF16)}


def spectrogram():
    return {
        "input_features": torch.randn(1, 80, 3000).to(BF16),
        "decoder_input_ids": torch.tensor([[50258, 7]]),
    }


def sound():
    return {"input_values": torch.randn(1, 4000).to(BF16)}


@pytest.mark.filterwarnings("ignore:.*(does not use the stored|gets no trained values)")
@pytest.mark.parametrize(
    ("name", "inputs", "untrained"),
    [
        ("facebook/dinov2-small", lambda: picture(56), []),
        ("sentence-transformers/all-MiniLM-L6-v2", text, []),
        ("openai/whisper-tiny", spectrogram, []),
        pytest.param("facebook/detr-resnet-50", lambda: picture(64), [], marks=large),
        pytest.param("google/flan-t5-small", translation, [], marks=large),
        pytest.param("google/vit-base-patch16-224", lambda: picture(224), [], marks=large),
        pytest.param("distilbert/distilgpt2", text, [], marks=large),
        pytest.param("facebook/wav2vec2-base-960h", sound, ["wav2vec2.masked_spec_embed"], marks=large),
    ],
)
def test_the_same_bits(tmp_path, name, inputs, untrained):
    if "detr" in name:
        pytest.importorskip("timm", reason="this model's backbone needs timm")
    ours, given = from_pretrained(name, dtype=BF16), inputs()
    kind = getattr(transformers, ours.config.architectures[0])
    theirs = kind.from_pretrained(name, dtype=BF16)
    assert_same_tensors(ours, theirs, apart_from=untrained)
    assert resident_size(ours) < 0.72 * resident_size(theirs)
    expected = theirs(**given)[0]
    assert expected.isfinite().all() and torch.equal(ours(**given)[0], expected)

    theirs.save_pretrained(tmp_path / "plain")
    compress_file(tmp_path / "plain", tmp_path / "small")
    assert_same_tensors(load_into(empty(kind, tmp_path / "small"), tmp_path / "small"), theirs, untrained)
