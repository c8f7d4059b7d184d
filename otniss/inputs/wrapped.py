"""The public descriptions of an open family, as a box takes them in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


class Wrapped:
    _core: Any


def unwrapped(parameters: Any) -> Any:
    """Anything but a mapping is left for `ParameterSpace` to refuse."""
    if not isinstance(parameters, Mapping):
        return parameters
    return {k: own._core if isinstance(own, Wrapped) else own for k, own in parameters.items()}  # noqa: SLF001
