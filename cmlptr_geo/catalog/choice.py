"""The items that were chosen and why, as an output's tag stores it and a dry run prints it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

CHOICE_TAG = "cmlptr_catalog"
_VERSION = 1


@dataclass(frozen=True)
class Verdict:
    """One day's items. The figures are those of `agreement.Score`.

    A composite's `day` is FIRST/LAST. `collections` has each item's, and `collection` the first's.
    """

    day: str
    collection: str
    items: tuple[str, ...]
    taken: bool
    reason: str
    clear: float | None = None
    agreement: float | None = None
    gain: float | None = None
    collections: Sequence[str] = ()


@dataclass(frozen=True)
class Choice:
    """`request` is a digest of what was asked: a stored choice answers only the same question."""

    catalog: str
    request: str
    verdicts: tuple[Verdict, ...]

    @property
    def taken(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.taken]

    def as_tag(self) -> str:
        dates = [asdict(verdict) for verdict in self.taken]
        stored = {"catalog": self.catalog, "request": self.request, "dates": dates}
        return json.dumps({"version": _VERSION, **stored})

    @classmethod
    def from_tag(cls, text: str | None) -> Choice | None:
        """None for a tag that is missing, damaged or of another version."""
        try:
            stored = json.loads(text or "")
            dates = (Verdict(**{**date, "items": tuple(date["items"])}) for date in stored["dates"])
            choice = cls(stored["catalog"], stored["request"], tuple(dates))
            return choice if stored["version"] == _VERSION and choice.taken else None
        except (ValueError, KeyError, TypeError):
            return None

    def table(self) -> str:
        width = max(len(verdict.day) for verdict in self.verdicts)
        lines = [f"{'Day':{width}}  Clear  Agrees     Adds  Choice"]
        for verdict in self.verdicts:
            figures = ""
            if verdict.gain is not None:
                figures = f"{verdict.clear:5.0%} {verdict.agreement:7.0%} {verdict.gain:5.1f} dB"
            lines.append(f"{verdict.day:{width}}  {figures:22}  {verdict.reason}")
            lines += [f"{'':{width + 28}}{name}" for name in verdict.items if verdict.taken]
        return "\n".join(lines)
