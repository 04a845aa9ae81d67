"""The operators, and switched models under `torch.compile` and `torch.export`."""

import io

import pytest
import torch
import zoo
from dit_kernels import Routing, RowCache, Tally, attention, merge, sdpa
from dit_kernels.diffusers import _switch, enable, report
from models import assert_same
from torch._dynamo.testing import CompileCounterWithBackend
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.functional import scaled_dot_product_attention as pytorchs
from torch.testing import assert_close

OPERATORS = torch.ops.dit_kernels


@pytest.fixture(autouse=True)
def no_earlier_graphs():
    torch.compiler.reset()


def qkv(tokens=150):
    return torch.randn(3, 2, tokens, 2, 16).transpose(2, 3).unbind()


def test_the_operators_pass_opcheck():
    (q, k, v), keys, tally = qkv(), torch.rand(2, 1, 1, 150) < 0.8, Tally()
    parts = [x for _ in range(2) for x in attention(*qkv(), return_lse=True)]
    model, _ = zoo.flux()
    enable(model, "pisa")
    layer = model.transformer_blocks[0].attn._dit_kernels_layer
    ticket = _switch.Ticket(0, (0, 0), _switch.Tokens(6, 144)).as_tensor()
    for operator, arguments, keywords in [
        (OPERATORS.attention, (q, k, v, keys), {"method": "pisa", "text_before": 6, "with_lse": True}),
        (OPERATORS.attention, (q, k, v, *[None] * 4, torch.tensor([3]), q.contiguous()), {"method": "rows"}),
        (OPERATORS.sdpa, (q.contiguous(), k, v, None, tally.handle), {}),
        (OPERATORS.merge, tuple(parts), {}),
        (OPERATORS.count, (tally.handle, "dropout"), {}),
        (OPERATORS.begin_call, (layer.switch.handle, None, None, [6, 144, 0, 0, 0]), {}),
        (OPERATORS.layer_attention, (q, k, v, None, layer.handle, ticket, None, []), {}),
    ]:
        torch.library.opcheck(operator, arguments, keywords)


def several_calls(q, k, v, mask):
    first = attention(
        q, k, v, mask, method="pisa", density=0.5, text_before=q.shape[2] - 144, return_lse=True
    )
    tiled = attention(q, k, v, method="tile", grid=(3, 6, 8), text_after=q.shape[2] - 144, reference_frames=2)
    attention(q, v, k, method="rows", rows=torch.arange(5), out=tiled)
    merged, _ = merge(*first, *attention(q, v, k, return_lse=True))
    with sdpa(method="cluster"):
        return merged + tiled + pytorchs(q, k, v, mask) + pytorchs(q, k, v, is_causal=True)


def inputs_of(tokens):
    return *qkv(tokens), torch.rand(2, 1, 1, tokens) < 0.8


def test_one_full_graph_serves_every_length():
    compiled = torch.compile(several_calls, fullgraph=True, dynamic=True, backend="aot_eager")
    for tokens, stance in ((150, "default"), (170, "fail_on_recompile")):
        inputs = inputs_of(tokens)
        with torch.compiler.set_stance(stance):
            assert torch.equal(compiled(*inputs), several_calls(*inputs))


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_tracing_records_the_kernels(pre_dispatch):
    graph, inputs = make_fx(several_calls, pre_dispatch=pre_dispatch)(*inputs_of(150)), inputs_of(150)
    assert torch.equal(graph(*inputs), several_calls(*inputs))
    with pytest.raises(NotImplementedError, match="cannot hold routing"):
        make_fx(lambda q: attention(q, q, q, method="pisa", routing=Routing()))(inputs[0])


def test_a_routing_breaks_the_graph_and_works():
    routing, (q, k, v) = Routing(), qkv(512)
    compiled = torch.compile(
        lambda q: attention(q * 2, k, v, method="pisa", routing=routing), backend="eager"
    )
    assert torch.equal(compiled(q), attention(q * 2, k, v, method="pisa")) and routing.density() == 0.125


def test_writes_are_seen_by_autograd_and_results_are_never_overwritten():
    q, k, v = qkv()
    out, lse = attention(q, k, v, return_lse=True)
    for write in (lambda: attention(q, v, k, out=out), lambda: merge(out, lse, q, lse + 1, inplace=True)):
        with torch.enable_grad():
            loss = (out * torch.ones(1, requires_grad=True)).sum()
        write()
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()
    cache = RowCache()
    first = attention(q, k, v, method="rows", row_cache=cache)
    attention(-q, k, -v, method="rows", row_cache=cache)
    assert torch.equal(first, attention(q, k, v))


def steps(model, inputs, scale):
    times = (torch.full((2,), scale * time) for time in (0.9, 0.8, 0.7, 0.6))
    return torch.stack([zoo.run(model, {**inputs, "timestep": time}) for time in times])


SCHEDULE = {"method": "pisa", "density": [0.6, 0.3], "dense_steps": 1, "dense_layers": 1, "route_every": 2}


def test_one_graph_serves_all_layers_steps_and_choices():
    model, inputs = zoo.wan22()
    choices, expected = [SCHEDULE, {"method": "rows"}], []
    for choice in choices:
        enable(model, **choice)
        expected.append((steps(model, inputs, 1000), report(model)))
    counter = CompileCounterWithBackend("aot_eager")
    model.compile_repeated_blocks(fullgraph=True, backend=counter)
    for choice, (outputs, counts) in zip(choices, expected, strict=True):
        enable(model, **choice)
        assert_same(steps(model, inputs, 1000), outputs)
        assert report(model) == counts
    assert counter.frame_count == 1


@pytest.mark.parametrize(
    "make, scale, inside_a_function", [(zoo.flux, 1, True), (zoo.cogvideox, 1000, False)]
)
def test_a_whole_model_is_one_graph(make, scale, inside_a_function):
    (model, inputs), counter = make(), CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(model, fullgraph=True, backend=counter)
    enable(compiled, **SCHEDULE, order="hilbert")
    if inside_a_function:
        compiled = torch.compile(lambda **inputs: model(**inputs), fullgraph=True, backend=counter)
    assert_same(steps(compiled, inputs, scale), steps(model, inputs, scale))
    assert counter.frame_count == 1 and report(model)["ours"] == 6


def test_inductor_keeps_the_operators_and_their_strides():
    q, k, v = qkv()
    tally = Tally()

    def both(q):
        return sdpa(q, k, v, method="pisa", tally=tally), sdpa(q, k, v, is_causal=True, tally=tally)

    assert_close(torch.compile(both, fullgraph=True)(q), both(q))
    assert tally.report() == {"ours": 2, "stock": 2, "reasons": {"causal attention": 2}}


@pytest.mark.parametrize("make, strict", [(zoo.flux, True), (zoo.sd3, False)])
def test_an_exported_model_holds_plain_operators(make, strict):
    model, inputs = make()
    inputs["return_dict"] = False
    enable(model, "pisa", density=0.3, dense_layers=1)
    file = io.BytesIO()
    torch.export.save(torch.export.export(model, (), inputs, strict=strict), file)
    program = torch.export.load(file)
    ours = {str(node.target) for node in program.graph.nodes if "dit_kernels" in str(node.target)}
    assert ours == {"dit_kernels.attention.default"}
    assert_same(program.module()(**inputs)[0], model(**inputs)[0])
    enable(model, dense_steps=1)
    with pytest.raises(NotImplementedError, match="needs the step"):
        torch.export.export(model, (), inputs)
