"""Replacing a function under every name by which a module has imported it."""

import sys
from collections.abc import Callable
from types import ModuleType

Function = Callable[..., object]


class Aliases:
    """The global names of some functions, which `replace` binds to others and `restore` binds back."""

    def __init__(self, replacements: dict[Function, Function], spares: Callable[[str], bool]) -> None:
        """`spares` names the modules that keep the original functions."""
        self._pairs = {id(old): (old, new) for old, new in replacements.items()}
        self._ids = {id(function) for pair in replacements.items() for function in pair}
        self._spares = spares
        self._bound: list[tuple[dict[str, object], str, Function, Function]] = []
        # The numbers of globals that modules had when they had none of the functions. A search of all
        # modules takes ten milliseconds, and this saves repeating it.
        self._searched: dict[str, int] = {}

    def replace(self, *, quickly: bool = False) -> None:
        """`quickly` passes over the modules that had none of the functions, and have not grown since."""
        for name, module in list(sys.modules.items()):
            if not issubclass(type(module), ModuleType):
                continue
            # A lazy module would load itself if it were asked.
            scope = object.__getattribute__(module, "__dict__")
            if quickly and self._searched.get(name) == len(scope):
                continue
            if self._spares(name) or self._ids.isdisjoint(map(id, list(scope.values()))):
                self._searched[name] = len(scope)
                continue
            for alias, value in list(scope.items()):
                if (pair := self._pairs.get(id(value))) is not None:
                    scope[alias] = pair[1]
                    self._bound.append((scope, alias, *pair))

    def restore(self) -> None:
        """Leaves alone a name that the program has since bound to something else."""
        while self._bound:
            scope, alias, old, new = self._bound.pop()
            if scope.get(alias) is new:
                scope[alias] = old
