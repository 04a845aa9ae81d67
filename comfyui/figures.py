"""A detailed report in the words that the node shows. This imports nothing of ComfyUI."""

from collections.abc import Mapping
from typing import Any

# A tiled or looped workflow may sample hundreds of times.
_MOST_SAMPLERS = 4


def calls(report: Mapping[str, Any]) -> list[str]:
    """How many calls were ours, and then each reason for the others."""
    total = report["ours"] + report["stock"]
    lines = [f"{report['ours']} of {total} attention calls"]
    lines += [f"{count} left for {reason}" for reason, count in report["reasons"].items()]
    return (
        lines if total else [*lines, "another patch replaces this model's attention, or it cannot be patched"]
    )


def gains(report: Mapping[str, Any], *, is_sparse: bool) -> list[str]:
    if not report["ours"]:
        return ["Everything stayed dense: this node did nothing."]
    known = [
        f"{label} {report[key]:{form}}"
        for label, key, form in (("density", "density", ".2f"), ("estimated error", "estimated_error", ".2%"))
        if report[key] is not None
    ]
    lines = [", ".join([f"{report['seconds']:.3g} s in our calls", *known])]
    if "speedup" in report:
        lines.append(f"Measured: error {report['measured_error']:.2%}, speed-up {report['speedup']:.2f}x")
    if is_sparse and report["density"] is not None and report["density"] >= 1:
        lines.append("Everything stayed dense. A longer video or a larger max_error may gain more.")
    return lines


def of_samplers(texts: list[str]) -> str:
    if len(texts) == 1:
        return texts[0]
    return "\n\n".join(
        [f"Sampler {number}\n{text}" for number, text in enumerate(texts, 1)][-_MOST_SAMPLERS:]
    )
