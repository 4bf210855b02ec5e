def shares(demand):
    """Each pair's share of the traffic, by name."""
    pairs = zip(demand.src, demand.dst, demand.weight, strict=True)
    return {(demand.names[src], demand.names[dst]): float(share) for src, dst, share in pairs}
