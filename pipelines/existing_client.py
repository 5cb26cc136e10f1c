"""Fuse a pair from Python, on a Dask client that you made yourself.

python pipelines/existing_client.py HSI MSI OUT.tif [--scheduler ADDRESS]
"""

import argparse

from distributed import Client

import cmlptr_geo as cg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hsi", "msi", "output"):
        parser.add_argument(name)
    parser.add_argument("--scheduler", help="by default, two workers start on this machine")
    args = parser.parse_args()

    if args.scheduler:
        client = Client(args.scheduler)
    else:
        client = Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with client:
        # Calibration runs here, on a sample. Tiles run on the workers, when they are asked for.
        fused = cg.open_raster(args.hsi).cmlptr.fuse(cg.open_raster(args.msi))
        fused.cmlptr.to_geotiff(args.output, dtype="int16")


# Workers import this file again as they start.
if __name__ == "__main__":
    main()
