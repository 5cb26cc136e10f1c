"""The output's place: what may be replaced there, and replacing it only with something whole."""

from __future__ import annotations

import errno
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cmlptr_geo.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.options import checked_options

_GDAL_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
# These are named by the stem alone: scene.hdr may as well be the header of scene.bsq.
_OWN_MARKS = {".hdr": rb"(?im)^\s*file type\s*=\s*TIFF", ".json": rb'"cmlptr:format"'}
# A TIFF under one of these names would mislead whoever opens it.
_OTHER_FORMATS = (
    r"\.(zarr|nc4?|h5|he5|hdf5?|hdr|bsq|bil|bip|envi|img|dat|jp2|jpe?g|png|vrt|gpkg|mat|np[yz]"
    r"|zip|html?|json|csv)"
)
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def local_path(path: str | Path) -> Path:
    """The absolute form of an output's path, with links left as they are."""
    if re.match(r"/vsi\w+/|[A-Za-z][\w+]+:/", str(path)):
        raise CmlptrError(
            f"cannot write to {without_credentials(str(path))}; "
            "write to a local path, then upload the result"
        )
    return Path(path).expanduser().absolute()


def header_path(path: Path) -> Path:
    return path.with_suffix(".hdr")


def stac_path(path: Path) -> Path:
    return path.with_suffix(".stac.json")


def sidecars(path: Path, settings: WriteSettings) -> list[Path]:
    """The files that `settings` ask for beside a GeoTIFF."""
    wanted = ((header_path(path), settings.envi_header), (stac_path(path), settings.stac))
    return [sidecar for sidecar, asked in wanted if asked]


def workspace_path(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def check_target(
    path: str | Path,
    settings: WriteSettings,
    inputs: Iterable[str | Path] = (),
    *,
    zarr: bool | None = None,
) -> None:
    """Refuse an output that cannot or must not be written. By default `.zarr` means Zarr."""
    path, sources = local_path(path), [Path(source) for source in inputs]
    with disk_errors(path):
        _check_folder(path)
        _check_spares_inputs(path, sources)
        if path.suffix.lower() == ".zarr" if zarr is None else zarr:
            _check_zarr(path, settings)
        else:
            _check_geotiff(path, settings, sources)
        _check_free(path, settings)


def check_format(path: Path, settings: WriteSettings, *, zarr: bool) -> None:
    """Refuse a name or settings that do not suit the format. The disk is not asked."""
    if zarr:
        _check_zarr_settings(path, settings)
    elif re.fullmatch(_OTHER_FORMATS, path.suffix.lower()):
        raise CmlptrError(
            f"{path} would be a GeoTIFF, whatever its name; end it in .tif, or choose Zarr"
            " (a name in .zarr, or to_zarr in Python)"
        )


def _check_folder(path: Path) -> None:
    if not path.parent.is_dir():
        raise CmlptrError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    # Only trying tells: permission bits say nothing of read-only mounts or long names.
    probe = path.with_name(f"{path.name}.{uuid.uuid4().hex[:7]}")
    probe.touch(exist_ok=False)
    probe.unlink()


def _check_free(path: Path, settings: WriteSettings) -> None:
    if os.path.lexists(path) and not settings.overwrite:
        raise CmlptrError(f"{path} exists; pass --overwrite to replace it")


def _check_spares_inputs(path: Path, inputs: list[Path]) -> None:
    for source in inputs:
        in_store = _is_store(source) and path.resolve().is_relative_to(source.resolve())
        if in_store or _holds(path, source) or _holds(workspace_path(path), source):
            raise CmlptrError(
                f"writing {path} would change the input {source}; choose another name"
            )


def _holds(path: Path, source: Path) -> bool:
    """Whether `path` is `source`, under any name, or a folder with it inside."""
    if not (path.exists() and source.exists()):
        return False
    return path.samefile(source) or source.resolve().is_relative_to(path.resolve())


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def _check_zarr_settings(path: Path, settings: WriteSettings) -> None:
    for name in ("co", "overviews", "cog", "envi_header", "stac"):
        if getattr(settings, name):
            flag = name.replace("_", "-")
            raise CmlptrError(f"--{flag} is for GeoTIFF, but {path} is a Zarr store; leave it out")


def _check_zarr(path: Path, settings: WriteSettings) -> None:
    _check_zarr_settings(path, settings)
    if path.exists() and not _is_store(path) and (not path.is_dir() or any(path.iterdir())):
        raise CmlptrError(f"{path} exists and is not a Zarr store; choose another name")


def _check_geotiff(path: Path, settings: WriteSettings, inputs: list[Path]) -> None:
    checked_options(settings)
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "not an ordinary file"
        raise CmlptrError(f"{path} is {kind}; give the output a file name, such as fused.tif")
    for sidecar in sidecars(path, settings):
        if sidecar == path or (sidecar.exists() and not _describes_output(sidecar, inputs)):
            raise CmlptrError(
                f"cannot write {sidecar}, which belongs to an input or another image; "
                "choose another name for the output"
            )
        _check_free(sidecar, settings)


def _describes_output(sidecar: Path, inputs: Iterable[Path]) -> bool:
    """Whether a file with a sidecar's name is the output's own, and so goes when that goes."""
    if not sidecar.is_file():
        return False
    if any(_holds(sidecar, own) for source in inputs for own in (source, header_path(source))):
        return False
    if sidecar.suffix not in _OWN_MARKS:
        return True
    with sidecar.open("rb") as file:
        return bool(re.search(_OWN_MARKS[sidecar.suffix], file.read(1 << 20)))


def publish_file(whole: Path, path: Path, new: Iterable[Path], inputs: Sequence[Path]) -> None:
    """Move a finished file to `path`, and its `new` sidecars next to it."""
    _flush(whole)
    old = [path.with_name(path.name + suffix) for suffix in (*_GDAL_SIDECARS, ".hdr")]
    # These go first: a crash in between must not leave new pixels under an old description.
    for sidecar in (*old, header_path(path), stac_path(path)):
        if sidecar != path and _describes_output(sidecar, inputs):
            sidecar.unlink()
    whole.replace(path)
    for sidecar in new:
        sidecar.replace(path.with_name(sidecar.name))


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and give it that name if the block succeeds."""
    path = local_path(path)
    temporary = path.with_name(f".{path.stem[:50]}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        with disk_errors(path):
            yield temporary
            _flush(temporary)
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def disk_errors(path: Path, *, resumable: bool = False) -> Iterator[None]:
    """Turn the system's refusals to write `path` into one line."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_SPACE:
            remedy = "make room on the disk" + (", then pass --resume" if resumable else "")
        else:
            remedy = "choose a place that you can write to"
        raise CmlptrError(f"cannot write {path}: {error.strerror or error}; {remedy}") from error
