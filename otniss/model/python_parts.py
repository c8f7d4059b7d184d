"""The Python objects inside an OpenTURNS function: taking them out, and putting others in.

OpenTURNS shows them in only one place: it hands each to ``dumps`` when it is pickled.
"""

from __future__ import annotations

import importlib
import importlib.util
import pickle
import threading
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import openturns as ot

_LOCK = threading.RLock()
_PARTS: ContextVar[Sequence[Any]] = ContextVar("parts")


def _part(index: int) -> Any:
    return _PARTS.get()[index]


class _Token:
    def __init__(self, index: int) -> None:
        self._index = index

    def __reduce__(self) -> tuple:
        return _part, (self._index,)


def taken_apart(function: ot.Function) -> tuple[bytes, list[Any]]:
    """The function's frame, pickled with a numbered gap for each Python object; and the objects."""
    module: Any = importlib.import_module("dill" if importlib.util.find_spec("dill") else "pickle")
    parts: list[Any] = []
    with _LOCK:
        dumps, plain, thread = module.dumps, pickle.dumps, threading.get_ident()

        def leaving_a_gap(value: Any, *arguments: Any, **options: Any) -> bytes:
            if threading.get_ident() != thread:
                return dumps(value, *arguments, **options)
            parts.append(value)
            return plain(_Token(len(parts) - 1))

        module.dumps = leaving_a_gap
        try:
            return plain(ot.Function(function)), parts
        finally:
            module.dumps = dumps


def put_together(frame: bytes, parts: Sequence[Any]) -> ot.Function:
    token = _PARTS.set(parts)
    try:
        return pickle.loads(frame)
    finally:
        _PARTS.reset(token)
