"""Our CPU attention beside PyTorch's and OpenVINO's dense attention and compiled FlexAttention, in one run.

`python3 benches/versus_pytorch.py [CAPTURE…]` installs the peers, builds ditk and prints the ratios: on
noise, or on the given files. FlexAttention needs a C++ compiler. Each round times every contestant once, so
that a noisy spell falls on all alike; the best round counts.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import peers

peers.enter()
peers.import_extras("openvino==2026.4.1")

import openvino  # noqa: E402
import openvino.opset13  # noqa: E402
import torch  # noqa: E402
from safetensors.torch import load_file, save_file  # noqa: E402
from torch.nn.attention.flex_attention import BlockMask, flex_attention  # noqa: E402

Timer = Callable[[], float]

BLOCK = 64
SMALL = [(1, 4, 4096, 16), (1, 4, 4096, 32), (1, 4, 4096, 64)]
LARGE = (1, 2, 16384, 128)
DTYPES = {"f32": torch.float32, "bf16": torch.bfloat16}
SPARSE_FLAGS = {
    "mask 1/8": "--method mask",
    "dfsattn 0.125": "--method dfsattn --density 0.125 --grid 16,32,32",
    "pisa 0.125": "--method pisa --density 0.125",
    "cluster 0.125": "--method cluster --density 0.125",
    "cluster 0.125, int8": "--method cluster --density 0.125 --precision int8",
}
DENSE_FLAGS = {"dense": "--method dense", "dense, int8": "--precision int8"}
CAPTURE_FLAGS = {"cluster 0.125": SPARSE_FLAGS["cluster 0.125"], "auto": "--method auto"}


def torch_timer(call: Callable[[], object]) -> Timer:
    def run() -> float:
        start = time.perf_counter()
        call()
        return (time.perf_counter() - start) * 1e3

    run()
    return run


def ditk_timer(ditk: Path, file: Path, flags: str, threads: int) -> Timer:
    def run() -> float:
        command = [str(ditk), "attend", str(file), "--device", "cpu", "--threads", str(threads), "--json"]
        output = subprocess.run([*command, *flags.split()], check=True, stdout=subprocess.PIPE).stdout
        return float(json.loads(output)["ms"])

    return run


def openvino_timer(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, threads: int) -> Timer:
    """With OpenVINO's own choice of precision, which is bf16 where the processor has that."""
    inputs = [openvino.opset13.parameter(list(tensor.shape), openvino.Type.f32) for tensor in (q, k, v)]
    model = openvino.Model([openvino.opset13.scaled_dot_product_attention(*inputs)], inputs)
    compiled = openvino.Core().compile_model(model, "CPU", {"INFERENCE_NUM_THREADS": threads})
    request, arrays = compiled.create_infer_request(), [tensor.float().numpy() for tensor in (q, k, v)]
    timer = torch_timer(lambda: request.infer(arrays, share_inputs=True, share_outputs=True))
    first_block = torch.nn.functional.scaled_dot_product_attention(
        q[:, :, :BLOCK].float(), k.float(), v.float()
    )
    found = torch.from_numpy(request.get_output_tensor().data[:, :, :BLOCK])
    assert (found - first_block).abs().sum() < 0.05 * first_block.abs().sum()
    return timer


def build_peak(folder: Path) -> Path:
    program, source = folder / "peak", peers.ROOT / "benches" / "peak.rs"
    subprocess.run(["rustc", "-O", "--edition", "2024", "-o", str(program), str(source)], check=True)
    return program


def flex_timer(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, kept: torch.Tensor, mask: torch.Tensor
) -> Timer:
    """Every kept block is declared full, which spares FlexAttention a mask per element."""
    indices = torch.zeros(mask.shape, dtype=torch.int32)
    indices[..., : kept.shape[-1]] = kept
    counts = torch.full(mask.shape[:-1], kept.shape[-1], dtype=torch.int32)
    blocks = BlockMask.from_kv_blocks(torch.zeros_like(counts), indices.clone(), counts, indices, BLOCK)
    compiled = torch.compile(flex_attention, dynamic=False)
    first_block = torch.nn.functional.scaled_dot_product_attention(
        q[:, :, :BLOCK], k, v, attn_mask=mask[:, :, :1].repeat_interleave(BLOCK, dim=-1)
    )
    found = compiled(q, k, v, block_mask=blocks)
    torch.testing.assert_close(found[:, :, :BLOCK], first_block, atol=2e-2, rtol=0)
    return torch_timer(lambda: compiled(q, k, v, block_mask=blocks))


@dataclass
class Race:
    ditk: Path
    peak: Path
    folder: Path
    threads: int
    rounds: int
    peaks: dict[str, float]

    def round(self, timers: dict[str, Timer]) -> dict[str, float]:
        """Also raises the peaks, which are in GOP/s by the type of the products."""
        output = subprocess.run([self.peak, str(self.threads)], check=True, stdout=subprocess.PIPE).stdout
        self.peaks |= {name: max(peak, self.peaks.get(name, 0)) for name, peak in json.loads(output).items()}
        return {name: timer() for name, timer in timers.items()}

    def run(self, title: str, qkv: list[torch.Tensor], flags: dict[str, str], masked: bool = False) -> None:
        """Times the dense contestants and `flags`. With `masked`, FlexAttention joins in on a random mask."""
        q, k, v = qkv
        blocks = q.shape[2] // BLOCK
        kept = torch.rand(*q.shape[:2], blocks, blocks).topk(blocks // 8).indices.sort().values
        mask = torch.zeros(*q.shape[:2], blocks, blocks, dtype=torch.bool).scatter(-1, kept, True)
        file = self.folder / "inputs.safetensors"
        save_file({"q": q, "k": k, "v": v, "block_mask": mask}, file)

        timers = {
            "PyTorch dense": torch_timer(lambda: torch.nn.functional.scaled_dot_product_attention(q, k, v)),
            "OpenVINO dense": openvino_timer(q, k, v, self.threads),
        }
        if masked:
            timers["FlexAttention 1/8"] = flex_timer(q, k, v, kept, mask)
        for name, setting in (DENSE_FLAGS | flags).items():
            # A second and a third run inside ditk discount its cold start, as the warm-up does for the peers.
            is_slow = name in DENSE_FLAGS and q.shape[2] > 8192
            timers[name] = ditk_timer(
                self.ditk, file, setting + ("" if is_slow else " --repeat 3"), self.threads
            )
        times = [self.round(timers) for _ in range(self.rounds)]
        best = {name: min(round_[name] for round_ in times) for name in timers}

        print(f"\n{title} {list(q.shape)} {q.dtype}")
        for name, ms in best.items():
            line = f"  {name:<20} {ms:8.1f} ms {best['PyTorch dense'] / ms:6.2f}× PyTorch dense"
            products = "int8" if "int8" in name else "bf16" if q.dtype == torch.bfloat16 else "f32"
            peak = self.peaks.get(products, self.peaks.get("f32"))
            if peak and name != "auto":
                rate = 4e-6 * q.numel() * q.shape[2] * (1 if "dense" in name else 0.125) / ms
                line += f" {rate:6.0f} GOP/s in exact blocks, {rate / peak:4.0%} of the peak"
            if name == "mask 1/8" and masked:
                line += f" {best['FlexAttention 1/8'] / ms:6.2f}× FlexAttention"
            print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("captures", type=Path, nargs="*", help="safetensors files with q, k and v")
    parser.add_argument("--threads", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dtype", choices=DTYPES, nargs="+", default=list(DTYPES))
    arguments = parser.parse_args()
    ditk, threads = peers.build_ditk(), arguments.threads
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    print(f"PyTorch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}, {threads} threads")
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        race = Race(ditk, build_peak(Path(folder)), Path(folder), threads, arguments.rounds, {})
        for dtype in (DTYPES[name] for name in arguments.dtype):
            for path in arguments.captures:
                capture = load_file(path)
                race.run(path.name, [capture[name].to(dtype) for name in "qkv"], CAPTURE_FLAGS)
            for shape in [] if arguments.captures else [*SMALL, LARGE]:
                noise = [torch.randn(shape).to(dtype) for _ in "qkv"]
                race.run("noise", noise, SPARSE_FLAGS if shape == LARGE else {}, masked=shape == LARGE)
        print("Peaks in GOP/s:", ", ".join(f"{name} {peak:.0f}" for name, peak in race.peaks.items()))


if __name__ == "__main__":
    main()
