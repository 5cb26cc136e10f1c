"""One handle on a file, wherever it lies: on disk, in an archive, or behind a URL."""

from __future__ import annotations

import glob
import hashlib
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar
from urllib.parse import urlsplit
from urllib.request import url2pathname

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage import remote
from cmlptr_geo.readers.storage.archives import members, open_member, virtual_path
from cmlptr_geo.readers.storage.limits import MAX_MEMBERS, check_members
from cmlptr_geo.readers.storage.scratch import unpacked

# A URL, one of GDAL's virtual file systems, or a driver's own syntax such as NETCDF:file:name.
_FOR_GDAL = re.compile(r"[a-zA-Z][\w+]+://|/vsi\w+[/?]|[A-Z][A-Z0-9_]{2,}:")
_VARIABLE = re.compile(r'NETCDF:"?(?P<file>[^"]+)"?:/*(?P<name>[^:]+)')
_PRODUCT_DEPTH = 6  # a SAFE's bands lie five folders down
ZARR_MARKS = ("zarr.json", ".zgroup")
T = TypeVar("T")
_listings: ContextVar[dict[str, Any] | None] = ContextVar("folder_listings", default=None)


@dataclass(frozen=True)
class File:
    """`path` is absolute. `member` is a name in that archive, and `part` a variable in the file.

    A catalogue's asset has `drivers`, the only formats that GDAL may try, and perhaps `sign`, which
    signs its URL at each use. Other URLs go to GDAL as they are, as it may need their sidecars.
    """

    path: str
    member: str | None = None
    part: str | None = None
    sign: remote.Signer | None = field(default=None, compare=False, repr=False)
    drivers: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> File:
        """The file that a user means by a path, a URL or `FILE#part`."""
        text = os.fspath(location)
        if text.startswith("file://"):
            text = url2pathname(urlsplit(text).path)
        # As QGIS names a layer. GDAL would give it without its wavelengths, or upside down.
        if (layer := _VARIABLE.fullmatch(text)) and Path(layer["file"]).is_file():
            text = f"{layer['file']}#{layer['name']}"
        if _FOR_GDAL.match(text) and not os.path.lexists(text):
            store, mark, part = text.partition(".zarr#")
            return cls(f"{store}.zarr", part=part) if mark else cls(text)
        path = os.path.abspath(Path(text).expanduser())  # noqa: PTH100  (links keep their names)
        whole, _, part = path.rpartition("#")
        if not Path(path).exists():
            if not (whole and Path(whole).exists()):
                raise CmlptrError(f"{without_credentials(text)} does not exist; check the path")
            return cls(whole, part=part)
        return cls(path)

    def __str__(self) -> str:
        return without_credentials(self.path) + (f"/{self.member}" if self.member else "")

    @property
    def is_local(self) -> bool:
        return not _FOR_GDAL.match(self.path)

    @property
    def is_folder(self) -> bool:
        return self.is_local and not self.member and Path(self.path).is_dir()

    @property
    def is_store(self) -> bool:
        """Whether this is a Zarr store or, in a ZIP, the metadata of a store's root."""
        if not self.is_local:
            return self.suffix == ".zarr"
        if self.member:
            return self.name in ZARR_MARKS
        return self.is_folder and any(Path(self.path, mark).exists() for mark in ZARR_MARKS)

    @property
    def folder(self) -> str:
        return str(self).replace("\\", "/").rpartition("/")[0]

    @property
    def name(self) -> str:
        return PurePosixPath(str(self).replace("\\", "/")).name

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    @property
    def gdal_path(self) -> str:
        """Good for a look at the metadata. Pixels come from `seekable`."""
        if self.member:
            return virtual_path(self.path, self.member)
        return remote.gdal_url(self.path, self.sign) if self.drivers else self.path

    def retried(self, action: Callable[[], T]) -> T:
        """The result of an action that reads this file through GDAL, despite a flaky server."""
        if not remote.is_url(self.path):
            return action()
        return remote.through_gdal(action, self.path, self.sign, lambda: self.gdal_path)

    def size(self) -> int:
        return (
            members(self.path)[self.member].size if self.member else Path(self.path).stat().st_size
        )

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.member:
            with open_member(self.path, self.member) as stream:
                yield stream
        else:
            with Path(self.path).open("rb") as plain:
                yield plain

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def read(self, limit: int) -> bytes:
        if not self.is_local:
            return remote.fetch(self.path, limit, self.sign)
        data = self.head(limit + 1)
        if len(data) > limit:
            raise CmlptrError(
                f"{self} is over the limit of {limit // 2**20} MB for such a file;"
                " check that it is the right one"
            )
        return data

    def key(self) -> str:
        """A name that changes whenever the file does, or the way to reach it."""
        state = stamp(Path(self.path)) if self.is_local else self.gdal_path
        return hashlib.sha256(repr((self.path, self.member, state)).encode()).hexdigest()[:32]

    def on_disk(self) -> Path:
        """The file itself, or its unpacked copy. A member's own name never makes the path."""
        if not self.member:
            return Path(self.path)
        suffix = self.suffix if re.fullmatch(r"\.\w{1,8}", self.suffix) else ""
        return unpacked(self.key() + suffix, self.open, self.size(), self)

    def seekable(self) -> str:
        """A path for GDAL at which any window can be reached without inflating the rest."""
        if self.member and members(self.path)[self.member].compressed:
            return str(self.on_disk())
        return self.gdal_path

    def beside(self, relative: str) -> File:
        if self.member:
            inner = posixpath.join(posixpath.dirname(self.member), relative)
            return File(self.path, posixpath.normpath(inner))
        return File(os.path.normpath(Path(self.path).parent / relative))

    def listed(self, name: str) -> File:
        """A file that this header lists, which must lie in the header's folder or under it."""
        inner = PurePosixPath(name.replace("\\", "/"))
        if inner.is_absolute() or ".." in inner.parts or ":" in name:
            raise CmlptrError(f"{self} lists {name!r}, outside the product; get the original")
        return self.beside(str(inner))

    def exists(self) -> bool:
        if self.member:
            return self.member in members(self.path)
        return Path(self.path).is_file()

    def siblings(self) -> list[File]:
        return list(self._listing()[0].values())

    def sibling(self, *names: str) -> File | None:
        """The first of these names that is found in this file's folder, in any letter case."""
        exact, folded = self._listing()
        found = (exact.get(name) or folded.get(name.casefold()) for name in names)
        return next((file for file in found if file), None)

    def _listing(self) -> tuple[dict[str, File], dict[str, File]]:
        """The files in this one's folder, by their names as they are and in lower case."""
        listings = _listings.get()
        if listings is not None and self.folder in listings:
            return listings[self.folder]
        exact = {}
        if self.member:
            for file in File(self.path).contents():
                folder, name = posixpath.split(file.member or "")
                if folder == posixpath.dirname(self.member):
                    exact[name] = file
        elif self.is_local:
            with suppress(OSError), os.scandir(Path(self.path).parent) as entries:
                exact = dict(sorted((e.name, File(e.path)) for e in entries if e.is_file()))
        listing = exact, {name.casefold(): file for name, file in exact.items()}
        if listings is not None:
            listings[self.folder] = listing
        return listing

    def contents(self) -> list[File]:
        """Every file in this folder or archive, without the hidden ones that desktops add.

        A Zarr store in a folder counts as one file.
        """
        if self.is_folder:
            files = [File(path) for path in islice(_walk(self.path), MAX_MEMBERS + 1)]
            check_members(self, len(files))
        else:
            files = [File(self.path, name) for name in members(self.path)]
        return sorted((file for file in files if not file.name.startswith(".")), key=natural_order)


@contextmanager
def listing_once() -> Iterator[None]:
    """Within this, a folder is listed once, however many of its files look for a sidecar."""
    token = _listings.set({})
    try:
        yield
    finally:
        _listings.reset(token)


def expand(location: str | os.PathLike[str]) -> list[File]:
    """The file that a user means, or those that fit a pattern such as `tiles/*.tif`."""
    text = os.fspath(location)
    try:
        return [File.at(text)]
    except CmlptrError:
        if not re.search(r"[*?[]", text):
            raise
    for whole, _, part in ((text, "", ""), text.rpartition("#")):
        for pattern in _readings(os.path.expanduser(whole)) if whole else ():  # noqa: PTH111
            fitting = glob.iglob(pattern, recursive=True)  # noqa: PTH207
            if paths := list(islice(fitting, MAX_MEMBERS + 1)):
                check_members(text, len(paths))
                files = (File(File.at(path).path, part=part or None) for path in paths)
                return sorted(files, key=natural_order)
    raise CmlptrError(f"no file fits the pattern {text}; check the path")


def _readings(pattern: str) -> tuple[str, str]:
    """Brackets are part of the name in folders that exist; elsewhere, if they match nothing."""
    folder = next((str(f) for f in Path(pattern).parents if f.parts and os.path.isdir(f)), "")  # noqa: PTH112
    rest = Path(pattern).relative_to(folder) if folder else pattern
    return str(Path(glob.escape(folder), rest)), pattern.replace("[", "[[]")


def natural_order(file: File) -> list[str]:
    """A sorting key by which band2 comes before band10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(file))]


def matching(files: Iterable[File], pattern: str) -> list[File]:
    """The files whose whole name fits a regular expression, in any letter case."""
    return [file for file in files if re.fullmatch(pattern, file.name, re.IGNORECASE)]


def stamp(path: Path) -> tuple[int, int]:
    """Size and time of change; for a folder such as a Zarr store, their total and latest."""
    states = [file.stat() for file in path.rglob("*")] if path.is_dir() else [path.stat()]
    return sum(s.st_size for s in states), max((s.st_mtime_ns for s in states), default=0)


def _walk(root: str) -> Iterator[str]:
    for folder, inner, names in os.walk(root):
        if folder != root and any(mark in names for mark in ZARR_MARKS):
            inner.clear()
            yield folder
            continue
        if len(Path(folder).relative_to(root).parts) >= _PRODUCT_DEPTH:
            inner.clear()
        yield from (str(Path(folder, name)) for name in names)
