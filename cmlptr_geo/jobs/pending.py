"""Which outputs of a job are still to be written, and whether they may be."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cmlptr_geo._version import __version__
from cmlptr_geo.align import Pair
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs import first_release
from cmlptr_geo.jobs.fingerprints import Fingerprint, stored_mark
from cmlptr_geo.jobs.job import Job, Output, outputs_of, refuse_collisions
from cmlptr_geo.writers import check_target
from cmlptr_geo.writers.commit.journal import (
    MethodChanged,
    check_method,
    same_method,
    unfinished_run,
)

_log = logging.getLogger(__name__)


def pending_outputs(
    job: Job, inputs: Sequence[Path], pair: Pair | None = None, *, afresh: bool = False
) -> list[Output]:
    """The outputs that are not done yet, as they are to be written. Raises if one cannot be.

    `inputs` are the files that the job reads. Outputs of 0.1.0 are recognised only with the `pair`.
    With `afresh`, the tiles of an unfinished run of another method are dropped, not refused.
    """
    asked = outputs_of(job)
    refuse_collisions({f"the {output.kind}": output for output in asked})
    left, older = [], {}
    for output in asked:
        release = _made_by(output, job, inputs, pair)
        if release and not same_method(release, __version__):
            if not output.writing.overwrite and _is_finished(output):
                older[output.path] = release
                continue
        elif release:
            if _is_finished(output):
                _log.info("%s is done already", output.path)
                continue
            output = _with(output, overwrite=True)
        left.append(_writable(output, inputs, release, afresh))
    for path, release in older.items():
        if left:
            raise CmlptrError(
                f"{path} was made by version {release}, and the method has changed, so a new"
                f" {left[0].path.name} would not go with it; pass --overwrite to make both anew"
            )
        _log.warning("%s is done already: %s", path, _improvable(release))
    return left


def method_note(job: Job) -> tuple[str, ...]:
    """A note for a job that is done, if an earlier method did it."""
    stored = Fingerprint.parse(stored_mark(outputs_of(job)[0]))
    release = stored.release if stored else first_release.RELEASE
    return () if same_method(release, __version__) else (_improvable(release),)


def _improvable(release: str) -> str:
    return f"made by version {release}; --overwrite would improve it"


def _made_by(output: Output, job: Job, inputs: Sequence[Path], pair: Pair | None) -> str | None:
    """The release that made the output from this very job, if a resumed run finds that any did."""
    mark = stored_mark(output) if output.writing.resume else ""
    if stored := Fingerprint.parse(mark):
        return stored.release if stored.matches(Fingerprint.of(output, job, inputs)) else None
    if pair and mark.startswith("1:") and first_release.made(output, job, inputs, pair):
        return first_release.RELEASE
    return None


def _is_finished(output: Output) -> bool:
    return all(map(Path.exists, output.files())) and unfinished_run(output.path) is None


def _writable(output: Output, inputs: Sequence[Path], release: str | None, afresh: bool) -> Output:
    # The faults that --overwrite would not mend come first.
    check_target(output.path, _with(output, overwrite=True).writing, inputs, output.format)
    output.check_format()
    if output.writing.resume:
        try:
            check_method(output.path, __version__)
        except MethodChanged:
            if not afresh:
                raise
            output = _with(output, resume=False)
    if output.writing.resume and not output.writing.overwrite and output.path.exists():
        origin = f"by version {release}, without all that is asked for now" if release else None
        raise CmlptrError(
            f"{output.path} exists, but was made {origin or 'from other inputs or settings'};"
            " pass --overwrite to replace it"
        )
    check_target(output.path, output.writing, inputs, output.format)
    return output


def _with(output: Output, **flags: bool) -> Output:
    return replace(output, writing=replace(output.writing, **flags))  # type: ignore[arg-type]
