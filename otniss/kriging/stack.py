"""Many surrogates at once: those that share their calls and their kernel share most of the work."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Array
from .process import Process
from .surrogate import Surrogate


class Stack:
    """Each method gives, by their keys, the members that have such company."""

    def __init__(self, members: Mapping[int, Any]) -> None:
        kinds: dict[Any, list[int]] = {}
        for key, own in members.items():
            plain = isinstance(own, Surrogate) and not own.regions and type(own.process) is Process
            kinds.setdefault((id(own.inputs), own.process.kind) if plain else key, []).append(key)
        self._groups = [
            (
                keys,
                members[keys[0]].inputs,
                Process.stacked([members[key].process for key in keys]),
                np.array([[members[key].level, members[key].process.amplitude] for key in keys]).T,
            )
            for keys in kinds.values()
            if len(keys) > 1
        ]

    def means(self, x: Array) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for keys, inputs, process, (levels, _) in self._groups:
            found.update(zip(keys, (process.mean(inputs(x)) - levels).T))
        return found

    def predictions(self, x: Array) -> dict[int, tuple[Array, Array]]:
        found: dict[int, tuple[Array, Array]] = {}
        for keys, inputs, process, (levels, amplitudes) in self._groups:
            means, sigma = process.predict(inputs(x))
            found.update(zip(keys, zip((means - levels).T, np.outer(amplitudes, sigma))))
        return found
