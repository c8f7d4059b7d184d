"""What a run on an external model notes in its journal, for the next attempt to go on from."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Callable

from ..model.journal import Ledger


class Notes:
    """`study` tells the runs of one journal apart. Without a ledger, nothing is kept."""

    def __init__(
        self, ledger: Ledger | None = None, study: Any = None, variables: Any = None
    ) -> None:
        self._ledger = ledger
        self._study, self._variables = (
            hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]
            for description in (study, variables)
        )

    def seed(self, drawn: list[int]) -> list[int]:
        """A journal keeps its first seed, so that a run asks for points that are paid for."""
        if self._ledger is None:
            return drawn
        if (first := self._ledger.note("seed")) is None:
            self._ledger.write_note("seed", first := drawn)
        return first

    def learning(self) -> dict[str, Any] | None:
        """Kriging's points, which serve any study of these inputs, and this study's counters."""
        if self._ledger is None:
            return None
        points = self._ledger.note(f"points {self._variables}") or []
        return {**(self._ledger.note(f"learning {self._study}") or {}), "points": points}

    @contextmanager
    def keeping(self, learning: Callable[[], dict[str, Any]] | None) -> Iterator[None]:
        """Notes how far Kriging has got, however the block ends."""
        try:
            yield
        finally:
            if self._ledger is not None and learning is not None:
                state = learning()
                self._ledger.write_note(f"points {self._variables}", state.pop("points"))
                self._ledger.write_note(f"learning {self._study}", state)
