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
    return {k: v._core if isinstance(v, Wrapped) else v for k, v in parameters.items()}  # noqa: SLF001
