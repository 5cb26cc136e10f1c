"""One pair to fuse: its inputs and settings, and the files that it writes."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from cmlptr_geo.align.aoi import aoi_file
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import CatalogSettings, FuseSettings, ReadSettings, WriteSettings
from cmlptr_geo.writers.commit.target import local_path, workspace_path
from cmlptr_geo.writers.formats import GEOTIFF, Format, check_format, format_of
from cmlptr_geo.writers.metadata.sidecars import sidecars

current_scene: ContextVar[str | None] = ContextVar("current_scene", default=None)
"""The name of the job that this thread of a batch is working on, for messages."""

warnings_by_scene: defaultdict[str | None, list[str]] = defaultdict(list)
"""Each warning that the running command has given, for the report of its scene."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """Inputs are text, since a Path would spoil a URL. With a catalogue, `msi` is empty."""

    hsi: str
    msi: tuple[str, ...]
    output: Path
    uncertainty: Path | None = None
    report: Path | None = None
    hsi_reading: ReadSettings = field(default_factory=ReadSettings)
    msi_reading: ReadSettings = field(default_factory=ReadSettings)
    searching: CatalogSettings = field(default_factory=CatalogSettings)
    fusing: FuseSettings = field(default_factory=FuseSettings)
    writing: WriteSettings = field(default_factory=WriteSettings)

    def __post_init__(self) -> None:
        self.searching.check_against(bool(self.msi))

    def named_inputs(self) -> list[Path]:
        """Everything that the job names and that may be a file to read, tables and masks too."""
        names: list[object] = [self.hsi, *self.msi, self.fusing.srf, aoi_file(self.fusing.aoi)]
        for reading in (self.hsi_reading, self.msi_reading):
            names += [reading.wavelengths, reading.mask]
        return [Path(name) for name in names if isinstance(name, str | Path)]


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
    return Path(os.path.realpath(path))  # `resolve` would raise on a loop of links.
