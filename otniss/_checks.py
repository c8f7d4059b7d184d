"""Checks of the arguments of public methods, and the package's warning class.

Each check returns the value as a plain type, or raises an error that calls it `name`.
"""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._arrays import Array, Values


class TrustWarning(UserWarning):
    """Raised as a Python warning where an answer cannot be trusted as it stands.

    Examples
    --------
    Make a script stop on such an answer:

    >>> import warnings
    >>> import otniss
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", otniss.TrustWarning)
    """


def warn(message: str, kind: type[Warning] = TrustWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("otniss."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, kind, stacklevel=level)


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number; 1e4 counts as one."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}")
    return float(value)


def share(value: Any, name: str) -> float:
    if not 0 <= number(value, name) <= 1:
        raise ValueError(f"{name} must lie in [0, 1], got {value!r}")
    return float(value)


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, (numbers.Integral, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def rows(values: Values, name: str, width: int | None = None, finite: bool = True) -> Array:
    """A copy of one point or of a sample, as a two-dimensional array."""
    try:
        array = np.array(values, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, got {type(values).__name__}") from error
    if array.ndim != 2 or width not in (None, array.shape[1]):
        raise ValueError(f"{name} must have dimension {width}, got shape {np.shape(values)}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return array


def design(
    inputs: Values, outputs: Values, width: int | None = None, finite: bool = True
) -> tuple[Array, Array]:
    """Model runs that the user already has, as two arrays with a row for each run."""
    x = rows(inputs, "the input sample", width)
    y = rows(outputs, "the output sample", finite=finite)
    if np.ndim(outputs) == 1:
        y = y.T
    if len(x) != len(y):
        raise ValueError(f"the input sample has {len(x)} points and the output sample {len(y)}")
    return x, y
