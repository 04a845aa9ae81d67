"""Our weight coding beside ZipNN's, on the same matrices and cores.

`python3 benches/versus_zipnn.py [MODEL ...]` installs ZipNN, builds our wheel and prints sizes, speeds and
ratios for made-up normal weights and for the matrices of each model: a safetensors file or a name on the
Hugging Face hub. Matrices are rounded to each type, for E4M3 after scaling each to its own maximum.

Our size is that of the whole file. Encoding is timed a tensor at a time, as a model is loaded, and includes
our index for GPUs. For decoding both get all matrices as one tensor. Both allocate their result. Each round
times both, and the best round counts; on one thread the time is the processor's.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import peers

peers.enter()

import torch  # noqa: E402
from huggingface_hub import hf_hub_download  # noqa: E402
from safetensors.torch import load_file, save_file  # noqa: E402
from zipnn import ZipNN  # noqa: E402

Matrices = dict[str, torch.Tensor]

DTYPES = {"FP8": torch.float8_e4m3fn, "BF16": torch.bfloat16, "F16": torch.float16, "E5M2": torch.float8_e5m2}
# For FP8 and BF16: how many times ZipNN's speed we mean to decode at, with files that are no larger.
DECODE_TARGET = 3.0
# And how many times its speed we mean to encode at.
ENCODE_TARGET = 1.5
MODELS = ["facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2", "microsoft/resnet-50"]


def rounded(matrix: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    if dtype == torch.float8_e4m3fn != matrix.dtype:
        matrix = matrix.float() * (448 / matrix.float().abs().max())
    return matrix.to(dtype)


def inputs(models: Sequence[str], shape: list[int]) -> Iterator[tuple[str, Matrices]]:
    for model in models:
        tensors = load_file(model if Path(model).exists() else hf_hub_download(model, "model.safetensors"))
        yield (
            Path(model).name,
            {name: x for name, x in tensors.items() if x.is_floating_point() and x.dim() >= 2},
        )
    weight = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    yield f"normal {shape[0]}×{shape[1]}", {"weight": 0.02 * weight}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    result = work(*arguments)
    elapsed = clock() - start
    del result
    return elapsed


def race(matrices: Matrices, threads: int, rounds: int) -> tuple[list[float], list[float], list[float]]:
    """The sizes, the GB/s of encoding and of decoding: ours, ZipNN's, and last ours into a buffer."""
    from dit_kernels.ecf8 import CompressedTensor, compress_file

    with tempfile.TemporaryDirectory() as folder:
        plain, packed = Path(folder, "plain"), Path(folder, "packed")
        save_file(matrices, plain)
        compress_file(plain, packed, progress=False)
        size = packed.stat().st_size
    values = torch.cat([matrix.flatten() for matrix in matrices.values()])
    zipnn, out = ZipNN(input_format="torch", threads=threads), torch.empty_like(values)
    # It reorders the bits of its input in place, so each call gets a copy.
    ours, theirs = CompressedTensor.encode(values), zipnn.compress(values.clone())
    for decoded in (ours.decode(), zipnn.decompress(theirs)):
        assert torch.equal(decoded.view(torch.uint8), values.view(torch.uint8))

    encode, decode = [0.0, 0.0], [math.inf] * 3
    for matrix in matrices.values():
        coders = (CompressedTensor.encode, zipnn.compress)
        times = [[seconds(coder, matrix.clone()) for coder in coders] for _ in range(3)]
        encode = [total + min(each) for total, *each in zip(encode, *times, strict=True)]
    for _ in range(rounds):
        now = [seconds(ours.decode), seconds(zipnn.decompress, theirs), seconds(ours.decode, out)]
        decode = list(map(min, decode, now))
    sizes = [size / values.nbytes, len(theirs) / values.nbytes]
    return sizes, [values.nbytes / 1e9 / s for s in encode], [values.nbytes / 1e9 / s for s in decode]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--types", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=20, help="of decoding")
    parser.add_argument("--shape", type=int, nargs=2, default=[3072, 21504], help="of the normal weights")
    parser.add_argument(
        "--installed", action="store_true", help="use dit_kernels as it is, and build nothing"
    )
    args = parser.parse_args()
    if not args.installed:
        peers.import_our_wheel()
    torch.set_num_threads(args.threads)

    print(f"{args.threads} threads; ours / ZipNN's; GB/s of uncompressed bytes\n")
    print("| matrices | size | encode | ratio | decode | ratio | into a buffer |\n|---|" + "--:|" * 6)
    missed = []
    for name, matrices in inputs(args.models, args.shape):
        for kind in args.types:
            narrow = {key: rounded(matrix, DTYPES[kind]) for key, matrix in matrices.items()}
            size, encode, decode = race(narrow, args.threads, args.rounds)
            print(
                f"| {name}, {kind} | {size[0]:.4f} / {size[1]:.4f} "
                f"| {encode[0]:.2f} / {encode[1]:.2f} | {encode[0] / encode[1]:.1f}× "
                f"| {decode[0]:.1f} / {decode[1]:.1f} | {decode[0] / decode[1]:.1f}× | {decode[2]:.1f} |",
                flush=True,
            )
            met = {
                "size": size[0] <= size[1],
                "encoding": encode[0] >= ENCODE_TARGET * encode[1],
                "decoding": decode[0] >= DECODE_TARGET * decode[1],
            }
            if kind in ("FP8", "BF16"):
                missed += [f"{aim} of {name}, {kind}" for aim, is_met in met.items() if not is_met]
    if missed:
        raise SystemExit(f"a target was missed for: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
