"""Our weight coding beside ZipNN's, on the same matrices and cores.

`python3 benches/versus_zipnn.py [FILE.safetensors ...]` installs ZipNN, builds our wheel and prints sizes,
speeds and ratios for made-up normal weights and for the matrices of each file. BF16 ones are also rounded to
F16 and E5M2. Our size is that of the whole file. For speed both get all matrices as one tensor, and both
allocate their result. Each round times both; the best round counts.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import peers

peers.enter()

import torch  # noqa: E402
from safetensors.torch import load_file, save_file  # noqa: E402
from zipnn import ZipNN  # noqa: E402

Matrices = dict[str, torch.Tensor]

DTYPES = {"FP8": torch.float8_e4m3fn, "BF16": torch.bfloat16, "F16": torch.float16, "E5M2": torch.float8_e5m2}
# For FP8 and BF16: how many times ZipNN's speed we mean to decode at, with files that are no larger.
DECODE_TARGET = 3.0
# And the GB/s that we mean to encode at.
ENCODE_TARGET = 0.5


def inputs(files: list[Path], shape: list[int]) -> Iterator[tuple[str, str, Matrices]]:
    """A name, a type and the matrices, for each row of the table."""
    for file in files:
        tensors = load_file(file)
        for kind, dtype in DTYPES.items():
            if matrices := {name: x for name, x in tensors.items() if x.dtype == dtype and x.dim() >= 2}:
                yield file.stem, kind, matrices
                for other in ("F16", "E5M2") if kind == "BF16" else ():
                    yield file.stem, other, {name: x.to(DTYPES[other]) for name, x in matrices.items()}
    weight = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    for kind, dtype in DTYPES.items():
        scale = 448 / weight.abs().max() if kind == "FP8" else 0.02
        yield f"normal {shape[0]}×{shape[1]}", kind, {"weight": (scale * weight).to(dtype)}


def best_seconds(rounds: int, *calls: Callable[[], object]) -> list[float]:
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for number, call in enumerate(calls):
            start = time.perf_counter()
            result = call()
            best[number] = min(best[number], time.perf_counter() - start)
            del result
    return best


def race(matrices: Matrices, threads: int, rounds: int) -> tuple[list[float], list[float], list[float]]:
    """The sizes, the GB/s of encoding and of decoding: ours, ZipNN's, and last ours into a buffer."""
    from dit_kernels._native import Weight
    from dit_kernels.ecf8 import CompressedTensor, compress_file
    from dit_kernels.ecf8._types import bytes_of, coded_name

    with tempfile.TemporaryDirectory() as folder:
        plain, packed = Path(folder, "plain"), Path(folder, "packed")
        save_file(matrices, plain)
        compress_file(plain, packed, progress=False)
        size = packed.stat().st_size
    values = torch.cat([matrix.flatten() for matrix in matrices.values()])
    zipnn, out = ZipNN(input_format="torch", threads=threads), torch.empty_like(values)
    # It reorders the bits of its input in place, so each call gets a copy.
    copies = [values.clone() for _ in range(4)]
    ours, theirs = CompressedTensor.encode(values), zipnn.compress(copies.pop())
    for decoded in (ours.decode(), zipnn.decompress(theirs)):
        assert torch.equal(decoded.view(torch.uint8), values.view(torch.uint8))
    # As for a file, without the index that `CompressedTensor.encode` adds.
    raw, type_name = bytes_of(values), str(coded_name(values.dtype))
    encode = best_seconds(
        3, lambda: Weight.encode(raw, type_name, None, threads), lambda: zipnn.compress(copies.pop())
    )
    decode = best_seconds(rounds, ours.decode, lambda: zipnn.decompress(theirs), lambda: ours.decode(out))
    sizes = [size / values.nbytes, len(theirs) / values.nbytes]
    return sizes, [values.nbytes / 1e9 / s for s in encode], [values.nbytes / 1e9 / s for s in decode]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--shape", type=int, nargs=2, default=[3072, 21504], help="of the normal weights")
    parser.add_argument(
        "--installed", action="store_true", help="use dit_kernels as it is, and build nothing"
    )
    args = parser.parse_args()
    if not args.installed:
        peers.import_our_wheel()
    torch.set_num_threads(args.threads)

    print(f"{args.threads} threads; ours / ZipNN's; GB/s of uncompressed bytes\n")
    print("| matrices | size | encode | decode | ratio | into a buffer |\n|---|--:|--:|--:|--:|--:|")
    missed = []
    for name, kind, matrices in inputs(args.files, args.shape):
        size, encode, decode = race(matrices, args.threads, args.rounds)
        print(
            f"| {name}, {kind} | {size[0]:.4f} / {size[1]:.4f} | {encode[0]:.2f} / {encode[1]:.2f} "
            f"| {decode[0]:.1f} / {decode[1]:.1f} | {decode[0] / decode[1]:.1f}× | {decode[2]:.1f} |",
            flush=True,
        )
        is_met = size[0] <= size[1] and decode[0] >= DECODE_TARGET * decode[1] and encode[0] >= ENCODE_TARGET
        if kind in ("FP8", "BF16") and not is_met:
            missed.append(f"{name}, {kind}")
    if missed:
        raise SystemExit(f"a target was missed for: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
