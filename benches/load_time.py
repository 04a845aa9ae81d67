"""The processor time of loading a published model in BF16 on one thread, plain and compressed.

`python3 benches/load_time.py [MODEL ...]` takes names on the Hugging Face hub. transformers only maps its
file, so its time includes copying each weight once, as a move to a GPU would. The best round counts.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import peers

peers.enter()

import torch  # noqa: E402
import transformers  # noqa: E402


def load_plain(kind: type[transformers.PreTrainedModel], folder: Path) -> list[torch.Tensor]:
    return [parameter.clone() for parameter in kind.from_pretrained(folder).parameters()]


def seconds(load: Callable[[], object]) -> float:
    start = time.process_time()
    load()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["google/flan-t5-small", "google-bert/bert-base-uncased"]
    )
    parser.add_argument(
        "--installed", action="store_true", help="use dit_kernels as it is, and build nothing"
    )
    args = parser.parse_args()
    if not args.installed:
        peers.import_our_wheel()
    from dit_kernels import ecf8

    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    print(
        "| model | transformers | ours, from a plain file | ours, from a compressed file |\n|---|--:|--:|--:|"
    )
    for name in args.models:
        kind = getattr(transformers, transformers.AutoConfig.from_pretrained(name).architectures[0])
        with tempfile.TemporaryDirectory() as scratch:
            plain, small = Path(scratch, "plain"), Path(scratch, "small")
            kind.from_pretrained(name, dtype=torch.bfloat16).save_pretrained(plain)
            ecf8.compress_file(plain, small, progress=False)
            ours = [partial(ecf8.from_pretrained, folder, progress=False) for folder in (plain, small)]
            rounds = [list(map(seconds, [partial(load_plain, kind, plain), *ours])) for _ in range(3)]
        best = list(map(min, *rounds))
        print(f"| {name} |", *(f"{each:.2f} s, {each / best[0]:.1f}× |" for each in best), flush=True)


if __name__ == "__main__":
    main()
