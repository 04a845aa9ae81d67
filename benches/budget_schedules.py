"""Whether a budget that rises after the first steps gives better pictures than a constant one, for its work.

`python3 benches/budget_schedules.py FOLDER` needs the folder that pictures.py describes. That model has so
few tokens that `auto` would stay dense under any budget. So each call here takes the lowest of some densities
at which `auto` meets the budget, and the work is the mean of those densities.
"""

import argparse
import bisect
import importlib
import statistics
import sys
from pathlib import Path
from types import ModuleType

import peers

MODEL, SIDE, STEPS, LAYERS = "celeba32", 32, 20, 5
DENSITIES = (0.0625, 0.09, 0.125, 0.18, 0.25, 0.35, 0.5, 1.0)
# The budgets of the first fifth of the steps, and of the rest.
SCHEDULES = [(0.02, 0.02), (0.04, 0.04), (0.06, 0.06), (0.08, 0.08), (0.02, 0.08), (0.08, 0.04)]


def judge(sampler: ModuleType, seeds: range) -> None:
    import dit_kernels
    import torch

    def draw(early: float, late: float) -> tuple[torch.Tensor, float]:
        densities: list[float] = []

        def attention(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
            budget = early if len(densities) < LAYERS * STEPS // 5 else late
            outputs = {1.0: dit_kernels.attention(q, k, v)}

            def fits(density: float) -> bool:
                outputs[density] = dit_kernels.attention(q, k, v, density=density, precision="full")
                return bool((outputs[density] - outputs[1]).abs().sum() <= budget * outputs[1].abs().sum())

            densities.append(DENSITIES[bisect.bisect_left(DENSITIES[:-1], True, key=fits)])
            return outputs[densities[-1]]

        return sampler.sample(MODEL, attention, seeds, SIDE, STEPS), statistics.fmean(densities)

    dense = sampler.sample(MODEL, dit_kernels.attention, seeds, SIDE, STEPS)
    print("| First fifth | Later steps | Mean density | PSNR, dB |\n|--:|--:|--:|--:|")
    for early, late in SCHEDULES:
        pictures, density = draw(early, late)
        print(f"| {early} | {late} | {density:.3f} | {sampler.psnr(pictures, dense):.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    if not (arguments.folder / "sample.py").exists():
        parser.error(f"{arguments.folder} has no sample.py")
    peers.enter()
    peers.import_our_wheel()
    sys.path.insert(0, str(arguments.folder))
    judge(importlib.import_module("sample"), range(arguments.seeds))


if __name__ == "__main__":
    main()
