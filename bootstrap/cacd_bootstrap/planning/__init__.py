"""From demand to a topology. Pure: the same inputs and seed give the same plan."""
