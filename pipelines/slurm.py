"""Run a batch on SLURM, through dask-jobqueue. This recipe has not met a real queue.

    python pipelines/slurm.py JOBS.toml --queue NAME --interface ib0 [--print-script]

Run it where the compute nodes can reach it, from an environment that they can load. The scheduler
listens on --interface, which must be a trusted network.
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster

CORES_PER_JOB = 8
GIGABYTES_PER_CORE = 4
QUEUE_SECONDS = 6 * 3600

# docs/clusters.md explains these variables.
PROLOGUE = [
    "export GDAL_CACHEMAX=128",
    "export MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=536870912",
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job_file")
    parser.add_argument("--interface", required=True, help="the cluster's internal network")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=2, help="SLURM jobs to submit")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--print-script", action="store_true", help="submit nothing")
    args = parser.parse_args()

    with SLURMCluster(
        queue=args.queue,
        account=args.account,
        walltime=args.walltime,
        cores=CORES_PER_JOB,
        processes=CORES_PER_JOB,
        memory=f"{CORES_PER_JOB * GIGABYTES_PER_CORE}GB",
        interface=args.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        job_script_prologue=PROLOGUE,
        worker_extra_args=["--no-dashboard", "--preload", "cmlptr_geo"],
    ) as cluster:
        if args.print_script:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=args.jobs)
        join = ["--scheduler", cluster.scheduler_address, "--wait", str(QUEUE_SECONDS)]
        return subprocess.call([sys.executable, "-m", "cmlptr_geo", "batch", args.job_file, *join])


if __name__ == "__main__":
    sys.exit(main())
