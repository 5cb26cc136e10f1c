"""The sizes and times of input files, which show whether one was replaced during a run."""

from __future__ import annotations

import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cmlptr_geo.errors import CmlptrError

ZARR_METADATA = (".zgroup", ".zarray", "zarr.json")


class InputChanged(CmlptrError):
    """An input is no longer the file that the run began with."""


@dataclass(frozen=True)
class FileStamps:
    """Each file's bytes, and its time of modification in nanoseconds, as `host` saw them."""

    stamps: Mapping[Path, tuple[int, int]] = field(default_factory=dict)
    host: str = field(default_factory=platform.node)

    @classmethod
    def of(cls, paths: Iterable[Path]) -> FileStamps:
        """A Zarr store is known by its metadata. Other folders may hold outputs too."""
        files = (file for path in paths for file in (path, *map(path.joinpath, ZARR_METADATA)))
        return cls({file.absolute(): stamp for file in files if (stamp := _stamp(file))})

    def check(self) -> None:
        """Raise if a file has changed. One that is gone gives no other pixels, and so passes.

        Another host passes too, since it may have its own copy of the inputs.
        """
        if platform.node() != self.host:
            return
        for path, stamp in self.stamps.items():
            # A GIS notes its statistics there, while it shows the input.
            if not path.name.endswith(".aux.xml") and _stamp(path) not in (stamp, None):
                raise InputChanged(
                    f"the input {path} was changed or replaced after it was opened, so the result"
                    " could mix two images; start again from the inputs as they are now"
                )


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        if path.is_file():
            status = path.stat()
            return status.st_size, status.st_mtime_ns
    return None
