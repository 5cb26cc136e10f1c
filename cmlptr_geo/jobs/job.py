"""One pair to fuse: its inputs, outputs and settings."""

from __future__ import annotations

from collections import defaultdict
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from cmlptr_geo.align.aoi import aoi_file
from cmlptr_geo.settings import FuseSettings, ReadSettings, WriteSettings
from cmlptr_geo.settings.searching import CatalogSettings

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
