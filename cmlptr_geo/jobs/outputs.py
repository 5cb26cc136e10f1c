"""The files that a job writes: whether they may be written, and whether they are done already.

Each output carries a fingerprint of the inputs and settings that made it, so no state is kept
beside it, and an output that was replaced or moved is never mistaken for done.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

import rasterio
from rasterio.errors import RasterioError

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.target import (
    check_format,
    check_target,
    local_path,
    sidecars,
    workspace_path,
)

FINGERPRINT_TAG = "cmlptr_job"
_FINGERPRINT_VERSION = 1


@dataclass(frozen=True)
class Output:
    kind: Literal["output", "uncertainty", "report"]
    path: Path
    writing: WriteSettings

    @property
    def is_zarr(self) -> bool:
        return self.kind != "report" and self.path.suffix.lower() == ".zarr"

    def files(self) -> list[Path]:
        """The output and its sidecars."""
        return [self.path, *sidecars(self.path, self.writing)]

    def check_format(self) -> None:
        if self.kind != "report":
            check_format(self.path, self.writing, zarr=self.is_zarr)
        elif self.path.suffix.lower() not in (".html", ".htm"):
            raise CmlptrError(f"the report is a web page; end the name {self.path} in .html")


def outputs_of(job: Job) -> list[Output]:
    """In the order they are written."""
    plain = WriteSettings(overwrite=job.writing.overwrite, resume=job.writing.resume)
    outputs = [Output("output", local_path(job.output), job.writing)]
    if job.uncertainty:
        outputs.append(Output("uncertainty", local_path(job.uncertainty), plain))
    if job.report:
        outputs.append(Output("report", local_path(job.report), plain))
    for output in outputs:
        if not output.path.name:
            raise CmlptrError(f"{output.path} is a folder; give the {output.kind} a file name")
    return outputs


def refuse_collisions(outputs: Mapping[str, Output], inputs: Iterable[Path] = ()) -> None:
    """No output may be, or lie in, another or an input. The keys name the outputs in messages."""
    owners: dict[Path, str] = {}
    for label, output in outputs.items():
        for path in map(_real, [*output.files(), workspace_path(output.path)]):
            if owners.setdefault(path, label) != label:
                raise CmlptrError(f"{owners[path]} and {label} both write {path}; rename one")
    for path, label in owners.items():
        if outer := next((owners[folder] for folder in path.parents if folder in owners), None):
            raise CmlptrError(f"{label} would lie inside {outer}; choose another place than {path}")
    for path in map(_real, inputs):
        if path in owners:
            raise CmlptrError(f"{owners[path]} would replace the input {path}; choose another name")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Unlike `resolve`, it bears a loop of links.


def fingerprint(output: Output, job: Job, inputs_token: str) -> str:
    writing = asdict(replace(output.writing, overwrite=False, resume=False))
    # Settings at their default are left out, so that a new setting does not outdate old outputs.
    chosen = {
        name: value
        for settings, defaults in [(asdict(job.fusing), type(job.fusing)), (writing, WriteSettings)]
        for name, value in settings.items()
        if value != getattr(defaults, name) and name != "srf"  # The token covers the curves.
    }
    text = json.dumps([output.kind, inputs_token, chosen], sort_keys=True)
    return f"{_FINGERPRINT_VERSION}:{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def still_to_write(output: Output, expected: str, inputs: Sequence[Path]) -> Output | None:
    """The output as it is to be written, or None if a resumed run has finished it already."""
    own = output.writing.resume and output.path.exists() and _stored_fingerprint(output) == expected
    if own:
        if all(map(Path.exists, output.files())) and not workspace_path(output.path).exists():
            return None
        output = replace(output, writing=replace(output.writing, overwrite=True))
    if output.writing.resume and not output.writing.overwrite and output.path.exists():
        check_target(output.path, replace(output.writing, overwrite=True), inputs)
        raise CmlptrError(
            f"{output.path} exists, but was made from other inputs or settings;"
            " pass --overwrite to replace it"
        )
    check_target(output.path, output.writing, inputs, zarr=output.is_zarr)
    return output


def mark_report(path: Path, mark: str) -> None:
    with path.open("a", encoding="ascii") as page:
        page.write(f"\n<!-- {FINGERPRINT_TAG} {mark} -->\n")


def _stored_fingerprint(output: Output) -> str | None:
    with contextlib.suppress(OSError, ValueError, KeyError, RasterioError):
        if output.is_zarr:
            import zarr

            return str(zarr.open_group(output.path, mode="r").attrs[FINGERPRINT_TAG])
        if not output.path.is_file():
            return None
        if output.kind == "report":
            found = re.search(
                rf"<!-- {FINGERPRINT_TAG} (\S+) -->\s*\Z", output.path.read_text("utf-8")
            )
            return found[1] if found else None
        with warnings.catch_warnings(action="ignore"), rasterio.open(output.path) as file:
            return None if _is_cut_short(file, output.path) else file.tags()[FINGERPRINT_TAG]
    return None


def _is_cut_short(file: rasterio.DatasetReader, path: Path) -> bool:
    """A copy that broke off keeps its tags, but loses blocks. Each tile ends with the last band."""
    size = path.stat().st_size

    def end(row: int, column: int) -> int:
        items = (f"BLOCK_{name}_{column}_{row}" for name in ("OFFSET", "SIZE"))
        return sum(int(file.get_tag_item(item, "TIFF", file.count) or 0) for item in items)

    return any(end(*block) > size for block, _ in file.block_windows(file.count))
