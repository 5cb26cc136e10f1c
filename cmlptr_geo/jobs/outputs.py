"""The files that a job writes, and that none of them is in another's way."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.target import local_path, workspace_path
from cmlptr_geo.writers.formats import GEOTIFF, Format, check_format, format_of
from cmlptr_geo.writers.metadata.sidecars import sidecars


@dataclass(frozen=True)
class Output:
    kind: Literal["output", "uncertainty", "report"]
    path: Path
    writing: WriteSettings

    @property
    def format(self) -> Format:
        """A report is one plain file, as a GeoTIFF is."""
        return GEOTIFF if self.kind == "report" else format_of(self.path)

    def files(self) -> list[Path]:
        """The output and its sidecars."""
        return [self.path, *sidecars(self.path, self.writing, self.format)]

    def check_format(self) -> None:
        if self.kind != "report":
            check_format(self.path, self.writing, self.format)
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
