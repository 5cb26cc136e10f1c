"""The groups of a netCDF or HDF5 file or a Zarr store, each as an xarray Dataset."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import xarray as xr

from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.hdf5 import open_hdf5
from cmlptr_geo.readers.storage.archives import members
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import (
    MAX_GROUP_DEPTH,
    MAX_GROUPS,
    MAX_MEMBERS,
    MAX_SIDE,
    MAX_XML_BYTES,
)
from cmlptr_geo.readers.storage.remote import is_http

Tree = dict[str, xr.Dataset]
_METADATA = (".json", ".zattrs", ".zarray", ".zgroup")
# Each is named, since `open_groups` does not pass `decode_cf` on.
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)
_AS_STORED: dict[str, Any] = dict.fromkeys(("cache", *_DECODERS), False)


@contextmanager
def open_array(file: File, engine: str, path: str) -> Iterator[Any]:
    """A variable's stored values, to be sliced. `engine` is xarray's name for the format."""
    if engine == "scipy":
        with xr.open_dataset(file.on_disk(), engine=engine, **_AS_STORED) as dataset:
            yield dataset.variables[path]
    elif engine == "zarr":
        import zarr

        with _store(file) as (store, root):
            yield zarr.open_array(store, mode="r", path=posixpath.join(root, path))
    else:
        with open_hdf5(file) as root:
            yield root[path]


@contextmanager
def open_tree(file: File, engine: str, groups: list[str] | None = None) -> Iterator[Tree]:
    """These groups or all, with the coordinates and grid mapping that others hold for them.

    The root is called ''.
    """
    with ExitStack() as stack:
        with ignoring(UserWarning):  # Zarr's, of files that are not its own, such as GDAL's sidecar
            stored = _open_groups(file, engine, groups or group_names(file, engine), stack)
        for dataset in stored.values():
            stack.enter_context(dataset)
        yield {group: _completed(group, stored) for group in stored}


def _open_groups(file: File, engine: str, groups: list[str], stack: ExitStack) -> Tree:
    if engine == "scipy":
        return {"": xr.open_dataset(file.on_disk(), engine=engine, **_AS_STORED)}
    if engine == "h5netcdf":
        found = xr.open_groups(file.on_disk(), engine=engine, phony_dims="sort", **_AS_STORED)
        return {group: found[f"/{group}"] for group in groups if f"/{group}" in found}
    # `open_groups` would fetch the coordinates of every group, and EOPF's stores have 35.
    store, root = stack.enter_context(_store(file))
    options = {"engine": engine, "consolidated": False if file.is_local else None, **_AS_STORED}
    paths = {group: posixpath.join(root, group).strip("/") or None for group in groups}
    return {name: xr.open_dataset(store, group=path, **options) for name, path in paths.items()}


def group_names(file: File, engine: str, likely: Sequence[str] = ()) -> list[str]:
    """The root, and every group that holds an array. A server is only asked for `likely` ones."""
    if engine == "scipy":
        return [""]
    if not file.is_local:
        with _root(file, engine) as root:
            return ["", *(group for group in likely if group in root)]
    paths = (name.rpartition("/")[0] for name in array_shapes(file, engine))
    return list(dict.fromkeys(["", *paths]))


def array_shapes(file: File, engine: str) -> dict[str, tuple[int, ...]]:
    """Each array by its path. A file that nests or claims too much is refused here, unread."""
    shapes: dict[str, tuple[int, ...]] = {}
    for name, entry in members(file.path).items() if engine == "zarr" and file.member else ():
        if name.endswith(_METADATA) and entry.size > MAX_XML_BYTES:
            raise CmlptrError(f"{file.path} has {entry.size} bytes in {name}; check the store")
    with ignoring(UserWarning), _root(file, engine) as root:
        waiting, count = [("", root)], 0
        while waiting:
            path, group = waiting.pop(0)
            for name, node in _children(group, engine):
                inner = posixpath.join(path, name)
                if hasattr(node, "shape"):
                    shapes[inner] = tuple(node.shape or ())
                elif hasattr(node, "keys"):
                    waiting.append((inner, node))
                    count += 1
                if count > MAX_GROUPS or inner.count("/") > MAX_GROUP_DEPTH:
                    raise CmlptrError(
                        f"{file} has over {MAX_GROUPS} groups, or nests them over"
                        f" {MAX_GROUP_DEPTH} deep; save the image to a file of its own"
                    )
                if len(shapes) > MAX_MEMBERS:
                    raise CmlptrError(f"{file} has over {MAX_MEMBERS} arrays; give a smaller file")
    if any(size > MAX_SIDE for shape in shapes.values() for size in shape):
        raise CmlptrError(f"{file} has a dimension over {MAX_SIDE} long; give a smaller file")
    return shapes


def _children(group: Any, engine: str) -> Iterator[tuple[str, Any]]:
    if engine == "zarr":
        return iter(sorted(group.members(), key=lambda member: member[0]))
    return ((name, group.get(name)) for name in group)


@contextmanager
def _root(file: File, engine: str) -> Iterator[Any]:
    if engine != "zarr":
        with open_hdf5(file) as root:
            yield root
        return
    import zarr

    with _store(file) as (store, path):
        yield zarr.open_group(store, mode="r", path=path, use_consolidated=False)


@contextmanager
def _store(file: File) -> Iterator[tuple[Any, str]]:
    """A store and the path of its root. In a ZIP, `file` is the root's own metadata."""
    from zarr.storage import FsspecStore, ZipStore

    if is_http(file.path):
        from cmlptr_geo.readers.storage.web_folder import WebFolder

        yield FsspecStore(WebFolder(file), read_only=True, path=""), ""
        return
    if not file.is_local:
        try:
            served = FsspecStore.from_url(file.path, read_only=True)
        except ImportError as error:
            raise CmlptrError(f"{file} cannot be reached: {error}; or download the store") from None
        yield served, ""
        return
    if not file.member:
        yield file.path, ""
        return
    store = ZipStore(file.path, mode="r")
    try:
        yield store, posixpath.dirname(file.member)
    finally:
        with suppress(AttributeError):  # it opens at its first use, and cannot be closed before
            store.close()


def _completed(group: str, stored: Tree) -> xr.Dataset:
    dataset = stored[group].copy()
    above = [name for name in stored if not name or group.startswith(f"{name}/")]
    for name in (*reversed(above), *stored):
        for key, variable in stored[name].variables.items():
            fits = all(dataset.sizes.get(dim) == size for dim, size in variable.sizes.items())
            shared = variable.ndim == 1 or (variable.ndim == 0 and name in above)
            if key not in dataset.variables and fits and shared:
                dataset = dataset.assign_coords({key: variable})
        if name in above:
            dataset.attrs = {**stored[name].attrs, **dataset.attrs}
    for variable in dataset.variables.values():
        if "grid_mapping" in variable.attrs:  # CF lets it be a path, such as ../crs
            variable.attrs["grid_mapping"] = str(variable.attrs["grid_mapping"]).split("/")[-1]
    return xr.decode_cf(
        dataset,
        mask_and_scale=False,
        decode_coords="all",
        decode_times=False,
        decode_timedelta=False,
    )
