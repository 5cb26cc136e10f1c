"""The output's place: what may be replaced there, and replacing it only with something whole."""

from __future__ import annotations

import errno
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.core.stamps import ZARR_METADATA
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.formats import ZARR, Format, check_settings, format_of
from cmlptr_geo.writers.metadata.sidecars import (
    contains,
    own_sidecars,
    parts_of,
    sidecars,
    with_sidecars,
)

_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "make room on the disk"),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EROFS), "choose a place that you can write to"
    ),
    errno.ENAMETOOLONG: "choose a shorter name",
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "raise the limit with 'ulimit -n'"),
}


def local_path(path: str | Path) -> Path:
    """The absolute form of an output's path, with links left as they are."""
    if re.match(r"/vsi\w+/|[A-Za-z][\w+]+:/", str(path)):
        raise CmlptrError(
            f"cannot write to {without_credentials(str(path))}; "
            "write to a local path, then upload the result"
        )
    return Path(path).expanduser().absolute()


def workspace_path(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def check_target(
    path: str | Path,
    settings: WriteSettings,
    inputs: Iterable[str | Path] = (),
    kind: Format | None = None,
) -> None:
    """Refuse an output that cannot or must not be written. By default the name gives its kind."""
    path, sources = local_path(path), [Path(source) for source in inputs]
    kind = kind or format_of(path)
    with disk_errors(path):
        _check_folder(path)
        _check_spares_inputs(path, sources)
        check_settings(path, settings, kind)
        if kind is ZARR:
            _check_store(path)
        else:
            _check_file(path, sidecars(path, settings, kind), settings, sources)
        _check_free(path, settings)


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
    if path.is_file():
        try:
            path.replace(path)  # changes nothing, but Windows refuses it for an open file
        except PermissionError:
            raise CmlptrError(
                f"{path} cannot be replaced; close it in other programs, or choose another name"
            ) from None


def _check_spares_inputs(path: Path, inputs: list[Path]) -> None:
    for source in inputs:
        in_store = _is_store(source) and path.resolve().is_relative_to(source.resolve())
        if in_store or contains(path, source) or contains(workspace_path(path), source):
            raise CmlptrError(
                f"writing {path} would change the input {source}; choose another name"
            )


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ZARR_METADATA)


def _check_store(path: Path) -> None:
    if path.exists() and not _is_store(path) and (not path.is_dir() or any(path.iterdir())):
        raise CmlptrError(f"{path} exists and is not a Zarr store; choose another name")


def _check_file(
    path: Path, beside: list[Path], settings: WriteSettings, inputs: list[Path]
) -> None:
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "not an ordinary file"
        raise CmlptrError(f"{path} is {kind}; give the output a file name, such as fused.tif")
    for sidecar in beside:
        if sidecar == path or (sidecar.exists() and sidecar not in own_sidecars(path, inputs)):
            raise CmlptrError(
                f"cannot write {sidecar}, which belongs to an input or another image; "
                "choose another name for the output"
            )
        _check_free(sidecar, settings)


def publish(
    whole: Path,
    path: Path,
    texts: Mapping[Path, str],
    inputs: Sequence[Path],
    parts: Mapping[str, Path],
) -> None:
    """Move a finished output to `path`, with the `parts` that it names and sidecars of `texts`.

    The parts' names follow from their content, so the old output is whole until the new one is.
    """
    if whole.is_dir():
        _replace_folder(whole, path)
        return
    for sidecar, text in texts.items():
        whole.with_name(sidecar.name).write_text(text, "utf-8")
    for file in (whole, *parts.values()):
        _flush(file)
    old, old_parts = own_sidecars(path, inputs), with_sidecars(parts_of(path))
    for name, part in parts.items():
        part.replace(path.with_name(name))
    # These go first: a crash in between must not leave new pixels under an old description.
    for sidecar in set(old).difference(old_parts):
        sidecar.unlink()
    whole.replace(path)
    for sidecar in texts:
        whole.with_name(sidecar.name).replace(sidecar)
    for part in set(old).intersection(old_parts):
        if part.name not in parts:
            part.unlink()


def _replace_folder(whole: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so the old one steps aside for an instant."""
    old = whole.with_name(f"old-{uuid.uuid4().hex[:8]}")
    try:
        if os.path.lexists(path):
            path.rename(old)
        whole.rename(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)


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
def disk_errors(path: Path) -> Iterator[None]:
    """Turn the system's refusals to write `path` into one line, with a remedy if one is known."""
    try:
        yield
    except OSError as error:
        message = f"cannot write {path}: {error.strerror or error}"
        if error.errno in _REMEDIES:
            message += f"; {_REMEDIES[error.errno]}"
        raise CmlptrError(message) from error
