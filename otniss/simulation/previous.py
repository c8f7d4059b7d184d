"""An earlier result: whether it is of the same problem, and which calls it has kept."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._caveats import Caveat, Kind, announce
from .._typing import Array
from ..densities.weighted import joined
from ..estimation.comparing import same_subject
from ..estimation.record import Record
from ..model.check_points import spread_out
from ..model.comparison import IF_NOISY, Comparison
from ..model.limit_state import Evaluator
from ..storage.codec import lies_within, same_inputs

#: Kriging starts from at most this many calls of a run that had none.
_MOST_GIVEN = 100


def rules_out(caveats: list[Caveat]) -> bool:
    """Whether they leave the earlier result out. If so, the user is told before the run is paid."""
    announce(left_out := [caveat for caveat in caveats if caveat.kind == Kind.PREVIOUS_LEFT_OUT])
    return bool(left_out)


class Previous:
    """`blank` describes the new run. `model` gives a row of outputs, or of each condition's
    margin. What cannot go on at all is refused here, before any call."""

    def __init__(
        self, record: Record, blank: Record, model: Evaluator, stationed: list[int]
    ) -> None:
        self.record, self._blank, self._model = record, blank, model
        old, new = record.inputs, blank.inputs
        if record.within:
            raise ValueError("go on from the whole result, not from that of getResultWithin")
        if old.variables != new.variables:
            raise ValueError(
                f"the previous result has the inputs ({', '.join(old.variables)}), "
                f"not ({', '.join(new.variables)})"
            )
        if not same_subject(record.subject, blank.subject):
            raise ValueError(
                f"the previous result is of another event or model, {record.subject}, "
                f"not {blank.subject}"
            )
        if blank.on_kriging:
            return
        if record.on_kriging:
            raise ValueError(
                "the previous result comes from Kriging, so its sample holds no true calls: go on "
                "with setKriging, or start afresh"
            )
        stations = record.edges.get("upper", record).stationed
        if (stationed or stations) and not (self.same_box and stationed == stations):
            raise ValueError(
                "with constants or narrow distributions, only Kriging can go on to another box; "
                "ask the previous result for getBounds(within), or start afresh"
            )
        if "failure" in blank.subject and not self.same_box:
            raise ValueError(
                "with a condition or a LifetimeEvent, only Kriging can go on from a previous "
                "result to another box"
            )
        for inputs in () if self.same_box else (old, new):
            inputs.refuse_cells("a previous result of another box", "unless both runs use Kriging")

    @cached_property
    def same_box(self) -> bool:
        return same_inputs(self.record.inputs, self._blank.inputs)

    @cached_property
    def holds_box(self) -> bool:
        """Whether the new box is a part of the earlier one."""
        return lies_within(self.record.inputs, self._blank.inputs)

    def _kept_calls(self) -> tuple[Array, Array] | None:
        """Points, with the outputs, the margins of each condition, or that of a whole system."""
        record, history = self.record, self.record.history
        if "training" in history:
            x, values = np.split(history["training"], [len(record.inputs.variables)], axis=1)
            return x, history.get("conditions", values)
        if "outputs" in record.subject and not record.on_kriging:
            sample = joined([part.sample for part in record.parts])
            sample = sample.take(slice(None, None, len(sample) // _MOST_GIVEN + 1))
            return sample.points, sample.factors
        if "inputs" in history and not record.inputs.cells:  # As many from each level of chains.
            rows = np.sort(np.unique(history["inputs"], axis=0, return_index=True)[1])
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_GIVEN).astype(int))]
            return history["inputs"][rows], history["margins"][rows, None]
        return None

    def calls(self) -> tuple[Array, Array]:
        """For Kriging to start from."""
        if (calls := self._kept_calls()) is None:
            raise ValueError(
                "Kriging needs the outputs of the previous calls, which only a run on Kriging or a "
                "subset simulation without a ProbabilityBox keeps; give those of a journal to "
                "setTrainingSample"
            )
        if self._blank.union is not None and not self.record.scales:
            raise ValueError(
                "the previous result does not say how its members' margins were scaled; give the "
                "model's own outputs to setTrainingSample"
            )
        return calls

    def _check_points(self) -> Array:
        """A result that an earlier version made, or that no run made, may have other calls."""
        record = self.record
        if "check_points" in record.history:
            return record.history["check_points"]
        calls, graded = self._kept_calls(), record.parts[0].graded if record.parts else None
        if calls is None and graded is not None and not (record.on_kriging or record.inputs.cells):
            calls = graded.points, graded.factors[:, None]
        if calls is None or (self._blank.union is not None and calls[1].shape[1] == 1):
            return np.empty((0, 0))
        return spread_out(np.hstack(calls), len(record.inputs.variables))

    def check_model(self) -> list[Caveat]:
        """Calls the model again at a few earlier points, unless its formulas are known."""
        if self.record.subject["model"] and self._blank.subject["model"]:
            return []
        variables = self.record.inputs.variables
        points = self._check_points()
        more = self.record.history.get("sampled_calls", points[:0])
        x, before = np.split(np.vstack([points, more]), [len(variables)], axis=1)
        # Where it has lost its value, it has changed too.
        comparison = Comparison(lambda x: np.nan_to_num(self._model(x, True), nan=np.inf))
        with self._model.control.stoppable():
            if len(x):
                if (row := comparison.changed_at(x, before, [len(points), IF_NOISY])) is None:
                    return []
                where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(variables, x[row]))
                why = f"the model no longer gives the same value at {where}"
                return [Kind.PREVIOUS_LEFT_OUT(cause="contradicts the model", explanation=why)]
        return [Kind.PREVIOUS_UNCHECKED()]
