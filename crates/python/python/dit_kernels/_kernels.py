"""Running the kernels on tensors that have memory. PyTorch's tracers cannot see what happens here."""

from collections.abc import Sequence
from typing import Any

from . import _native, _tensors

_TENSOR_OPTIONS = (
    "block_mask",
    "rows",
    "row_scores",
    "out",
    "lse",
    "summary",
    "cu_seqlens_q",
    "cu_seqlens_k",
)


class RowCache:
    """The output of one layer and guidance branch, of which `attention` recomputes the rows that drifted.

    The first call computes every row. Later calls refresh `fraction` of them: those in the `pinned`
    (start, end) ranges, those left out `max_age` times in a row, and then those whose query has moved most.
    A copy has the same policy, and is empty.
    """

    def __init__(
        self,
        fraction: float = 0.5,
        *,
        max_age: int = 4,
        age_weight: float = 0.0,
        per_head: bool = False,
        pinned: Sequence[tuple[int, int]] = (),
    ) -> None:
        self._policy = fraction, max_age, age_weight, per_head, pinned
        self._picker = _native.RowPicker(*self._policy)
        self._output: Any = None

    def __getstate__(self) -> Any:
        return self._policy

    def __setstate__(self, policy: Any) -> None:
        self._policy, self._picker, self._output = policy, _native.RowPicker(*policy), None

    def reset(self) -> None:
        """Empties it, as a new prompt requires."""
        self._output = None

    def _output_for(self, query: Any) -> Any:
        def kind(tensor: Any) -> tuple[object, ...]:
            return type(tensor), tensor.shape, tensor.dtype, getattr(tensor, "device", None)

        if self._output is None or kind(self._output) != kind(query):
            self._picker.reset()
            self._output = _tensors.empty_output(query)
        return self._output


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
    """The output and log-sum-exp, for q, k and v that have passed `require_tensor`. Consumes `options`."""
    given = _take_tensors(options)
    if key_mask is not None:
        given["key_mask"] = key_mask
    take = options.pop
    cache, routing, reuse = take("row_cache", None), take("routing", None), take("reuse", None)
    jitter, stream, threads = take("jitter", None), take("stream", None), take("threads", None)
    options["scale"] = scale
    layer = _native.Layer(method, options)

    out, lse = given.get("out"), given.get("lse")
    is_packed = "cu_seqlens_q" in given or "cu_seqlens_k" in given
    if is_packed and cache is not None:
        raise ValueError("packed sequences cannot have a row_cache, since segments do not keep their places")
    overwritten, fresh = (out, lse), out is None and cache is None
    if cache is not None:
        if not isinstance(cache, RowCache):
            raise TypeError(f"row_cache is a {type(cache).__name__}, expected a RowCache")
        if out is not None:
            raise ValueError("got both out and a row_cache, which holds its own output")
        out = given["out"] = cache._output_for(q)
    elif fresh:
        out = given["out"] = empty_output(q, is_packed)
    if with_lse and lse is None:
        if method == "rows" or cache is not None or "rows" in given:
            raise ValueError("chosen rows need an lse to update, which holds the other rows")
        lse = given["lse"] = _tensors.empty(q, lse_shape(q, is_packed), float32=True)

    loan = _tensors.lend_checked({"q": q, "k": k, "v": v, **given}, stream, threads)
    _native.attend(layer, loan, fresh, jitter, cache and cache._picker, routing, reuse or "nothing")
    for tensor in overwritten:
        if tensor is not None:
            _tensors.mark_written(tensor)
    if cache is not None:
        # The next call overwrites the cache, and the caller may do the same to the result.
        out = _tensors.empty_output(q)
        out[...] = given["out"]
    return out, lse


def empty_output(q: Any, is_packed: bool) -> Any:
    """Callers of FlashAttention take the result for packed sequences to be contiguous."""
    return _tensors.empty(q, q.shape) if is_packed else _tensors.empty_output(q)


def lse_shape(q: Any, is_packed: bool) -> Sequence[int]:
    return tuple(q.shape[:2])[::-1] if is_packed else tuple(q.shape[:3])


def _take_tensors(options: dict[str, Any]) -> dict[str, Any]:
    tensors = {}
    for name in _TENSOR_OPTIONS:
        if name in options and (tensor := options.pop(name)) is not None:
            tensors[name] = tensor
    if patch_text := options.pop("patch_text", None):
        tensors["patch_q"], tensors["patch_k"] = patch_text
    for name, tensor in tensors.items():
        _tensors.require_tensor(name, tensor)
    return tensors


def merge_into(out: Any, lse: Any, other_out: Any, other_lse: Any, stream: int | None = None) -> None:
    tensors = {"out": out, "lse": lse, "other_out": other_out, "other_lse": other_lse}
    _native.merge(_tensors.lend(tensors, stream))
    _tensors.mark_written(out)
    _tensors.mark_written(lse)
