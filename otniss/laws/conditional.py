"""A law whose parameters are a function of earlier inputs, as a wave period's are of the height."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from .._openturns import class_name, log_pdf_of, parametrisation
from .._typing import Array
from ..univariate.base import Family
from ..univariate.foreign import Untabulated
from ..univariate.forms import ALIASES, FAMILIES, family_of, native_law


@dataclass(frozen=True, eq=False)
class Conditioned:
    """One input. `link` maps the earlier inputs to the parameters of `template`."""

    template: ot.Distribution
    link: ot.Function

    def _form(self, given: Array) -> tuple[Family | None, list[Any]]:
        values = np.array(self.link(ot.Sample(given)))
        native = native_law(self.template)
        if (name := class_name(native)) not in (*FAMILIES, *ALIASES):
            return None, values.tolist()
        if native is not self.template:
            convert = getattr(ot, parametrisation(self.template))()
            values = np.array([convert(row) for row in values.tolist()])
        family, to_native = family_of(name)
        # The formulas check nothing, so OpenTURNS tries the extreme rows.
        for row in {*values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()}:
            getattr(ot, name)(*values[row].tolist())
        return family, list(to_native(*values.T))

    def _laws(self, rows: list[Any]) -> Any:
        for row in rows:
            law = ot.Distribution(self.template)
            law.setParameter(row)
            yield law

    def log_pdf(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then this one."""
        (family, values), x = self._form(points[:, :-1]), points[:, -1]
        if family is None:
            return np.concatenate(
                [log_pdf_of(*pair) for pair in zip(self._laws(values), x[:, None])]
            )
        with np.errstate(all="ignore"):
            return family.log_pdf(x, *values)

    def from_score(self, points: Array) -> Array:
        """Each row holds the earlier inputs, and then the score of this one."""
        (family, values), z = self._form(points[:, :-1]), points[:, -1]
        with np.errstate(all="ignore"):
            if family is not None:
                return family.from_score(z, *values)
            return np.concatenate(
                [
                    Untabulated(law).from_score(score)
                    for law, score in zip(self._laws(values), z[:, None])
                ]
            )

    def fingerprint(self, given: Array) -> tuple:
        return class_name(self.template), *np.ravel(self.link(ot.Sample(given))).tolist()
