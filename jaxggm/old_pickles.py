"""The private paths that pickles of format 1 name, and where those objects are now.

Newer pickles name only public paths, so this table does not grow.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED: dict[str, dict[str, tuple[str, str]]] = {
    "jaxggm.solvers": {},
    "jaxggm.solvers.plan": {"_unpickle": ("jaxggm.arrays.plan", "restored")},
    "jaxggm.solvers.solution": {"Solution": ("jaxggm", "Solution"), "Status": ("jaxggm", "Status")},
    "jaxggm.stats": {},
    "jaxggm.stats.likelihood_ratio": {"Comparison": ("jaxggm", "Comparison")},
}


class _Forwarding(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, attribute = _MOVED[self.__name__][name]
        return getattr(import_module(module), attribute)


def register() -> None:
    """Let `pickle` import the old paths. Nothing is loaded until one of them is used."""
    for name in _MOVED:
        module = sys.modules[name] = _Forwarding(name)
        module.__path__, module.__spec__ = [], ModuleSpec(name, None, is_package=True)
