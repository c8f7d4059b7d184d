"""Pickling a model for workers, with cloudpickle.

A worker that imported the user's modules afresh would miss every global that was set since, and
silently compute another model. So those modules are pickled by value, as cloudpickle does for a
script or a notebook. Installed packages are pickled by name.
"""

from __future__ import annotations

import copy
import functools
import importlib
import io
import sys
import sysconfig
import threading
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType
from typing import Any, Callable

import cloudpickle
import openturns as ot

from .python_parts import put_together, take_apart

#: Packages that count as installed, wherever they are.
_NEVER_BY_VALUE = ("otniss", "openturns")
#: The class of a function under ``functools.lru_cache`` or ``functools.cache``.
_CACHED_FUNCTION = type(functools.cache(abs))
#: Attributes of a module that belong to the interpreter which imported it.
_IMPORT_ATTRIBUTES = ("__builtins__", "__loader__", "__spec__")
#: cloudpickle has one list of by-value modules for all threads.
_REGISTRY_LOCK = threading.Lock()


def _location(module: Any) -> str:
    """The file of a module, or the folder of a package that has none; "" for a built-in one."""
    attributes = getattr(module, "__dict__", {})  # `getattr` would wake a lazy module.
    return str(attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), ""))


def _is_compiled(module: Any) -> bool:
    return _location(module).endswith(tuple(EXTENSION_SUFFIXES))


def _user_modules() -> dict[str, ModuleType]:
    """The imported Python modules that are neither installed nor of the standard library."""
    standard_library = sysconfig.get_path("stdlib")
    return {
        name: module
        for name, module in sys.modules.copy().items()
        if isinstance(module, ModuleType)
        and (location := _location(module))
        and not location.startswith(standard_library)
        and "site-packages" not in location
        and "dist-packages" not in location
        and not _is_compiled(module)
        and name == module.__name__ != "__main__"
        and name.partition(".")[0] not in _NEVER_BY_VALUE
    }


class _ModuleCopy:
    """A module on a worker. Its attributes are the globals of its functions."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self.__dict__ = namespace


def _cached(function: Callable, parameters: dict[str, Any]) -> Callable:
    return functools.lru_cache(**parameters)(function)


class _Pickler(cloudpickle.CloudPickler):
    """cloudpickle, with the objects through which it would lose sight of the user's globals."""

    def __init__(self, file: io.BytesIO, by_value: dict[str, ModuleType]) -> None:
        super().__init__(file)
        self._by_value = {"__main__", *by_value}

    def reducer_override(self, value: Any) -> Any:
        # OpenTURNS would pickle the Python models inside with dill, without their globals.
        if type(value) is ot.Function:
            skeleton, parts = take_apart(value)
            # If a model refers to its own ot.Function, the part itself is still half built when
            # that function is unpickled, but a copy is whole.
            return put_together, (skeleton, [copy.copy(part) for part in parts])
        # A cached function would be pickled by name.
        if isinstance(value, _CACHED_FUNCTION) and value.__module__ in self._by_value:
            return _cached, (value.__wrapped__, value.cache_parameters())
        # Compiled code has no value to pickle, even within a package of the user's.
        if isinstance(value, ModuleType) and _is_compiled(value):
            return importlib.import_module, (value.__name__,)
        if isinstance(value, type) and _is_compiled(sys.modules.get(value.__module__)):
            return NotImplemented
        # cloudpickle's own copy of a module is cut off from the globals of its functions, so that
        # a model which sets ``beam.LOAD`` and then calls ``beam.solve()`` would have no effect.
        if isinstance(value, ModuleType) and value.__name__ in self._by_value:
            namespace = self.globals_ref.setdefault(id(vars(value)), {})
            state = {
                key: item for key, item in vars(value).items() if key not in _IMPORT_ATTRIBUTES
            }
            return _ModuleCopy, (namespace,), state
        return super().reducer_override(value)


def pickle_model(model: ot.Function) -> bytes:
    """The model with its globals, helper functions and imports as they are now."""
    file = io.BytesIO()
    with _REGISTRY_LOCK:
        modules = _user_modules()
        added = modules.keys() - cloudpickle.list_registry_pickle_by_value()
        for name in added:
            cloudpickle.register_pickle_by_value(modules[name])
        try:
            _Pickler(file, modules).dump(ot.Function(model))
        except Exception as error:  # Pickling runs the user's own code, which may raise anything.
            raise TypeError(
                f"the model cannot be pickled for the workers ({error}). Create any lock, open "
                "file or connection inside the model's function, or use a ThreadPoolExecutor"
            ) from error
        finally:
            for name in added:
                cloudpickle.unregister_pickle_by_value(modules[name])
    return file.getvalue()
