"""Join a scheduler that somebody else started, and check that its workers can do the job."""

from __future__ import annotations

import asyncio
import logging
import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cmlptr_geo._version import __version__
from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.failures import quieten_dask

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)
_CONNECT_SECONDS = 10


def join(address: str, wait: float) -> Client:
    """The default client from now on, of a scheduler that has workers with this version."""
    from distributed import Client

    quieten_dask()
    name = without_credentials(address)
    timeout = min(wait, _CONNECT_SECONDS)
    try:
        asyncio.run(asyncio.wait_for(_greet(address), timeout))
        client = Client(address)
    except (OSError, MemoryError) as error:  # A foreign reply reads as a vast length.
        raise CmlptrError(
            f"the scheduler at {name} did not answer within {timeout:g} s;"
            " check --scheduler, or leave it out to work on this machine"
        ) from error
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise CmlptrError(
            f"cannot join --scheduler {name} ({error}); give an address such as tcp://HOST:8786"
        ) from error
    try:
        _wait_for_a_worker(client, name, wait)
        _check_versions(client)
    except BaseException:
        client.close()
        raise
    return client


async def _greet(address: str) -> None:
    """A Client would wait for ever on a port that accepts and then says nothing."""
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
        kind = (await server.identity())["type"]
    if kind in ("Worker", "Nanny"):
        raise ValueError("it is a worker")


def _wait_for_a_worker(client: Client, name: str, wait: float) -> None:
    if client.nthreads():
        return
    _log.info("Waiting up to %g s for a worker to join %s", wait, name)
    try:
        client.wait_for_workers(1, timeout=wait)
    except TimeoutError:
        raise CmlptrError(
            f"the scheduler at {name} has no workers after {wait:g} s;"
            f" start some with 'dask worker {name}', or raise --wait"
        ) from None


def _check_versions(client: Client) -> None:
    # A function of the standard library asks, since ours may be missing at the other end.
    question = (pkgutil.resolve_name, "cmlptr_geo:__version__")
    answers = client.run(*question, on_error="return")
    found = {f"worker {address}": answer for address, answer in answers.items()}
    try:
        found["the scheduler"] = client.run_on_scheduler(*question)  # It unpacks the graph.
    except (ImportError, AttributeError) as error:
        found["the scheduler"] = error
    for place, version in found.items():
        if version != __version__:
            fault = (
                f"runs cmlptr-geo {version}"
                if isinstance(version, str)
                else f"cannot load cmlptr-geo ({version})"
            )
            raise CmlptrError(f"{place} {fault}; install version {__version__} there, as here")


def check_files(client: Client, files: Sequence[Path]) -> None:
    """Each worker must find the same inputs under the same paths."""
    paths = [str(file.absolute()) for file in files]
    expected = _sizes(paths)
    for address, sizes in client.run(_sizes, paths).items():
        for path, here, there in zip(paths, expected, sizes, strict=True):
            if there != here:
                fault = (
                    f"cannot read {path}"
                    if there is None
                    else f"finds {there} bytes in {path}, not {here}"
                )
                raise CmlptrError(
                    f"worker {address} {fault}; put the inputs on storage that every worker"
                    " mounts under the same path"
                )


def _sizes(paths: Sequence[str]) -> list[int | None]:
    def size(path: Path) -> int | None:
        if path.is_dir():
            return 0
        try:
            with path.open("rb") as file:
                return file.seek(0, 2)
        except OSError:
            return None

    return [size(Path(path)) for path in paths]
