"""What we know of particular models: how their tokens are arranged. Any other runs without text or a grid."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

TIMESTEP_NAMES = ("timestep", "timesteps", "t", "timestep_ratio")

Arguments = Mapping[str, Any]


class Tokens(NamedTuple):
    """The sequence of one call of the model, before any device takes its share. Zero is unknown."""

    text: int = 0
    visual: int = 0
    # The grid may cover only the first visual tokens. Those of reference images follow.
    frames: int = 0
    height: int = 0
    width: int = 0


@dataclass(frozen=True)
class Family:
    # From the configuration and the arguments of `forward`.
    tokens: Callable[[Any, Arguments], Tokens] | None = None
    # Where the text joins the self-attention: "before" or "after" the other tokens.
    text: str | None = None
    # The configuration's entry for the channels of each rotary axis.
    rope_axes: str | None = None
    # Whether the grid is in `img_ids`.
    has_ids: bool = False
    # The timesteps of no noise and of pure noise.
    timesteps: tuple[float, float] | None = None
    # Whether the mask is the outer product of one number for each token with itself. Such a model makes
    # it anew in each layer, so looking at it would wait for the GPU each time.
    has_outer_mask: bool = False


@dataclass(frozen=True)
class Model:
    name: str = "attention backend"
    family: Family = Family()
    head_dim: int = 128
    rope_axes: tuple[int, ...] | None = None
    # Those of `forward`, in order.
    parameters: tuple[str, ...] = ()


def _text(arguments: Arguments) -> Any:
    return arguments["encoder_hidden_states"].shape[1]


def _on_grid(text: int, *grid: int) -> Tokens:
    return Tokens(text, math.prod(grid), *grid)


def _flux(_: Any, arguments: Arguments) -> Tokens:
    return Tokens(_text(arguments), arguments["hidden_states"].shape[1])


def _qwen(_: Any, arguments: Arguments) -> Tokens:
    grid = arguments["img_shapes"]
    while isinstance(grid[0], list | tuple):
        grid = grid[0]
    return Tokens(_text(arguments), arguments["hidden_states"].shape[1], *grid)


def _wan(config: Any, arguments: Arguments) -> Tokens:
    (frames, height, width), patch = arguments["hidden_states"].shape[2:], config["patch_size"]
    return _on_grid(0, frames // patch[0], height // patch[1], width // patch[2])


def _hunyuan(config: Any, arguments: Arguments) -> Tokens:
    (frames, height, width), patch = arguments["hidden_states"].shape[2:], config["patch_size"]
    return _on_grid(_text(arguments), frames // config["patch_size_t"], height // patch, width // patch)


def _hunyuan_15(config: Any, arguments: Arguments) -> Tokens:
    tokens = _hunyuan(config, arguments)
    more = arguments["encoder_hidden_states_2"].shape[1] + arguments["image_embeds"].shape[1]
    return Tokens(tokens.text + more, *tokens[1:])


def _ltx(_: Any, arguments: Arguments) -> Tokens:
    grid = [arguments.get(name) or 0 for name in ("num_frames", "height", "width")]
    return Tokens(0, arguments["hidden_states"].shape[1], *grid)


def _cogvideox(config: Any, arguments: Arguments) -> Tokens:
    (frames, _, height, width), patch = arguments["hidden_states"].shape[1:], config["patch_size"]
    return _on_grid(
        _text(arguments), frames // (config["patch_size_t"] or 1), height // patch, width // patch
    )


def _sd3(config: Any, arguments: Arguments) -> Tokens:
    (height, width), patch = arguments["hidden_states"].shape[2:], config["patch_size"]
    return _on_grid(_text(arguments), 1, height // patch, width // patch)


_FLUX = Family(_flux, "before", "axes_dims_rope", has_ids=True, timesteps=(0, 1))
_WAN = Family(_wan, timesteps=(0, 1000))
_FAMILIES = {
    "FluxTransformer2DModel": _FLUX,
    "Flux2Transformer2DModel": _FLUX,
    "ChromaTransformer2DModel": Family(_flux, "before", "axes_dims_rope", True, (0, 1), has_outer_mask=True),
    "QwenImageTransformer2DModel": Family(_qwen, "before", "axes_dims_rope", timesteps=(0, 1)),
    "WanTransformer3DModel": _WAN,
    "WanVACETransformer3DModel": _WAN,
    "HunyuanVideoTransformer3DModel": Family(_hunyuan, "after", "rope_axes_dim", timesteps=(0, 1000)),
    "HunyuanVideo15Transformer3DModel": Family(
        _hunyuan_15, "after", "rope_axes_dim", timesteps=(0, 1000), has_outer_mask=True
    ),
    "LTXVideoTransformer3DModel": Family(_ltx, timesteps=(0, 1000)),
    "CogVideoXTransformer3DModel": Family(_cogvideox, "before", timesteps=(0, 1000)),
    "SD3Transformer2DModel": Family(_sd3, "after", timesteps=(0, 1000)),
    "ZImageTransformer2DModel": Family(rope_axes="axes_dims", timesteps=(1, 0)),
}


def describe(model: Any) -> Model:
    known = (_FAMILIES[kind.__name__] for kind in type(model).__mro__ if kind.__name__ in _FAMILIES)
    family = next(known, Family())
    axes = tuple(model.config[family.rope_axes]) if family.rope_axes else None
    if family is _WAN:
        channels = model.config["attention_head_dim"]
        axes = channels - 4 * (channels // 6), 2 * (channels // 6), 2 * (channels // 6)
    parameters = tuple(inspect.signature(type(model).forward).parameters)[1:]
    return Model(type(model).__name__, family, sum(axes or [128]), axes, parameters)


def grid_of(ids: Any) -> tuple[int, int, int]:
    """The size of the first image, from each token's (image, row, column). This waits for the GPU."""
    ids = (ids[0] if ids.ndim == 3 else ids).detach().cpu().float()
    image = ids[: int((ids[:, 0] == ids[0, 0]).cumprod(0).sum())]
    width = int((image[:, 1] == image[0, 1]).cumprod(0).sum())
    height = len(image) // width
    rows, columns = image[: height * width, 1:3].reshape(height, width, 2).unbind(-1)
    is_raster = (
        height * width == len(image)
        and torch.equal(rows, rows[:, :1].expand_as(rows))
        and torch.equal(columns, columns[:1].expand_as(columns))
        # Positions in bfloat16 repeat beyond 256.
        and all(len(line) == 1 or line[-1] > line[0] for line in (rows[:, 0], columns[0]))
    )
    if not is_raster:
        raise ValueError("img_ids do not list an image row by row, but this method needs the image's grid")
    return 1, height, width
