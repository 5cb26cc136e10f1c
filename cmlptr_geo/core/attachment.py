"""One frozen object that travels with a lazy array, for as long as its pixels are the same.

xarray copies `encoding` to arrays with other values, as in `copy(data=...)`. The object is
therefore kept with the array's Dask name, which changes whenever the values may have.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import xarray as xr

_KEY = "cmlptr"

T = TypeVar("T")


@dataclass(frozen=True)
class _Attachment:
    dask_name: str
    value: object

    def __deepcopy__(self, memo: object) -> _Attachment:
        return self  # it never changes, and xarray copies encodings at most steps


def attach(array: xr.DataArray, value: object) -> xr.DataArray:
    """A view of a Dask-backed array that carries `value`, in place of anything attached before."""
    result = array.copy(deep=False)
    result.encoding = {**array.encoding, _KEY: _Attachment(array.data.name, value)}
    return result


def attached(array: xr.DataArray, kind: type[T]) -> T | None:
    """The attached object, if it is a `kind` and the array's values are still the same."""
    attachment = array.encoding.get(_KEY)
    if not isinstance(attachment, _Attachment) or array.chunks is None:
        return None
    is_current = array.data.name == attachment.dask_name
    return attachment.value if is_current and isinstance(attachment.value, kind) else None
