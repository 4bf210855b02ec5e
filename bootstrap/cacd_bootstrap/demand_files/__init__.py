"""Demand as people have it in files."""

from cacd_bootstrap.demand_files.reader import DemandFile, read_demand

__all__ = ["DemandFile", "read_demand"]
