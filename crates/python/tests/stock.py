"""PyTorch's attention as it has been since 2.5, for the tests that also run on 2.4."""

import pytest
import torch

_ORIGINAL = torch.nn.functional.scaled_dot_product_attention


def modern(query, key, value, *rest, enable_gqa=False, **keywords):
    """Key heads may be grouped, and a query without keys gets zeros."""
    if torch.__version__ >= (2, 5):
        return _ORIGINAL(query, key, value, *rest, enable_gqa=enable_gqa, **keywords)
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    if not rest or rest[0] is None:
        return _ORIGINAL(query, key, value, *rest, **keywords)
    # 2.4 misreads a mask that broadcasts along the keys.
    mask = rest[0].expand(*rest[0].shape[:-1], key.shape[-2]).contiguous()
    return _ORIGINAL(query, key, value, mask, *rest[1:], **keywords).nan_to_num()


def mended(out):
    """For a call that a switch may have left to PyTorch 2.4, which gives NaN to a query without keys."""
    return out if torch.__version__ >= (2, 5) else out.nan_to_num()


needs_modern_compiler = pytest.mark.skipif(
    torch.__version__ < (2, 5), reason="PyTorch 2.4 cannot trace the process's switch into one graph"
)
