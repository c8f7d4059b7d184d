"""Going on from an earlier result: which of its calls still serve, and how many more are due."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Array
from ..estimation.carrying import carried_whole, pooled_across, usefulness
from ..estimation.comparing import contradict, same_subject
from ..estimation.pooling import pool
from ..estimation.record import Record
from ..laws.inputs import Inputs
from ..sampling.weighted import joined
from ..storage.codec import same_inputs, same_laws

#: A run in another box takes at least this share of its size afresh.
_LEAST_FRESH = 0.25
#: Kriging starts from at most this many calls of a run that had none.
_MOST_GIVEN = 100
#: What an earlier run said of its own size, which going on makes obsolete.
_OUTGROWN = ("the run has not converged", "no failure was seen", "a level grew")


class Continuation:
    def __init__(
        self,
        earlier: Record,
        inputs: Inputs,
        subject: dict[str, Any],
        kriging: bool,
        stationed: list[int],
    ) -> None:
        self.earlier, self._inputs, self._moments = earlier, inputs, "outputs" in subject
        if earlier.inputs.variables != inputs.variables:
            raise ValueError(
                f"the previous result has the inputs ({', '.join(earlier.inputs.variables)}), "
                f"not ({', '.join(inputs.variables)})"
            )
        if not same_subject(earlier.subject, subject):
            raise ValueError(
                f"the previous result is of another event or model, {earlier.subject}, "
                f"not {subject}"
            )
        if not kriging and ("training" in earlier.history or "on_kriging" in earlier.facts):
            raise ValueError(
                "the previous result comes from Kriging, so its sample holds no true calls: go on "
                "with setKriging, or start afresh"
            )
        self._same = same_inputs(earlier.inputs, inputs)
        if (
            not kriging
            and (stationed or earlier.stationed)
            and not (self._same and stationed == earlier.stationed)
        ):
            raise ValueError(
                "with constants or narrow laws, only Kriging can go on to another box; ask the "
                "previous result for getBounds(within), or start afresh"
            )
        self._old, self._new = earlier.inputs.structure, inputs.structure

    def training(self) -> tuple[Array, Array]:
        """Its calls for Kriging: points, and the margins of each condition or of the event."""
        history = self.earlier.history
        if self._moments and "training" in history:
            x, y = np.split(history["training"], [len(self._inputs.variables)], axis=1)
            return x, y
        if self._moments and "on_kriging" not in self.earlier.facts:
            sample = joined([part.sample for part in self.earlier.parts])
            sample = sample.take(slice(None, None, len(sample) // _MOST_GIVEN + 1))
            return sample.points, sample.factors
        if "training" in history:
            return history["training"][:, :-1], history.get(
                "conditions", history["training"][:, -1:]
            )
        if "inputs" in history:  # The same number from each level of a subset simulation.
            x, rows = np.unique(history["inputs"], axis=0, return_index=True)
            rows = np.sort(rows)[np.unique(np.linspace(0, len(x) - 1, _MOST_GIVEN).astype(int))]
            return history["inputs"][rows], history["margins"][rows, None]
        raise ValueError(
            "Kriging needs the outputs of the previous calls, which only a run on Kriging or a "
            "subset simulation keeps; give those of a journal to setTrainingSample"
        )

    @property
    def _usable(self) -> bool:
        """A run that never reached the event says nothing of it, unless it was plain sampling."""
        plain = self.earlier.kind in ("ProbabilityResult", "MomentResult")
        return bool(self.earlier.stationed) or all(
            len(part.sample) or (plain and part.resolution < 1) for part in self.earlier.parts
        )

    def fresh_size(self, size: int, kind: str) -> int:
        """What is left of `size` once the earlier samples of the same algorithm are counted."""
        earlier = self.earlier
        done = earlier.facts.get("size", 0) if earlier.kind == kind and self._usable else 0
        if self._same or not done:
            return max(size - done, 0)
        if earlier.covers_box and same_laws(earlier.inputs, self._inputs) and size <= done:
            return 0
        share = usefulness(pool(self._old, earlier.parts, self._moments), self._old, self._new)
        return math.ceil(max(size - share * done, _LEAST_FRESH * size))

    def alone(self) -> Record:
        """The earlier sample in the new box, where no further call is due."""
        earlier = self.earlier
        if self._same:
            return earlier
        part = carried_whole(earlier.parts, self._old, self._new, self._moments)
        return replace(
            earlier, inputs=self._inputs, parts=[part], expansion=None, refined={}, members=()
        )

    def aims(self) -> list[Array]:
        """The stations of the earlier bounds, where more samples add to theirs."""
        aimed = self.earlier.facts.get("aimed", {}) if self._same else {}
        return [np.array(aim["theta"])[self.earlier.stationed] for aim in aimed.values()]

    def counted(self, record: Record) -> Record:
        earlier = self.earlier
        facts = {**record.facts, "earlier_calls": earlier.calls}
        return replace(
            record,
            calls=record.calls + earlier.calls,
            streams=earlier.streams + record.streams,
            facts=facts,
        )

    def joined(self, record: Record) -> Record:
        """The fresh record with the earlier sample pooled in."""
        earlier, part = self.earlier, record.parts[0]
        if not self._usable:
            return record
        blank = not any(len(own.sample) for own in record.parts)
        if blank and (part.resolution == 1 or record.kind == "SubsetResult"):
            if not self._same:
                return record
            return replace(
                record, parts=earlier.parts, refined={}
            )  # The fresh run was stopped too soon.
        if (self._same or same_laws(earlier.inputs, self._inputs)) and contradict(
            record, self.alone()
        ):
            warning = (
                "the previous result contradicts the new calls, and is left out: it is of another "
                "model, or one run has missed a failure region."
            )
            return replace(record, warnings=[*record.warnings, warning])
        parts = [*record.parts, *earlier.parts]
        if not self._same:
            parts = [pooled_across(earlier.parts, self._old, part, self._new, self._moments)]
        kept = [text for text in earlier.warnings if not text.startswith(_OUTGROWN)]
        return replace(
            record,
            parts=parts,
            warnings=record.warnings + [f"in the previous run, {text}" for text in kept],
        )
