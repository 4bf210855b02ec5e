"""The dashboard's limits, each with its reason. Times are in seconds."""

MAX_PEERS = 2000  # in one answer; more are thinner than a pixel on the ring
MAX_LINKS = 12_000  # six for each peer
MAX_ZONES = 32  # drawn; with more, a ring is too small to point at
HEAT_MAP_SIDE = 32  # senders, and receivers: each can still have a legible label

SNAPSHOT_LIFE = 1.0  # all viewers share one, so many cost little more than one
SNAPSHOT_PAUSE_FACTOR = 10  # times a snapshot's duration, so large overlays get fewer
MAX_WAITING_ROUTES = 16  # one is followed at a time, since each holds the event loop
