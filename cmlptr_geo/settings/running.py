"""The settings of clusters and batches."""

from __future__ import annotations

from dataclasses import dataclass

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Settings):
    """Where the command line runs its tiles."""

    title = "Workers"
    python_place = "start a distributed.Client first, and tiles run on its workers"

    workers: int | None = setting(
        None,
        "Worker processes to start; 0 works in this process. By default it follows the cores,"
        " the memory and the size of the job.",
        "N",
        least=0,
        most=1024,
    )
    scheduler: str | None = setting(
        None, "Dask scheduler to join; no workers are then started.", "ADDRESS", check=checks.text
    )
    memory_limit: str | int | None = setting(
        None,
        "Memory for each worker: a size such as 2GB. By default the workers share the machine's.",
        "SIZE",
        check=checks.byte_count,
    )
    wait: float = setting(
        30.0, "Seconds to wait for a scheduler's first worker.", "SECONDS", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and self.scheduler is not None:
            raise CmlptrError(
                "--workers starts a cluster and --scheduler joins one; give only one of them"
            )


@dataclass(frozen=True, kw_only=True)
class BatchSettings(Settings):
    """How a batch takes its scenes."""

    title = "Batch"

    in_flight: int = setting(2, "Scenes under way at once.", "N", least=1, most=64)
