"""Tell whether an output is done already.

Each output carries a fingerprint of the inputs and settings that made it, so no state is kept
beside it, and an output that was replaced or moved is never mistaken for done.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import re
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import rasterio
from rasterio.errors import RasterioError

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.job import Job
from cmlptr_geo.jobs.outputs import Output
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.formats import ZARR
from cmlptr_geo.writers.target import (
    check_target,
    workspace_path,
)

FINGERPRINT_TAG = "cmlptr_job"
_FINGERPRINT_VERSION = 1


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
    check_target(output.path, output.writing, inputs, output.format)
    return output


def mark_report(path: Path, mark: str) -> None:
    with path.open("a", encoding="ascii") as page:
        page.write(f"\n<!-- {FINGERPRINT_TAG} {mark} -->\n")


def _stored_fingerprint(output: Output) -> str | None:
    with contextlib.suppress(OSError, ValueError, KeyError, RasterioError):
        if output.format is ZARR:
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
