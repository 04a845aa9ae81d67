"""`attention`, `merge` and the ring's pieces, against PyTorch."""

import copy
import doctest
import itertools
import multiprocessing
import threading
import time

import dit_kernels
import numpy as np
import plain
import pytest
import torch
from dit_kernels import Routing, RowCache, attention, merge, ring
from torch.nn.functional import scaled_dot_product_attention as sdpa
from torch.testing import assert_close
from torch.testing._internal.two_tensor import TwoTensor


def random(tokens, heads=2):
    """With the heads of a token together, and not at the start of the storage."""
    return torch.randn(2, tokens + 1, heads, 32)[:, 1:].transpose(1, 2)


def qkv(tokens):
    return random(tokens), random(tokens), random(tokens)


@pytest.mark.parametrize("module", [dit_kernels, ring, dit_kernels.ecf8])
def test_the_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize(
    "dtype, tolerance", [(torch.float32, 1e-5), (torch.float16, 2e-3), (torch.bfloat16, 2e-2)]
)
def test_dense_matches_pytorch(dtype, tolerance):
    q, k, v = (x.to(dtype) for x in (random(70, heads=4), random(133), random(133)))
    out, lse = attention(q, k, v, scale=0.2, enable_gqa=True, return_lse=True)
    assert out.dtype == dtype and out.transpose(1, 2).is_contiguous()
    q, k, v = q.float(), k.float(), v.float()
    assert_close(out.float(), sdpa(q, k, v, scale=0.2, enable_gqa=True), atol=tolerance, rtol=0)
    assert_close(lse, (0.2 * q @ k.repeat_interleave(2, 1).mT).logsumexp(-1))


@pytest.mark.parametrize("lead", [(), (3,), (2, 3, 2)])
def test_any_number_of_leading_axes(lead):
    q, k, v = torch.randn(3, *lead, 50, 16)
    out, lse = attention(q, k, v, return_lse=True)
    assert_close(out, sdpa(q, k, v))
    assert lse.shape == (*lead, 50)


def test_broadcasting_autocast_and_empty_inputs_follow_pytorch():
    q, k, v = qkv(50)
    assert_close(attention(q, k[:1], v[:1]), sdpa(q, k[:1], v[:1]))
    assert attention(q[:, :, :0], k, v).shape == (2, 2, 0, 32)
    with torch.autocast("cpu"):
        assert_close(attention(q, k, v.bfloat16()), sdpa(q, k, v.bfloat16()), atol=2e-2, rtol=0)


def test_numpy_arrays_and_given_outputs():
    q, k, v = qkv(300)
    expected = plain.pisa(q.double(), k.double(), v.double(), 0.5).float()
    arrays = [x.numpy() for x in (q, k, v)]
    arrays[1].flags.writeable = False
    assert_close(attention(*arrays, method="pisa", density=0.5), expected.numpy())
    out = torch.empty(q.shape)
    assert attention(q, k, v, method="pisa", density=0.5, out=out, threads=2) is out
    assert_close(out, expected)
    with pytest.raises(ValueError, match="out is read-only"):
        attention(q, q, q, out=arrays[1])


def test_padding_a_permutation_and_a_mask():
    (q, k, v), order, mask = qkv(150), torch.randperm(150), torch.rand(2, 1, 3, 3) < 0.5
    mask[..., 0] = True
    padded = k.clone()
    padded[1, :, 100:] = torch.nan
    assert_close(attention(q, padded, v, key_lengths=[150, 100])[1], sdpa(q, k[:, :, :100], v[:, :, :100])[1])
    allowed = plain.by_token(mask, 64, 150, 150)[:, :, order.argsort()][..., order.argsort()]
    found = attention(q, k, v, method="mask", block_mask=mask, permutation=order.tolist())
    assert_close(found, sdpa(q, k, v, allowed))


def test_npa_takes_jitter_and_text_per_patch():
    (q, k, v), layer = qkv(4 + 64), {"method": "npa", "grid": (1, 8, 8), "window": (4, 4), "text_before": 4}
    shared = attention(q, k, v, jitter=(1, 2), **layer)
    assert not torch.allclose(shared, attention(q, k, v, **layer))
    text = q[:, :, :4].repeat(1, 1, 25, 1), k[:, :, :4].repeat(1, 1, 25, 1)
    k = k.clone()
    k[:, :, :4] = torch.nan
    assert_close(attention(q, k, v, jitter=(1, 2), patch_text=text, **layer)[:, :, 4:], shared[:, :, 4:])


def test_a_routing_is_kept_and_reused():
    (q, k, v), later, routing = qkv(512), random(512), Routing()
    with pytest.raises(ValueError, match="is empty"):
        routing.density()
    attention(q, k, v, method="pisa", density=0.25, routing=routing)
    kept = torch.from_numpy(routing.block_mask())
    assert routing.density() == 0.25 and torch.equal(kept, plain.pisa_blocks(q, k, 0.25, 0))
    expected = plain.pisa(later.double(), k.double(), v.double(), None, kept=kept).float()
    assert_close(attention(later, k, v, method="pisa", density=0.25, routing=routing, reuse="all"), expected)
    with pytest.raises(IndexError, match="no head 2"):
        routing.orders(0, 2)
    with pytest.raises(ValueError, match="is empty"):
        copy.deepcopy(routing).density()


def test_chosen_rows_update_a_cache():
    q, k, v = qkv(100)
    out, expected = torch.zeros_like(q), sdpa(q, k, v)
    attention(q, k, v, method="rows", rows=torch.tensor([98, 99]), out=out)
    assert_close(out[:, :, 98:], expected[:, :, 98:])
    assert not out[:, :, :98].any()
    cache = RowCache(0.25)
    assert_close(attention(q, k, v, method="rows", row_cache=cache), expected)
    out = attention(q, k, -v, method="rows", row_cache=cache, row_scores=torch.arange(100.0))
    assert_close(out, torch.cat([expected[:, :, :75], -expected[:, :, 75:]], 2))
    assert_close(attention(q, k, -v, method="rows", row_cache=copy.deepcopy(cache)), -expected)
    cache.reset()
    assert_close(attention(q, k, -v, method="rows", row_cache=cache), -expected)


@pytest.mark.parametrize("method", ["dense", "mask"])
@pytest.mark.parametrize("limits", [(0, 0, 7, 7, 20, 130, 300), (0, 128, 128, 300, 300)])
def test_uneven_and_empty_shards_merge_to_the_whole(method, limits):
    (q, k, v), shards = qkv(300), [slice(*pair) for pair in itertools.pairwise(limits)]
    mask = (torch.rand(2, 2, 5, 5) < 0.4) if method == "mask" else None
    whole = attention(q, k, v, method=method, block_mask=mask, return_lse=True)
    for queries in shards:
        total = None
        for keys in shards:
            place = {"query_start": queries.start, "key_start": keys.start}
            part = ring.attend_shard(
                q[:, :, queries], k[:, :, keys], v[:, :, keys], method=method, block_mask=mask, **place
            )
            total = merge(*total, *part) if total else part
        assert_close(total, tuple(x[:, :, queries] for x in whole))


def test_merge_keeps_its_arguments_unless_in_place():
    first, second = (attention(*qkv(10), return_lse=True) for _ in range(2))
    before = [x.clone() for x in first]
    merged = merge(*first, *second)
    assert_close(first, before, atol=0, rtol=0)
    merge(*first, *second, inplace=True)
    assert_close(first, merged, atol=0, rtol=0)


X = torch.ones(1, 2, 32, 32)


@pytest.mark.parametrize(
    "error, cause, arguments, options",
    [
        (TypeError, "the type of k is f16, expected f32", (X, X.half(), X), {}),
        (TypeError, "the type of q is float64", (X.double(), X, X), {}),
        (TypeError, "v is a list", (X, X, [1.0]), {}),
        (TypeError, "k is a TwoTensor", (X, TwoTensor(X, X), X), {}),
        (ValueError, "k is on meta", (X, X.to("meta"), X), {}),
        (ValueError, "k is sparse", (X, X.to_sparse(), X), {}),
        (ValueError, "last axis of v has stride 32", (X, X, X.mT), {}),
        (ValueError, "has stride -32", (X, X.numpy()[:, :, ::-1], X), {}),
        (ValueError, r"v has shape \[1, 2, 5, 32\]", (X, X, X[:, :, :5]), {}),
        (ValueError, "have shapes", (X[0, 0, 0], X, X), {}),
        (ValueError, "out shares memory with q", (X, X, X), {"out": X}),
        (ValueError, "one of dense, mask", (X, X, X), {"method": "fast"}),
        (ValueError, "the density is 0", (X, X, X), {"method": "pisa", "density": 0}),
        (ValueError, "no use for a density", (X, X, X), {"method": "dense", "density": 0.5}),
        (ValueError, "needs the grid", (X, X, X), {"method": "dfsattn"}),
        (ValueError, r"grid is \(4, 8\), expected", (X, X, X), {"grid": (4, 8)}),
        (ValueError, "text_before is -1", (X, X, X), {"text_before": -1}),
        (ValueError, "no routing to reuse", (X, X, X), {"reuse": "all"}),
        (ValueError, "need an output to update", (X, X, X), {"method": "rows", "rows": torch.tensor([1])}),
        (ValueError, "stream is for CUDA tensors", (X, X, X), {"stream": 7}),
        (TypeError, "density is 'half'", (X, X, X), {"density": "half"}),
        (TypeError, "unexpected keyword argument 'densty'", (X, X, X), {"densty": 0.5}),
        (NotImplementedError, "is_causal", (X, X, X), {"is_causal": True}),
    ],
)
def test_bad_arguments_are_refused_by_name(error, cause, arguments, options):
    with pytest.raises(error, match=cause):
        attention(*arguments, **options)


def test_gradients_and_unsplittable_methods_are_refused():
    learned = X.clone().requires_grad_()
    assert_close(attention(X, learned, X), X)
    with torch.enable_grad(), pytest.raises(RuntimeError, match="k requires gradients"):
        attention(X, learned, X)
    with pytest.raises(ValueError, match="'pisa' cannot run under ring attention"):
        ring.attend_shard(X, X, X, method="pisa")


def test_other_threads_run_meanwhile():
    """A held interpreter lock would never let this thread see the output half written."""
    q, out = np.ones((1, 8, 2048, 64), np.float32), np.zeros((1, 8, 2048, 64), np.float32)
    worker = threading.Thread(target=attention, args=(q, q, q), kwargs={"out": out, "threads": 1})
    worker.start()
    seen = set()
    while worker.is_alive():
        seen.add(int(np.count_nonzero(out[0, :, 0, 0])))
        time.sleep(0.001)
    assert seen - {0, 8} and out.all()


def test_a_forked_child_does_not_wait_for_its_parents_threads():
    x = X.numpy()
    attention(x, x, x, threads=2)
    child = multiprocessing.get_context("fork").Process(
        target=attention, args=(x, x, x), kwargs={"threads": 2}
    )
    child.daemon = True
    child.start()
    child.join(60)
    assert child.exitcode == 0
