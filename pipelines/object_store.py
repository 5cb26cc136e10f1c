"""Fuse a pair on a cloud cluster, whose workers write a Zarr store straight to an object store.

python pipelines/object_store.py HSI MSI s3://BUCKET/fused.zarr [--scheduler ADDRESS]

It needs `obstore`, here and on the workers. That reads AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY,
AWS_REGION and AWS_ENDPOINT_URL, and sends them to the workers with the tasks. HSI and MSI must be
URLs, or paths that every worker has.
"""

import argparse

import obstore.store
from distributed import Client
from zarr.storage import ObjectStore

import cmlptr_geo as cg

BANDS_IN_A_CHUNK = 8  # so that showing one band does not mean fetching all


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hsi", "msi", "url"):
        parser.add_argument(name)
    parser.add_argument("--scheduler", help="by default, two workers start on this machine")
    parser.add_argument("--tile", type=int, help="pixels; by default it suits the workers' memory")
    args = parser.parse_args()

    if args.scheduler:
        client = Client(args.scheduler)
    else:
        client = Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with client:
        fused = cg.fuse(args.hsi, args.msi, tile=args.tile)
        # A tile is a whole number of Zarr's chunks, so no two workers write the same object.
        _, height, width = fused.data.chunksize
        fused = fused.drop_encoding().assign_attrs(grid_mapping="spatial_ref")
        fused.to_zarr(
            ObjectStore(obstore.store.from_url(args.url)),
            mode="w-",  # never over an existing store
            encoding={"fused": {"chunks": (BANDS_IN_A_CHUNK, height, width)}},
            zarr_format=2,
            consolidated=True,
        )


# Workers import this file again as they start.
if __name__ == "__main__":
    main()
