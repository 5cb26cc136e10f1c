"""Plan a fusion from metadata, calibrate it on a sample, and build its Dask graph."""

from cmlptr_geo.fusion.graph import Fusion, prepare
from cmlptr_geo.fusion.planning import Plan, plan

__all__ = ["Fusion", "Plan", "plan", "prepare"]
