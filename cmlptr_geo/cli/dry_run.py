"""What a job would take, in words."""

from __future__ import annotations

import math
import shutil

from dask.utils import format_bytes

from cmlptr_geo.cli.info import account_rows
from cmlptr_geo.core.account import warnings_only
from cmlptr_geo.jobs.cluster import Cluster
from cmlptr_geo.jobs.job import outputs_of
from cmlptr_geo.jobs.run import PlannedJob


def describe_plan(planned: PlannedJob, cluster: Cluster) -> str:
    with warnings_only():
        plan, (bands, rows, columns) = planned.plan, planned.shape
    transform, crs = plan.grid.transform, plan.grid.crs
    height, width = plan.grid.pixel_size
    workers = cluster.workers_for(math.prod(planned.shape))
    place = f"{workers} on this machine" if workers else "none, threads of this process"
    if cluster.settings.scheduler:
        place = "those of the scheduler (not contacted)"
    lines = {
        "Grid": f"{columns} x {rows} pixels of {width:g} x {height:g}, {bands} bands",
        "CRS": ":".join(crs.to_authority() or [crs.to_proj4()]) if crs else "none",
        "Corner": f"{transform.c:.12g}, {transform.f:.12g} (upper left)",
        "Tiles": f"{plan.tile_count} of {plan.tile} pixels a side, overlap {plan.overlap}",
        "Workers": place,
        "Memory": f"{format_bytes(plan.tile_bytes)} for a tile,"
        f" of {format_bytes(cluster.memory_limit)} for each worker",
    }
    if len(dates := plan.pair.date_names) > 1 and not planned.choice:
        lines["Dates"] = f"\n{'':9}".join(dates)
    outputs = outputs_of(planned.job)
    needed = sum(map(planned.bytes_needed, outputs))
    folder = next(folder for folder in outputs[0].path.parents if folder.is_dir())
    lines["Disk"] = (
        f"{format_bytes(needed)} before compression,"
        f" of {format_bytes(shutil.disk_usage(folder).free)} free"
    )
    text = "\n".join(f"{name + ':':<9}{text}" for name, text in lines.items())
    text += "\n" + "".join(
        f"\n{name + ':':<10}{row}" for name, row in account_rows(plan.pair.account)
    )
    return f"{planned.choice.table()}\n\n{text}" if planned.choice else text
