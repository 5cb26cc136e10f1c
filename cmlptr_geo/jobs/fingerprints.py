"""What made an output, as a short text in its tags.

So no state is kept beside an output, and one that was replaced is never mistaken for done. The
text, `2:RELEASE:SETTINGS:FILES`, rests only on what the user gave and on the file system, so that
later releases can read it:

- SETTINGS is a digest of the output's kind, the inputs' names, and each setting that is not at its
  default, under its name in a job file.
- FILES has, for each file that was read, a digest of its path and one of its size and time.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from cmlptr_geo._version import __version__
from cmlptr_geo.jobs.job import Job, Output
from cmlptr_geo.settings import Settings
from cmlptr_geo.writers.metadata.stored import finished_tags

FINGERPRINT_TAG = "cmlptr_job"


@dataclass(frozen=True)
class Fingerprint:
    release: str
    settings: str
    files: dict[str, str]

    @classmethod
    def of(cls, output: Output, job: Job, inputs: Iterable[Path]) -> Fingerprint:
        names = {"hsi": _located(job.hsi), "msi": _located(job.msi)}
        chosen = chosen_settings(replace(job, writing=output.writing))
        paths = (os.path.realpath(path) for path in inputs)
        files = {_digest(path, 8): _digest(stamp(Path(path)), 8) for path in paths}
        return cls(__version__, _digest([output.kind, names, _located(chosen)], 24), files)

    @classmethod
    def parse(cls, text: str) -> Fingerprint | None:
        found = re.fullmatch(r"2:([^:]+):(\w+):(\w*)", text)
        if found is None:
            return None
        return cls(found[1], found[2], dict(re.findall(r"(\w{8})(\w{8})", found[3])))

    def __str__(self) -> str:
        files = "".join(path + state for path, state in sorted(self.files.items()))
        return f"2:{self.release}:{self.settings}:{files}"

    def matches(self, other: Fingerprint) -> bool:
        """Another release may read more or fewer of a product's files; those in both decide."""
        if self.release == other.release:
            return self == other
        shared = self.files.keys() & other.files.keys()
        unchanged = all(self.files[path] == other.files[path] for path in shared)
        return unchanged and self.settings == other.settings


def chosen_settings(job: Job) -> dict[str, Any]:
    """The settings that affect the result and are not at their default."""
    chosen = {}
    for part, group in vars(job).items():
        prefix = part.removesuffix("reading") if part.endswith("_reading") else ""
        for field in fields(group) if isinstance(group, Settings) else ():
            value = getattr(group, field.name)
            if value != field.default and field.name not in ("overwrite", "resume"):
                chosen[prefix + field.name] = value
    return chosen


def stamp(path: Path) -> tuple[int, int]:
    """The size and the time of modification of a file, or of all that a store holds."""
    stats = [file.stat() for file in (path, *path.rglob("*")) if file.is_file()]
    return sum(stat.st_size for stat in stats), max((s.st_mtime_ns for s in stats), default=0)


def stored_mark(output: Output) -> str:
    """The fingerprint in a finished output, of any version; empty if there is none."""
    if output.kind != "report":
        return finished_tags(output.path).get(FINGERPRINT_TAG, "")
    with suppress(OSError, ValueError):
        page = output.path.read_text("utf-8") if output.path.is_file() else ""
        if found := re.search(rf"<!-- {FINGERPRINT_TAG} (\S+) -->\s*\Z", page):
            return found[1]
    return ""


def mark_report(path: Path, mark: str) -> None:
    with path.open("a", encoding="ascii") as page:
        page.write(f"\n<!-- {FINGERPRINT_TAG} {mark} -->\n")


def _located(value: Any) -> Any:
    """Plain values, with the name of a file as its real path, however it was spelt."""
    if isinstance(value, dict):
        return {key: _located(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_located(item) for item in value]
    if isinstance(value, Path) or (isinstance(value, str) and _is_path(value)):
        return os.path.realpath(os.path.expanduser(value))  # noqa: PTH111 (Path raises for an unknown user)
    return value


def _is_path(text: str) -> bool:
    """A bare word, such as a sensor's name, is no path even beside a folder of that name."""
    has_no_scheme = not re.match(r"[A-Za-z][\w+]+:|/vsi|[{\[]", text)
    return has_no_scheme and bool(re.search(r"[/\\]|\.[A-Za-z]\w*$", text) or os.path.isfile(text))  # noqa: PTH113


def _digest(value: Any, length: int) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:length]
