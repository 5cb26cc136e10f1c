"""A folder on a web server as an fsspec file system, through which Zarr reads a store there.

fsspec's own has no signing, retries or limits on size. Importing this module is slow.
"""

from __future__ import annotations

import asyncio
from typing import Any

from fsspec.asyn import AsyncFileSystem

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_CHUNK_BYTES, MAX_XML_BYTES
from cmlptr_geo.readers.storage.remote import NotOnServerError, fetch
from cmlptr_geo.readers.storage.signing import split_signature

_METADATA = ("zarr.json", ".zmetadata", ".zattrs", ".zarray", ".zgroup")


class WebFolder(AsyncFileSystem):
    cachable = False

    def __init__(self, folder: File) -> None:
        super().__init__(asynchronous=True)
        self.folder = folder

    async def _cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        return await asyncio.to_thread(self._fetch, path, start, end)

    async def _ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        raise CmlptrError(
            f"{self.folder} has no consolidated metadata, and a web server cannot list it;"
            " download the store, or run zarr.consolidate_metadata on it"
        )

    def _fetch(self, path: str, start: int | None, end: int | None) -> bytes:
        """A negative `start` counts from the end, as for the index of a shard."""
        url, sign = split_signature(self.folder.path)
        limit = MAX_XML_BYTES if path.endswith(_METADATA) else MAX_CHUNK_BYTES
        headers, length = {}, None
        if start is not None and start < 0:
            headers, length = {"Range": f"bytes={start}"}, -start
        elif start is not None and end is not None:
            headers, length = {"Range": f"bytes={start}-{end - 1}"}, end - start
        try:
            address = f"{url.rstrip('/')}/{path.lstrip('/')}"
            data = fetch(address, limit, self.folder.sign or sign, headers=headers)
        except NotOnServerError as error:
            raise FileNotFoundError(path) from error
        # A server may ignore the range, and send all.
        return data if length is not None and len(data) <= length else data[start:end]
