"""Telling the user what a call did not do."""

import os
import sys
import warnings
from collections.abc import Sequence

# Less than this is usual in a 16-bit model, whose norms and tables may be float32.
_NOTABLE_SHARE = 0.25


def warn(message: str) -> None:
    """A warning that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def some(items: Sequence[str], separator: str = ", ", most: int = 3) -> str:
    return separator.join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def warn_of_float32(subject: object, float32_bytes: int, all_bytes: int, remedy: str) -> None:
    if float32_bytes > _NOTABLE_SHARE * all_bytes:
        warn(
            f"{float32_bytes / all_bytes:.0%} of {subject} is float32, which does not shrink. To round it to "
            f"bfloat16, which changes the results and leaves a third of its size, {remedy}."
        )


def warn_of_no_decoder(platform: str) -> None:
    warn(f"dit_kernels has no decoder for {platform}, so the weights there are not compressed")
