"""ZIP files, and the plain tar files in which Landsat scenes come."""

from __future__ import annotations

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.limits import MAX_MEMBERS, check_members

_INDEX_BYTES_PER_MEMBER = 512


@dataclass(frozen=True)
class Member:
    size: int
    compressed: bool


def is_archive(name: str, start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") or name.lower().endswith((".zip", ".tar"))


def members(path: str) -> dict[str, Member]:
    """The regular files in an archive, by name."""
    state = Path(path).stat()
    return _index(path, state.st_size, state.st_mtime_ns)


@contextmanager
def open_member(path: str, name: str) -> Iterator[IO[bytes]]:
    if _is_tar(path):
        with tarfile.open(path, "r:") as bundle, bundle.extractfile(name) as stream:  # type: ignore[union-attr]
            yield stream
    else:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            yield stream


def virtual_path(path: str, name: str) -> str:
    """How GDAL spells a member."""
    return f"/vsi{'tar' if _is_tar(path) else 'zip'}/{{{path}}}/{name.removeprefix('./')}"


def _is_tar(path: str) -> bool:
    return path.lower().endswith(".tar")


@lru_cache(maxsize=16)
def _index(path: str, size: int, modified: int) -> dict[str, Member]:
    """`size` and `modified` keep a changed file out of the cache."""
    if _is_tar(path):
        with tarfile.open(path, "r:") as bundle:
            entries = list(islice(bundle, MAX_MEMBERS + 1))
        check_members(path, len(entries))
        return {entry.name: Member(entry.size, False) for entry in entries if entry.isfile()}
    with Path(path).open("rb") as stream:
        # ZipFile would hold the whole index in memory before it could be counted.
        end = zipfile._EndRecData(stream)  # type: ignore[attr-defined]
    if not end:
        raise CmlptrError(f"{path} is a truncated or damaged ZIP; download it again")
    count, index_bytes = end[4:6]
    check_members(path, max(count, index_bytes // _INDEX_BYTES_PER_MEMBER))
    with zipfile.ZipFile(path) as archive:
        check_members(path, len(archive.infolist()))
        return {
            entry.filename: Member(entry.file_size, entry.compress_type != zipfile.ZIP_STORED)
            for entry in archive.infolist()
            if not entry.is_dir()
        }
