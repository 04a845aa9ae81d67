"""Which tokens of an attention call are text, and how the others lie. This imports nothing of ComfyUI."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Grid = tuple[int, int, int]

_MOST_PROMPT_KEYS = 1024


@dataclass(frozen=True)
class Layout:
    """What the inputs of a model tell. ComfyUI's `transformer_options` come first where they say more."""

    # The tokens of the prompt, and whether self-attention has them in front of the picture's.
    prompt: int = 0
    is_prompt_first: bool = False
    # Frames, height and width.
    latent: Grid | None = None

    def is_cross_attention(self, queries: int, keys: int) -> bool:
        """Whether the keys are a prompt's, each of which may matter. Cached frames and pictures are not."""
        return keys != queries and (keys == self.prompt or (keys <= _MOST_PROMPT_KEYS and keys < queries))

    def of_call(self, tokens: int, options: Mapping[str, Any]) -> tuple[int, Grid | None]:
        """The text tokens at the start, and the grid of the rest.

        A model may attend over parts of its sequence too, so each hint must fit the call's length.
        """
        text = self.prompt if self.is_prompt_first and self.prompt < tokens else 0
        # FLUX's single blocks, HunyuanVideo's and others give the range of the picture's tokens.
        if (picture := options.get("img_slice")) is not None and picture[1] == tokens:
            text = picture[0]
        # MiniMax-H3 packs its prompt, references and sound in front of the video.
        if (packed := options.get("minimax_h3_layout")) is not None and packed.seq_len == tokens:
            text = next((start for start, _end, kind in packed.segments if kind == "video"), 0)
        grids = [] if options.get("grid_sizes") is None else [tuple(options["grid_sizes"])]
        if self.latent is not None:
            frames, height, width = self.latent
            grids += [(frames, -(-height // patch), -(-width // patch)) for patch in (1, 2)]
        for grid in grids:
            if len(grid) == 3 and math.prod(grid) == tokens - text:
                return text, (grid[0], grid[1], grid[2])
        return text, None
