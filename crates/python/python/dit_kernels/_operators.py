"""Attention and merging as `torch.ops.dit_kernels`, which PyTorch can compile, export and trace."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from . import _kernels, _tensors
from ._tally import owner_of

_library = torch.library.Library("dit_kernels", "FRAGMENT")
# Older releases of PyTorch have no such function.
is_exporting: Callable[[], bool] = getattr(torch.compiler, "is_exporting", lambda: False)

# An exported program names these, so each keeps its name and type.
_OPTIONS = {
    "precision": "str",
    "max_error": "float",
    "density": "float",
    "kept_blocks": "SymInt",
    "order": "str",
    "permutation": "SymInt[]",
    "select": "str",
    "tail": "str",
    "block": "SymInt",
    "tail_group": "SymInt",
    "sub_block": "SymInt",
    "top_p": "float",
    "rope": "str",
    "rope_axes": "SymInt[]",
    "window": "SymInt[]",
    "jitter": "SymInt[]",
    "reference_frames": "SymInt[]",
    "reference_count": "SymInt",
    "grid": "SymInt[]",
    "text_before": "SymInt",
    "text_after": "SymInt",
    "key_lengths": "SymInt[]",
    "threads": "SymInt",
    "only_if_faster": "bool",
    "max_workspace": "SymInt",
}
KEYWORDS = ", ".join(f"{kind}? {name}=None" for name, kind in _OPTIONS.items())
# Only the operator `attention` has these.
_ARRANGEMENT = ("cu_seqlens_q", "cu_seqlens_k", "max_seqlen_q", "max_seqlen_k", "block_causal")
_OBJECTS = ("routing", "row_cache", "reuse", "stream")


def define(
    schema: str, kernel: Callable[..., Any], fake: Callable[..., Any], *, replayable: bool = True
) -> None:
    """Defines an operator without a gradient. A CUDA graph may replay it only if all it does is launch."""
    name = schema.partition("(")[0]
    tags = ["pt2_compliant_tag", "needs_exact_strides", *([] if replayable else ["cudagraph_unsafe"])]
    _library.define(schema, tags=[getattr(torch.Tag, tag) for tag in tags if hasattr(torch.Tag, tag)])
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"dit_kernels::{name}", fake, lib=_library)
    if "!" not in schema:
        torch.library.register_autograd(f"dit_kernels::{name}", _refuse_gradients, lib=_library)


def _refuse_gradients(*_: object) -> None:
    raise RuntimeError("dit_kernels is for inference: its operators have no gradients")


def as_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The options of `attention` that are plain values, as an operator takes them."""
    keywords = {}
    for name, value in options.items():
        if name not in _OPTIONS or name == "reference_count":
            raise TypeError(f"got an unexpected keyword argument '{name}'")
        if value is None:
            continue
        if name == "reference_frames" and isinstance(value, int | torch.SymInt):
            keywords["reference_count"] = value
        else:
            keywords[name] = list(value) if _OPTIONS[name] == "SymInt[]" else value
    return keywords


def as_options(keywords: dict[str, Any]) -> dict[str, Any]:
    if (count := keywords.pop("reference_count", None)) is not None:
        keywords["reference_frames"] = count
    return keywords


def like_output(query: Any, result: Any) -> Any:
    """The result with the strides that the fake kernels promise."""
    out = _tensors.empty_output(query)
    return result if result.stride() == out.stride() else out.copy_(result)


def attend(
    q: Any,
    k: Any,
    v: Any,
    key_mask: Any,
    method: str,
    scale: float | None,
    with_lse: bool,
    options: dict[str, Any],
) -> tuple[Any, Any]:
    """As `_kernels.attend`, through the operator."""
    objects = [name for name in _OBJECTS if options.get(name) is not None]
    if objects or not all(isinstance(tensor, torch.Tensor) for tensor in (k, v)):
        return _attend_outside_graphs(objects, q, k, v, key_mask, method, scale, with_lse, options)
    options = {name: value for name, value in options.items() if name not in _OBJECTS}
    mask, rows, scores, out, lse = (
        options.pop(name, None) for name in ("block_mask", "rows", "row_scores", "out", "lse")
    )
    patch_q, patch_k = options.pop("patch_text", None) or (None, None)
    arranged = {name: options.pop(name, None) for name in _ARRANGEMENT}
    if scores is not None:
        raise ValueError("got row scores, but no policy that picks rows by them")
    if mask is not None and not isinstance(mask, torch.Tensor):
        mask = torch.as_tensor(mask)
    # An operator returns new tensors, so the rows that are not chosen are copied from the old ones.
    old = (None, None) if rows is None else (out, lse)
    results = torch.ops.dit_kernels.attention(
        *(q, k, v, key_mask, mask, patch_q, patch_k, rows, *old),
        method=method,
        scale=scale,
        with_lse=with_lse or lse is not None,
        **arranged,
        **as_keywords(options),
    )
    return _written("out", out, results[0]), _written("lse", lse, results[1])


def _written(name: str, target: Any, result: Any) -> Any:
    if target is None:
        return result
    if target.dtype != result.dtype:
        raise TypeError(f"the type of {name} is {target.dtype}, expected {result.dtype}")
    if target.shape != result.shape:
        raise ValueError(f"{name} has shape {list(target.shape)}, expected {list(result.shape)}")
    return target.copy_(result)


def _attend_outside_graphs(objects: Sequence[str], *arguments: Any) -> tuple[Any, Any]:
    if torch.compiler.is_dynamo_compiling():
        # This breaks the graph.
        return torch.compiler.disable(_kernels.attend)(*arguments)  # type: ignore[no-any-return]
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    if torch.jit.is_tracing() or get_proxy_mode() is not None:
        name = objects[0] if objects else "a tensor of another framework"
        raise NotImplementedError(f"a traced graph cannot hold {name}")
    return _kernels.attend(*arguments)


def _attention(
    q: Any,
    k: Any,
    v: Any,
    key_mask: Any = None,
    block_mask: Any = None,
    patch_q: Any = None,
    patch_k: Any = None,
    rows: Any = None,
    old_out: Any = None,
    old_lse: Any = None,
    cu_seqlens_q: Any = None,
    cu_seqlens_k: Any = None,
    *,
    method: str = "dense",
    scale: float | None = None,
    with_lse: bool = False,
    **keywords: Any,
) -> tuple[Any, Any]:
    options = as_options(keywords)
    if block_mask is not None or rows is not None:
        options |= {"block_mask": block_mask, "rows": rows}
    if cu_seqlens_q is not None or cu_seqlens_k is not None:
        options |= {"cu_seqlens_q": cu_seqlens_q, "cu_seqlens_k": cu_seqlens_k}
    if patch_q is not None:
        options["patch_text"] = patch_q, patch_k
    if old_out is not None:
        options["out"] = _written("out", _tensors.empty_output(q), old_out)
    if old_lse is not None:
        options["lse"] = _tensors.copy(old_lse)
    out, lse = _kernels.attend(q, k, v, key_mask, method, scale, with_lse, options)
    return out, _tensors.empty(q, (0,), float32=True) if lse is None else lse


def _fake_attention(q: Any, *_: Any, with_lse: bool = False, **_keywords: Any) -> tuple[Any, Any]:
    is_packed = q.ndim == 3
    lse_shape = _kernels.lse_shape(q, is_packed) if with_lse else (0,)
    return _kernels.empty_output(q, is_packed), _tensors.empty(q, lse_shape, float32=True)


define(
    "attention(Tensor q, Tensor k, Tensor v, Tensor? key_mask=None, Tensor? block_mask=None, "
    "Tensor? patch_q=None, Tensor? patch_k=None, Tensor? rows=None, Tensor? old_out=None, "
    "Tensor? old_lse=None, Tensor? cu_seqlens_q=None, Tensor? cu_seqlens_k=None, *, "
    f"str method='dense', float? scale=None, bool with_lse=False, {KEYWORDS}, "
    "SymInt? max_seqlen_q=None, SymInt? max_seqlen_k=None, SymInt? block_causal=None) -> (Tensor, Tensor)",
    _attention,
    _fake_attention,
)


def count(tally: Any, reason: str | None) -> None:
    """Counts a call: at once, or each time that the graph being compiled runs."""
    if tally is None or is_exporting():
        return
    if torch.compiler.is_dynamo_compiling():
        torch.ops.dit_kernels.count(tally.handle, reason)
    else:
        tally.count(reason)


# It claims to write to the handle, or else a compiler would drop it for having no result.
define(
    "count(Tensor(a!) tally, str? reason) -> ()",
    lambda tally, reason: owner_of(tally).count(reason),
    lambda *_: None,
    replayable=False,
)


def merge(out: Any, lse: Any, other_out: Any, other_lse: Any) -> tuple[Any, Any]:
    return torch.ops.dit_kernels.merge(out, lse, other_out, other_lse)  # type: ignore[no-any-return]


def _merge(out: Any, lse: Any, other_out: Any, other_lse: Any) -> tuple[Any, Any]:
    merged = _tensors.copy(out), _tensors.copy(lse)
    _kernels.merge_into(*merged, other_out, other_lse)
    return merged


define(
    "merge(Tensor out, Tensor lse, Tensor other_out, Tensor other_lse) -> (Tensor, Tensor)",
    _merge,
    lambda out, lse, *_: (out.new_empty(out.shape), lse.new_empty(lse.shape)),
)
