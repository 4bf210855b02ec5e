"""Small demands, written out pair by pair."""

from cacd_bootstrap.planning.demand import Demand


def demand_from(weights):
    index = {}
    ends = [index.setdefault(name, len(index)) for pair in weights for name in pair]
    return Demand.from_arrays(index, ends[::2], ends[1::2], list(weights.values()))
