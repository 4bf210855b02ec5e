"""What a release understands beyond version 1 of the protocols. Release 0.1.0 has none of these.

Each end of a link, a session, the control connection and the local socket names the sum of its
features, and uses only those that both have. A number keeps its meaning for ever.
"""

from enum import IntEnum


class Feature(IntEnum):
    DEADLINES = 1  # A request's deadline and its cancellation reach the server.
    CODES = 2  # Bounces, refused streams and a daemon's errors carry a code.
    REJECTS = 4  # A receiver says so when it does not understand a chunk.
    ZONES = 8  # A peer measures round trips, and routes between zones and to leaves.
    FLOWS = 16  # Sessions work both ways, chunks open channels, and bulk lies beside its header.
    FLEET = 32  # Tags, lists of members and services; a peer that stops says what it has taken.
    FEEDS = 64  # A peer publishes, subscribes, and passes other peers' batches on.
    POLICY = 128  # A peer enforces the policy and passes it on; a daemon holds tunnels.
    DURABLE = 256  # A peer has a disk for durable messages; a daemon waits for acknowledgements.
    SCALE = 512  # Assignments come as differences, neighbours tell their own, and pulses pause.


ALL_FEATURES = sum(Feature)


def feature_names(features: int) -> list[str]:
    return [each.name.lower() for each in Feature if features & each]
