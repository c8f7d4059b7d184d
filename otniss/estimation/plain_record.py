"""A record's fields as files and pickles hold them, and those of earlier versions as today's.

The stored names are promises, so the fields may change without them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._caveats import Caveat, Kind
from ..kriging.kernels import GivenKernel

#: Under the key "facts": each stored name, with its field.
_FACTS = {
    **{name: name for name in ("output", "comparison", "union", "scales", "size", "stationed")},
    **{name: name for name in ("earlier_calls", "undefined_calls", "formulas", "versions")},
    **{name: name for name in ("refinement", "pins", "searched", "notes", "on_kriging")},
    "within": "within",
    "member": "is_member",
    "design": "given_design",
    "kriging": "metamodel",
    "processes": "validations",
    "scouting": "scouting",
    "doubts": "threshold_doubts",
}
_EDGES = ("lower", "upper")
#: Until format 3 a warning was only a text. These words tell the kinds that still matter.
_OLD_WORDS = {
    "has not converged": Kind.STOPPED,
    "no failure was seen": Kind.NO_FAILURE,
    "no failure of this member": Kind.NO_MEMBER_FAILURE,
    "a level grew": Kind.FEW_CHAINS,
    "can only be evaluated out to": Kind.CUT_TAIL,
}


def to_plain(fields: dict[str, Any]) -> dict[str, Any]:
    plain = dict(fields)
    plain["facts"] = {
        **{name: plain.pop(field) for name, field in _FACTS.items()},
        "orientation": [plain.pop("sign"), plain.pop("threshold")],
        "aimed": {side: {"theta": theta} for side, theta in plain.pop("aimed").items()},
    }
    plain["warnings"] = [[kind.name, text, side] for kind, text, side in plain.pop("caveats")]
    if edges := plain.pop("edges"):
        plain["members"] = tuple(edges[side] for side in _EDGES)
    return plain


def _caveat(stored: str | list) -> Caveat:
    if isinstance(stored, str):
        kinds = (kind for words, kind in _OLD_WORDS.items() if words in stored)
        return Caveat(next(kinds, Kind.OTHER), stored)
    kind, text, side = stored
    return Caveat(Kind[kind], str(text), side)


def _kernels(surrogate: Any) -> Any:
    """Until format 4 a pickle held its whole surrogate, of which only the kernels are needed."""
    if isinstance(surrogate, list):
        return [_kernels(own) for own in surrogate]
    if isinstance(members := getattr(surrogate, "members", None), dict):
        return _kernels(list(members.values()))
    if (process := getattr(surrogate, "process", None)) is not None:
        return GivenKernel(process.covariance, process.basis)
    return surrogate


def from_plain(plain: dict[str, Any]) -> dict[str, Any]:
    """Its members must be records already."""
    fields = dict(plain)
    facts = fields.pop("facts")
    fields.update({field: facts[name] for name, field in _FACTS.items() if name in facts})
    if facts.get("scouting"):
        fields["scouting"] = {"unanswered": 0, **facts["scouting"]}
    fields["surrogate"] = _kernels(fields.get("surrogate"))
    fields["given_design"] = bool(facts.get("design"))
    fields["on_kriging"] = bool(facts.get("on_kriging")) or "training" in fields["history"]
    fields["sign"], fields["threshold"] = facts.get("orientation", (1.0, 0.0))
    fields["aimed"] = {side: aim["theta"] for side, aim in facts.get("aimed", {}).items()}
    fields["caveats"] = [_caveat(stored) for stored in fields.pop("warnings")]
    members = fields.pop("members", ())
    if "undefined_calls" not in facts:  # Until format 3, they repeated the whole run's warnings.
        inherited = {caveat.text for caveat in fields["caveats"]}
        members = [
            replace(m, caveats=[c for c in m.caveats if not _repeats(c.text, inherited)])
            for m in members
        ]
    if fields["kind"] == "ProbabilityBoxResult":
        return {**fields, "edges": {side: members[i] for i, side in enumerate(_EDGES)}}
    return {**fields, "members": tuple(members)}


def _repeats(text: str, inherited: set[str]) -> bool:
    return text.replace("for the whole event, ", "") in inherited
