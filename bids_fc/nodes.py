"""The estimators as nodes for a Nipype graph of your own."""

from bids_fc.api.nodes import find_runs
from bids_fc.pipeline.interfaces import EstimateConnectivity, ExtractRegions

__all__ = ["EstimateConnectivity", "ExtractRegions", "find_runs"]
