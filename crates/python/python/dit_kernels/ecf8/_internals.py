"""Every name of PyTorch, transformers and diffusers that this package uses and they do not promise to keep.

tests/test_ecf8_internals.py tries each, so that a new release of theirs fails there first.
"""

import copy
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch.utils import _pytree

# PyTorch

leaves = _pytree.tree_leaves
map_only = _pytree.tree_map_only
NO_TORCH_FUNCTION = torch._C._disabled_torch_function_impl
TO_COPY, PIN_MEMORY = torch.ops.aten._to_copy.default, torch.ops.aten._pin_memory.default
# Makes a tensor of a subclass that has a shape, a type and a device, but no memory.
make_wrapper = torch.Tensor._make_wrapper_subclass


def is_mutating(operator: Any) -> bool:
    return bool(operator._schema.is_mutable)


def written_arguments(operator: Any, args: Sequence[object], kwargs: Mapping[str, object]) -> list[object]:
    declared = operator._schema.arguments
    given = {**dict(zip((argument.name for argument in declared), args, strict=False)), **kwargs}
    return [given.get(a.name) for a in declared if a.alias_info and a.alias_info.is_write]


def own_tensors(module: torch.nn.Module) -> tuple[dict[str, Any], dict[str, Any], set[str]]:
    """The parameters and the buffers of this module alone, and the buffers that a state dict leaves out."""
    return module._parameters, module._buffers, module._non_persistent_buffers_set


# transformers


@dataclass(eq=False)
class Source:
    """Stored tensors, and the name that the library gives them in the model."""

    target: str
    stored: list[str] = field(default_factory=list)
    # Merges, splits or reorders them into `target` and perhaps others, by name. None for a renaming.
    convert: Callable[[Sequence[torch.Tensor]], dict[str, torch.Tensor]] | None = None


def transformers_sources(model: Any, stored: Collection[str]) -> list[Source]:
    try:
        from transformers import core_model_loading as loading
        from transformers.conversion_mapping import get_model_conversion_mapping
    except ImportError:
        # Before release 5, a file has the model's own names.
        return [Source(name, [name]) for name in stored]

    transforms, prefix = get_model_conversion_mapping(model), model.base_model_prefix
    renamings = [each for each in transforms if isinstance(each, loading.WeightRenaming)]
    converters = [each for each in transforms if isinstance(each, loading.WeightConverter)]
    converter_of = {pattern: each for each in converters for pattern in each.source_patterns}
    places = dict.fromkeys(model.state_dict(keep_vars=True), True)
    # Only so that a stored copy of a buffer that is rebuilt can be recognised.
    places |= {name: True for name, _ in model.named_buffers()}
    renamed, converted, patterns = [], dict[str, Source](), dict[str, str]()

    def convert(source: Source, tensors: Sequence[torch.Tensor]) -> dict[str, torch.Tensor]:
        converter = copy.deepcopy(converter_of[patterns[source.stored[0]]])
        for name, tensor in zip(source.stored, tensors, strict=True):
            converter.add_tensor(source.target, name, patterns[name], tensor)
        results = converter.convert(source.target, model=model, config=model.config)
        return {name: result[0] if isinstance(result, list) else result for name, result in results.items()}

    # The order is that in which experts are stacked.
    for name in sorted(stored, key=loading.dot_natural_key):
        target, pattern = loading.rename_source_key(name, renamings, converters, prefix, places)
        if target not in places and name in places:
            target, pattern = loading.rename_source_key(name, [], [], prefix, places)
        if pattern is None or target not in places:
            renamed.append(Source(target, [name]))
            continue
        source = converted.setdefault(target, Source(target))
        source.stored.append(name)
        source.convert, patterns[name] = partial(convert, source), pattern
    return [*renamed, *converted.values()]


def transformers_ties(model: Any) -> dict[str, str]:
    """For each tied tensor, the one that it follows. This is the model's own record."""
    return getattr(model, "all_tied_weights_keys", {})


def transformers_keeps_float32(model: Any, name: str, dtype: torch.dtype) -> bool:
    patterns = list(model._keep_in_fp32_modules or ()) if dtype == torch.float16 else []
    if dtype in (torch.float16, torch.bfloat16):
        patterns += getattr(model, "_keep_in_fp32_modules_strict", None) or ()
    return any(re.search(pattern.replace("*", ".*"), name) for pattern in patterns)


def transformers_needs_no_place(model: Any, name: str) -> bool:
    """Whether the library expects to find this stored tensor and to have no use for it."""
    patterns = [*(model._keys_to_ignore_on_load_unexpected or ()), r"rotary_emb\.inv_freq", "position_ids$"]
    return any(re.search(pattern, name) for pattern in patterns)


def transformers_needs_no_values(model: Any, name: str) -> bool:
    """Whether the library expects a checkpoint to lack this tensor."""
    return any(re.search(pattern, name) for pattern in model._keys_to_ignore_on_load_missing or ())


def transformers_from_config(model_class: Any, config: object, dtype: torch.dtype) -> Any:
    """Takes a model's class, or one like `AutoModel`."""
    build = getattr(model_class, "_from_config", None) or model_class.from_config
    return build(config, dtype=dtype)


def transformers_without_initialising() -> AbstractContextManager[object]:
    try:
        from transformers.initialization import no_init_weights
    except ImportError:
        return nullcontext()
    return no_init_weights()  # type: ignore[no-any-return]


def transformers_initialise(model: Any) -> None:
    """Gives the tensors that are not on the meta device their first values."""
    for parameter in model.parameters():
        parameter._is_hf_initialized = parameter.is_meta
    if hasattr(model, "initialize_weights"):
        model.initialize_weights()


def transformers_legacy_generation_config(folder: object) -> Any:
    """The settings of generation that an older folder has in the model's config."""
    from transformers import GenerationConfig

    return GenerationConfig.from_pretrained(folder, config_file_name="config.json", _from_model_config=True)


# diffusers


def diffusers_sources(model: Any, stored: Collection[str]) -> list[Source]:
    names = {name: name for name in stored}
    if hasattr(model, "_fix_state_dict_keys_on_load"):
        model._fix_state_dict_keys_on_load(names)
    return [Source(target, [name]) for target, name in names.items()]


def diffusers_keeps_float32(model: Any, name: str) -> bool:
    kept = getattr(model, "_keep_in_fp32_modules", None) or ()
    return not set([kept] if isinstance(kept, str) else kept).isdisjoint(name.split("."))


def diffusers_needs_no_place(model: Any, name: str) -> bool:
    return any(re.search(pattern, name) for pattern in model._keys_to_ignore_on_load_unexpected or ())
