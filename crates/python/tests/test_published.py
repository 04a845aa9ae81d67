"""The process's switch on published models and real inputs. The models download from Hugging Face."""

import runpy
from pathlib import Path

import dit_kernels
from test_auto import error
from transformers import AutoModel, AutoTokenizer

ROOT = Path(__file__).parents[3]


def test_a_photograph_of_4097_tokens_in_dinov2():
    with dit_kernels.enable() as switch:
        example = runpy.run_path(str(ROOT / "examples" / "dinov2.py"))
    found = example["features"]
    stock = example["model"](example["pixels"].to(found)).last_hidden_state
    report = switch.report(detailed=True)
    assert stock.shape[1] == 4097 and (report["ours"], report["stock"]) == (12, 0)
    assert report["density"] < 0.8 and report["estimated_error"] <= 0.02
    # Over twelve layers the features drift by about twice the budget of each.
    assert error(found, stock) < 0.06


def test_a_padded_batch_in_bert():
    name, text = "google-bert/bert-base-uncased", (ROOT / "LICENSE-APACHE").read_text()
    model, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    batch = tokenizer(
        [text, text[5000:5500]], padding=True, truncation=True, max_length=256, return_tensors="pt"
    )
    real, stock = batch["attention_mask"].bool(), model(**batch).last_hidden_state
    with dit_kernels.enable() as switch:
        found = model(**batch).last_hidden_state
    assert not real.all() and switch.report() == {"ours": 12, "stock": 0, "reasons": {}}
    assert error(found[real], stock[real]) < 0.04
