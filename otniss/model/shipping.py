"""A model as workers get it: with the globals, helpers and imports that it has here, now.

A pickle holds what a script or a notebook defines, but only names what a module does. So the
values that the model reads from the user's modules travel beside it, and are set there. One that
cannot travel is compared there, as far as it can be seen.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
import importlib.util
import os
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, Callable, NamedTuple

import numpy as np
import openturns as ot

from .python_parts import put_together, taken_apart

#: A module, and the attributes that lead from it to a value.
Address = tuple[str, ...]

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.ndarray, ot.Point)
#: On Windows, `site` also lists the environment's own folder, which may be the project's.
_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")),
        site.getusersitepackages(),
        *(own for own in getattr(site, "getsitepackages", list)() if own.endswith("-packages")),
    )
)


class WorkerFault(RuntimeError):
    """The model does not run on a worker as it does here: no point is to blame."""


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, set, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return isinstance(value, _PLAIN)


def _is_users(name: str | None) -> bool:
    if name == "__main__":
        return True
    path = getattr(sys.modules.get(name or ""), "__file__", None)
    return (
        bool(path) and not str(path).startswith(_LIBRARIES) and not str(name).startswith("otniss.")
    )


def _names(code: types.CodeType) -> set[str]:
    inner = (co_const for co_const in code.co_consts if isinstance(co_const, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _held(value: Any) -> Iterator[Any]:
    """The objects through which a callable may lead to further code."""
    if isinstance(value, types.FunctionType):
        for cell in value.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # It is still empty.
                continue
        yield from value.__defaults__ or ()
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, (types.MethodType, staticmethod, classmethod)):
        yield from (value.__func__, getattr(value, "__self__", None))
    elif isinstance(value, (list, tuple, dict)):
        yield from value.values() if isinstance(value, dict) else value
    elif isinstance(value, type):
        yield from (*vars(value).values(), *value.__bases__) if _is_users(value.__module__) else ()
    elif isinstance(value, ot.OpenTURNSPythonFunction) or _is_users(type(value).__module__):
        yield from (type(value), *getattr(value, "__dict__", {}).values())
    elif hasattr(value, "__wrapped__") and callable(value):
        yield value.__wrapped__


def _is_definition(value: Any, address: Address) -> bool:
    """A function or a class under its own name, which an import gives it too."""
    defined = isinstance(value, (types.FunctionType, type, staticmethod, classmethod, property))
    return defined and getattr(value, "__name__", address[-1]) == address[-1]


def module_state(parts: list[Any], main_too: bool) -> dict[Address, Any]:
    """The values in the user's modules that the code of `parts` names."""
    state: dict[Address, Any] = {}
    waiting, seen = list(parts), {}

    def read(address: Address, space: Any, names: set[str]) -> None:
        for name in sorted(name for name in names & set(space) if not name.startswith("__")):
            value, place = space[name], (*address, name)
            if isinstance(value, types.ModuleType):
                if _is_users(value.__name__):
                    read((value.__name__,), vars(value), names - {name})
                continue
            if (main_too or address[0] != "__main__") and not _is_definition(value, place):
                state[place] = value
            if not _is_plain(value):
                waiting.append(value)
                kind = value if isinstance(value, type) else type(value)
                if _is_users(kind.__module__) or kind is types.SimpleNamespace:
                    # Its own methods may read any of its attributes.
                    attributes = getattr(value, "__dict__", {})
                    read(place, attributes, set(attributes) if len(place) < 4 else set())

    while waiting:
        if id(value := waiting.pop()) not in seen and not _is_plain(value):
            seen[id(value)] = value
            waiting += _held(value)
            if isinstance(value, types.FunctionType) and _is_users(value.__module__):
                read((value.__module__,), value.__globals__, _names(value.__code__))
    return state


def _pickler() -> tuple[Callable[[Any], bytes], bool]:
    """The best there is, and whether it carries what a script defines."""
    if importlib.util.find_spec("cloudpickle"):
        return importlib.import_module("cloudpickle").dumps, True
    if importlib.util.find_spec("dill"):
        return functools.partial(importlib.import_module("dill").dumps, recurse=True), True
    return pickle.dumps, False


class _Outline(NamedTuple):
    """Stands for a value that cannot be pickled: a digest of the plain values and code in it."""

    digest: bytes

    @classmethod
    def of(cls, value: Any) -> _Outline:
        def seen(own: Any, depth: int) -> Any:
            if _is_plain(own) and not isinstance(own, (set, dict, list, tuple)):
                return np.asarray(own).tolist()
            if isinstance(own, (dict, list, tuple)) and depth:
                return [
                    seen(item, depth - 1)
                    for item in (own.items() if isinstance(own, dict) else own)
                ]
            if isinstance(own, types.FunctionType):
                return own.__code__.co_code, seen(own.__code__.co_consts, 1)
            return None

        return cls(hashlib.sha256(repr(seen(value, 6)).encode()).digest())


def _for_travel(state: dict[Address, Any], dumps: Callable[[Any], bytes]) -> bytes:
    def travelling(value: Any) -> Any:
        try:
            return value if _is_plain(value) or dumps(value) else None
        except Exception:  # Pickling runs the user's own code, which may raise anything.
            return _Outline.of(value)

    return dumps({address: travelling(value) for address, value in state.items()})


def packed(model: ot.Function) -> bytes:
    (frame, parts), (dumps, by_value) = taken_apart(model), _pickler()
    try:
        state = _for_travel(module_state(parts, not by_value), dumps)
        return pickle.dumps((frame, dumps(parts), state))
    except Exception as error:  # Pickling runs the user's own code, which may raise anything.
        raise TypeError(
            "the model cannot be pickled for the workers: define it at the top of a module, or "
            f"install cloudpickle, as the extra 'dask' does ({error})"
        ) from error


@functools.lru_cache(maxsize=8)
def _unpickled(package: bytes) -> tuple[ot.Function, dict[Address, Any]]:
    frame, parts, state = pickle.loads(package)
    return put_together(frame, pickle.loads(parts)), pickle.loads(state)


_applied: list[bytes] = []
_as_imported: dict[Address, _Outline] = {}


def unpacked(package: bytes) -> ot.Function:
    try:
        model, state = _unpickled(package)
        for (module, *path, name), value in state.items() if _applied != [package] else ():
            owner = functools.reduce(getattr, path, importlib.import_module(module))
            if isinstance(value, _Outline):
                here = _Outline.of(getattr(owner, name, None))
                if value not in (here, _as_imported.setdefault((module, *path, name), here)):
                    raise ValueError(
                        f"{'.'.join([module, *path, name])} has changed since its module was "
                        "imported, and cannot be pickled"
                    )
                continue
            # Unlike plain assignment, this also serves a frozen dataclass.
            (setattr if isinstance(owner, type) else object.__setattr__)(owner, name, value)
    except Exception as error:
        raise WorkerFault(
            f"the model cannot be rebuilt on a worker ({type(error).__name__}: {error}). Workers "
            "need the same modules on their path, and the same versions"
        ) from error
    _applied[:] = [package]
    return model
