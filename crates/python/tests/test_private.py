"""That each private name of PyTorch and diffusers still means what we take it to mean."""

import inspect
import re
from pathlib import Path
from types import SimpleNamespace

import diffusers
import dit_kernels
import pytest
import torch
import zoo
from diffusers.models import attention_dispatch
from dit_kernels import _private
from torch._dynamo.testing import CompileCounter
from torch.fx.experimental.proxy_tensor import make_fx

X = torch.ones(1, 1, 2, 8)


def test_no_other_module_of_attention_has_one():
    package = Path(dit_kernels.__file__).parent
    for file in set(package.rglob("*.py")) - set(package.glob("ecf8/*.py")) - {package / "_private.py"}:
        assert not re.findall(r"torch(?:\.\w+)*\._[A-Za-z]\w*", file.read_text()), file


def test_pytorch_attention():
    assert _private.pytorch_attention() is torch.nn.functional.scaled_dot_product_attention


@pytest.mark.parametrize("trace", [make_fx, lambda f: make_fx(f, pre_dispatch=True), None])
def test_is_recording(trace):
    seen = []

    def function(x):
        seen.append(_private.is_recording())
        return x + 1

    trace(function)(X) if trace else torch.jit.trace(function, X, check_trace=False)
    assert seen == [True] and not _private.is_recording()


def test_is_transformed():
    assert torch.vmap(lambda x: x * _private.is_transformed())(X).all() and not _private.is_transformed()
    with torch.autograd.forward_ad.dual_level():
        assert _private.is_transformed()


def test_current_stream():
    if torch.cuda.is_available():
        assert _private.current_stream(0) == torch.cuda.current_stream(0).cuda_stream
    elif torch.version.cuda:
        assert callable(torch._C._cuda_getCurrentRawStream)
    else:
        pytest.skip("this build of PyTorch has no CUDA")


def test_version_of():
    x = X.clone()
    assert _private.version_of(x) != _private.version_of(x[0].add_(1)) == _private.version_of(x)
    with torch.inference_mode():
        assert _private.version_of(X.clone()) is None


def test_function_modes():
    with torch.overrides.BaseTorchFunctionMode() as outer, torch.overrides.BaseTorchFunctionMode() as inner:
        assert _private.function_modes() == [outer, inner]
    assert _private.function_modes() == []


def test_operator_types():
    assert all(
        isinstance(x, _private.operator_types()) for x in (torch.ops.aten.add, torch.ops.aten.add.Tensor)
    )


def unscriptable(*arguments):
    raise AssertionError


def test_script_as_attention():
    def function(x):
        return unscriptable(x, x, x)

    _private.script_as_attention(unscriptable)
    assert torch.equal(torch.jit.script(function)(X), X)


def test_never_compile_alone_and_uncompiled():
    def function(x):
        return x + 1

    def caller(x):
        torch._dynamo.graph_break()
        return torch.compiler.disable(lambda: function(x), recursive=False)()

    counter, module = CompileCounter(), torch.nn.Identity()
    _private.never_compile_alone(function)
    torch.compile(caller, backend=counter)(X)
    assert counter.frame_count == 0
    assert _private.uncompiled(torch.compile(module)) is module is _private.uncompiled(module)


def test_backends():
    assert _private.diffusers_fault() is None
    assert _private.backends()["native"] is not None and "dit_kernels" in _private.backends()
    assert attention_dispatch.AttentionBackendName("dit_kernels").name == "DIT_KERNELS"
    assert torch.equal(_private.native_backend()(X, X, X), X)


def test_the_backend_of_a_module():
    (flux, _), (sd3, _) = zoo.flux(), zoo.sd3()
    module = flux.transformer_blocks[0].attn
    assert _private.uses_backends(module) and not _private.uses_backends(sd3.transformer_blocks[0].attn)
    module.set_attention_backend("dit_kernels")
    assert _private.backend_of(module) == "dit_kernels" and not _private.has_diffusers_hook(module)
    diffusers.hooks.HookRegistry.check_if_exists_or_initialize(module)
    assert _private.has_diffusers_hook(module)


def test_the_end_of_a_request():
    assert hasattr(diffusers.FluxTransformer2DModel, _private.END_OF_REQUEST)
    assert _private.END_OF_REQUEST in inspect.getsource(diffusers.DiffusionPipeline.maybe_free_model_hooks)


def test_context_parallelism():
    """test_parallel.py runs all this on several processes."""
    assert _private.PARALLEL_CONFIG in inspect.signature(_private.native_backend()).parameters
    config = diffusers.ContextParallelConfig(ulysses_degree=2)
    assert _private.ulysses_rank(config) is None
    config.ulysses_degree = 1
    with pytest.raises(ValueError, match="branch"):
        _private.attend_across_processes(
            (X, X, X), None, print, SimpleNamespace(context_parallel_config=config)
        )
