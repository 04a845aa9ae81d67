"""Several processes on loopback under diffusers' context parallelism, against one process."""

import multiprocessing
import os
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
import zoo
from diffusers import ContextParallelConfig
from dit_kernels import Routing
from dit_kernels.diffusers import _sparsity, enable, report
from models import Case, assert_differs, assert_same, flux, wan
from test_diffusers import SPARSE, denoise


def split(case, **degrees):
    config = ContextParallelConfig(**degrees)
    config.mesh = dist.init_device_mesh("cpu", config.mesh_shape, mesh_dim_names=config.mesh_dim_names)
    case.model.enable_parallelism(config=config)
    return case


def compare(alone, shared, method, steps=1, **options):
    outputs = []
    for case in (alone, shared):
        enable(case.model, method, **options)
        outputs.append(denoise(case, steps) if steps > 1 else case())
    assert_same(*outputs)
    return outputs[0]


def ulysses(make, left_out):
    alone, shared = make(), make()
    stock = alone()
    # The switch may come before the split as well as after it.
    enable(shared.model, "dense")
    assert_same(split(shared, ulysses_degree=2)(), stock)
    for method, options in SPARSE.items():
        if method != left_out:
            assert_differs(compare(alone, shared, method, **options), stock)
    compare(alone, shared, "pisa", steps=2, route_every=2)
    compare(alone, shared, "rows", steps=2, row_policy={"per_head": True})
    enable(shared.model, "rows")
    with pytest.raises(ValueError, match="must set per_head"):
        shared()


def uneven_ulysses():
    """Text and heads that do not divide. The image must: gloo gathers only equal shares of the output."""
    alone, shared = (flux(height=21, width=30, text=41, heads=3) for _ in range(2))
    split(shared, ulysses_degree=2, ulysses_anything=True)
    compare(alone, shared, "dfsattn", density=0.5)
    compare(alone, shared, "mask", block_mask=torch.rand(1, 3, 11, 11) < 0.3)


def padding_under_ulysses():
    """Qwen-Image's padding lies between the text and the image, and Ulysses scatters it further."""
    model, inputs = zoo.qwen()
    enable(model, "pisa", density=0.4)
    alone = zoo.run(model, inputs)
    split(Case("qwen", model, inputs, (), 0), ulysses_degree=2)
    assert_same(zoo.run(model, inputs), alone)
    assert report(model) == {"ours": 4, "stock": 0, "reasons": {}}


def auto_under_ulysses():
    """The budget holds for each attention call over all heads, of which a process has one."""
    case, budget, real, checked = flux(64, 64, heads=4), 0.02, _sparsity.attention, []
    for module in case.model.modules():
        if isinstance(module, torch.nn.RMSNorm):
            module.weight *= 2
    # Regions of alike tokens, as in a picture.
    regions = torch.randn(2, 8, 4, 4, generator=torch.Generator().manual_seed(0))
    picture = F.interpolate(regions, size=64, mode="bilinear").flatten(2).mT

    def measured(q, k, v, mask, **options):
        routing = options.setdefault("routing", Routing())
        out, exact = real(q, k, v, mask, **options), F.scaled_dot_product_attention(q, k, v)
        sums = torch.stack([(out - exact).abs().sum((1, 2, 3)), exact.abs().sum((1, 2, 3))])
        dist.all_reduce(sums)
        assert q.shape[1:3] == (1, 40 + 64 * 64) and (sums[0] <= 1.25 * budget * sums[1]).all()
        checked.append(routing.density())
        return out

    stock = case(hidden_states=picture)
    enable(split(case, ulysses_degree=4).model, max_error=budget)
    _sparsity.attention = measured
    assert (case(hidden_states=picture) - stock).abs().sum() < budget * stock.abs().sum()
    assert len(checked) == 2 and min(checked) < 0.5


def ring(make):
    shared = split(make(), ring_degree=2)
    compare(make(), shared, "dense")
    enable(shared.model, "auto")
    assert_same(shared(), make()())
    enable(shared.model, "pisa")
    with pytest.raises(ValueError, match="'pisa' cannot run under ring attention"):
        shared()


def in_float64(function):
    """Rounds alike however the rows are split. One changed rounding would reshuffle a clustering."""

    def widened(*arguments, **keywords):
        def widen(x):
            return x.double() if torch.is_tensor(x) else x

        return function(*map(widen, arguments), **{name: widen(x) for name, x in keywords.items()}).float()

    return widened


def every_method():
    F.linear, F.scaled_dot_product_attention = map(in_float64, (F.linear, F.scaled_dot_product_attention))
    ulysses(flux, left_out="tile")
    ulysses(wan, left_out="npa")
    uneven_ulysses()
    padding_under_ulysses()
    ring(flux)
    ring(wan)


def run_process(work, rank, count, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("cpu:gloo", store.as_uri(), timedelta(seconds=300), world_size=count, rank=rank)
    # `enable_parallelism` divides by the number of accelerators, for a value that nothing here uses.
    torch.accelerator.device_count = lambda: 1
    torch.set_num_threads(1)
    with torch.no_grad():
        work()
    dist.destroy_process_group()


@pytest.mark.parametrize("work, count", [(every_method, 2), (auto_under_ulysses, 4)])
def test_several_processes_give_the_result_of_one(work, count, tmp_path):
    # Forking saves importing diffusers again.
    start = multiprocessing.get_context("fork").Process
    processes = [
        start(target=run_process, args=(work, rank, count, tmp_path / "store"), daemon=True)
        for rank in range(count)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(600)
    assert [process.exitcode for process in processes] == [0] * count
