"""Finding a model's files in a folder or on the Hugging Face hub, and building the model from its config."""

import importlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from . import _internals
from ._libraries import Diffusers, Transformers, without_parameters
from ._stored import PICKLE_STEMS, shards_of

# The keywords that `huggingface_hub` takes.
HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")


class Folder:
    """A folder here, or one on the hub, from which each file is downloaded when it is asked for."""

    def __init__(self, name: str | os.PathLike[str], subfolder: str, hub_options: Mapping[str, Any]) -> None:
        self.name, self.subfolder, self.hub_options = os.fspath(name), subfolder, hub_options
        self.is_local = os.path.isdir(self.name)
        is_hub_name = isinstance(name, str) and name.count("/") <= 1 and not name.startswith((".", "/", "~"))
        if not self.is_local and (not is_hub_name or os.path.exists(self.name)):
            raise FileNotFoundError(f"{self.name} is not a folder, nor the name of a model on the hub")

    def __str__(self) -> str:
        return str(Path(self.name, self.subfolder))

    def find(self, file: str) -> Path | None:
        if self.is_local:
            return path if (path := Path(self.name, self.subfolder, file)).is_file() else None
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import EntryNotFoundError

        try:
            return Path(
                hf_hub_download(self.name, file, subfolder=self.subfolder or None, **self.hub_options)
            )
        except EntryNotFoundError:
            return None

    def weights(self, stem: str, variant: str | None) -> Path | None:
        """What to open as the checkpoint."""
        if self.is_local and variant is None:
            return Path(self.name, self.subfolder)
        infix = "" if variant is None else f".{variant}"
        for name, suffix in [(stem, "safetensors"), (PICKLE_STEMS[stem], "bin")]:
            if (file := self.find(f"{name}{infix}.{suffix}")) is not None:
                return file
            if (index := self.find(f"{name}.{suffix}.index{infix}.json")) is not None:
                for shard in shards_of(index):
                    self.find(shard)
                return index
        return None


class Description:
    """A model's config."""

    def __init__(self, folder: Folder, file: Path) -> None:
        self.folder, self.file = folder, file
        try:
            self.keys = dict(json.loads(file.read_bytes()))
        except (ValueError, TypeError) as cause:
            raise ValueError(f"{file} is not a model's config: {cause}") from cause
        self.is_diffusers = "_class_name" in self.keys
        self.stem = str((Diffusers if self.is_diffusers else Transformers).stem)
        method = (self.keys.get("quantization_config") or {}).get("quant_method", "fp8")
        if method not in ("fp8", "fbgemm_fp8", "compressed-tensors", "modelopt"):
            raise ValueError(
                f"{folder} is quantised by {method}, expected floating-point weights or scaled FP8"
            )

    def narrow_type(self) -> torch.dtype | None:
        """The 16-bit type that it asks for, if it does."""
        name = self.keys.get("dtype") or self.keys.get("torch_dtype")
        return getattr(torch, name) if name in ("bfloat16", "float16") else None

    def build(self, model_class: Any, dtype: torch.dtype, changes: dict[str, Any]) -> Any:
        """The model without values for its parameters. `changes` override the config."""
        build = self._build_diffusers if self.is_diffusers else self._build_transformers
        return build(model_class, dtype, changes)

    def _build_diffusers(self, model_class: Any, dtype: torch.dtype, changes: dict[str, Any]) -> Any:
        import diffusers

        if model_class in (None, diffusers.AutoModel):
            model_class = _class_in(diffusers, self.keys["_class_name"], self.file)
        keys = {key: value for key, value in self.keys.items() if key != "quantization_config"}
        with without_parameters(dtype):
            model, unknown = model_class.from_config(keys, return_unused_kwargs=True, **changes)
        _refuse_unknown([key for key in changes if key in unknown])
        model.register_to_config(_name_or_path=self.folder.name)
        return model

    def _build_transformers(self, model_class: Any, dtype: torch.dtype, changes: dict[str, Any]) -> Any:
        import transformers

        here = self.file.parent
        config_class = getattr(model_class, "config_class", None) or transformers.AutoConfig
        config, unknown = config_class.from_pretrained(here, return_unused_kwargs=True, **changes)
        _refuse_unknown([key for key in changes if key in unknown])
        config.name_or_path = self.folder.name
        # The scales are applied by us, and a saved model will have none.
        vars(config).pop("quantization_config", None)
        if model_class is None:
            named = config.architectures
            model_class = _class_in(transformers, named[0], self.file) if named else transformers.AutoModel
        with torch.device("meta"):
            model = _internals.transformers_from_config(model_class, config, dtype)
        if model.can_generate():
            if self.folder.find("generation_config.json") is None:
                model.generation_config = _internals.transformers_legacy_generation_config(here)
            else:
                model.generation_config = transformers.GenerationConfig.from_pretrained(here)
        return model


def _class_in(library: Any, name: str, config: Path) -> Any:
    if (found := getattr(library, name, None)) is None:
        raise ValueError(f"{config} names {name}, which {library.__name__} lacks: pass the model's class")
    return found


def _refuse_unknown(keywords: list[str]) -> None:
    if keywords:
        raise TypeError(f"got an unexpected keyword argument '{keywords[0]}'")


def load_pipeline(
    folder: Folder,
    pipeline_class: Any,
    variant: str | None,
    load: Callable[[Path, Any, str, str | None], torch.nn.Module],
    given: dict[str, Any],
) -> Any:
    """`load` gets the root, class, subfolder and variant of each of its models that is not `given`."""
    import diffusers

    pipeline_class, root = pipeline_class or diffusers.DiffusionPipeline, Path(folder.name)
    if not folder.is_local:
        root = Path(diffusers.DiffusionPipeline.download(folder.name, variant=variant, **folder.hub_options))
    root, components = root / folder.subfolder, dict(given)
    for name, entry in json.loads((root / "model_index.json").read_bytes()).items():
        if name in given or not (isinstance(entry, list) and len(entry) == 2 and all(entry)):
            continue
        is_library = entry[0] in ("diffusers", "transformers")
        home = (
            importlib.import_module(entry[0]) if is_library else getattr(diffusers.pipelines, entry[0], None)
        )
        kind = getattr(home, entry[1], None)
        if isinstance(kind, type) and issubclass(kind, torch.nn.Module):
            has_variant = variant is not None and any((root / name).glob(f"*.{variant}[.-]*"))
            components[name] = load(root, kind, name, variant if has_variant else None)
    return pipeline_class.from_pretrained(root, **components)
