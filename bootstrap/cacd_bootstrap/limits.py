"""Every limit and timer of the coordinator, each with its reason. Times are in seconds."""

MAX_MEMBERS = 200_000  # names that it remembers, placed or not
MAX_TOKENS = 10_000
SWEEP_INTERVAL = 1.0
EVICTION_SWEEPS = 20  # a restart or a reboot of a container moves nobody
EPHEMERAL_EVICTION_SWEEPS = 10  # a peer with no saved key never returns from a crash
RIVAL_TIMEOUT = 2.0  # for a running peer to answer when another process shows its key
BATCH_QUIET_PER_CHANGE = 0.1  # a lone join is quick, and a burst waits for its stragglers
BATCH_LONGEST_QUIET = 1.5
BATCH_LONGEST_WAIT = 4.0
STAGING_QUIET = 1.0  # once most peers are ready, the rest get this long after the latest
STAGING_LONGEST_WAIT = 5.0
CERTIFICATE_DAYS = 3650
CERTIFICATE_BACKDATE_DAYS = 2  # so that a clock that is hours off does no harm
