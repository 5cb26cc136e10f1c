"""Blame a file for the errors that it caused, and only for those."""

from __future__ import annotations

import errno
import os
import pickle
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb
from typing import NoReturn

from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError, RasterioError

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError

_IO_ERRORS = (
    OSError,
    EOFError,
    RasterioError,
    CRSError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
)
# These parse files, and raise Python's general errors for a damaged one.
_PARSERS = re.compile(
    r"(h5py|h5netcdf|zarr|numcodecs|rasterio|pyproj|zipfile|tarfile|gzip|json|csv|PIL|scipy\.io"
    r"|numpy\.lib\._?(format|npyio)\w*|numpy\._core\.memmap|xarray\.(backends|conventions))\b"
)
_PARSER_ERRORS = (KeyError, ValueError, RuntimeError)
_NOT_A_NUMBER = ("could not convert string to float", "invalid literal for int")
_REMEDIES = {
    errno.EMFILE: "raise the limit on open files (ulimit -n), or use fewer --workers",
    errno.EACCES: "check your permission to read it",
    errno.ENOENT: "check that it has not been moved or deleted",
    errno.ENOSPC: "set TMPDIR to a disk with room to unpack it",
}
_LONGEST_REASON = 400


@contextmanager
def failures_named(subject: object) -> Iterator[None]:
    """Turn a library's complaint about a file into one line that names the file.

    Any other error is a fault of this program, and passes unchanged.
    """
    try:
        yield
    except CmlptrError:
        raise
    except Exception as error:
        if not _is_caused_by_file(error):
            raise
        reason = reason_of(error)
        # GDAL passes on the system's words without their number.
        known = (remedy for code, remedy in _REMEDIES.items() if os.strerror(code) in reason)
        remedy = next(known, "check that the file is whole")
        raise_from(error, CmlptrError(f"cannot read {subject}: {reason}; {remedy}"))


def reason_of(error: BaseException) -> str:
    """A library's own words, on one line. rasterio keeps GDAL's in the error's cause."""
    return redacted(" ".join(str(error.__cause__ or error).split()))[:_LONGEST_REASON].rstrip(".")


def redacted(text: str) -> str:
    """Without passwords and queries. GDAL also names a file by its URL's last part and query."""
    return re.sub(r"(?i)(\?|%3F)\S*(=|%3D)\S*", "", without_credentials(text))


def raise_from(cause: BaseException, error: CmlptrError) -> NoReturn:
    """Raise `error` with its chain of causes, in a form that Dask can send and a log may show."""
    try:
        raise error from _portable(cause)
    finally:
        error.__context__ = None


def _portable(error: BaseException) -> BaseException:
    """The error, or a stand-in with its traceback if it holds a secret or does not unpickle."""
    inner = error.__cause__ and _portable(error.__cause__)
    error.__cause__ = error.__context__ = None
    text = str(error)
    # GDAL's own errors pass a plain pickle, but not the one that a Dask worker installs later.
    if redacted(text) != text or isinstance(error, CPLE_BaseError) or not _unpickles(error):
        stand_in = RuntimeError(f"{type(error).__name__}: {redacted(text)}")
        error = stand_in.with_traceback(error.__traceback__)
    error.__cause__ = inner
    return error


def _unpickles(error: BaseException) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _is_caused_by_file(error: Exception) -> bool:
    if isinstance(error, _IO_ERRORS):
        return True
    if isinstance(error, ValueError) and str(error).startswith(_NOT_A_NUMBER):
        return True
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    last_own = max(i for i, module in enumerate(modules) if module.startswith("cmlptr_geo"))
    return isinstance(error, _PARSER_ERRORS) and any(map(_PARSERS.match, modules[last_own:]))
