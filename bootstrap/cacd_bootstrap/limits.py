"""Every limit and timer of the coordinator, each with its reason. Times are in seconds."""

# --- Admission

MAX_MEMBERS = 200_000  # names that it remembers, placed or not
MAX_FORMER = 10_000  # ephemeral peers that have gone, and can still be revoked
MAX_TOKENS = 10_000
MIN_ADMIN_TOKEN = 16  # characters; anything shorter is a damaged file or a guessable token
NONCE_BYTES = 32
ROLL_CALL_TIMEOUT = 2.0  # for a running peer to answer when another process shows its key
LONGEST_TOKEN_LIFE = 3650 * 86400
MAX_APPLICANTS = 256  # beyond this, the one that asked longest ago is forgotten
APPLICANT_SILENCE = 20.0  # applicants ask every four seconds
JOIN_BURST = 1000  # new names; each costs an epoch's work, so past this they are told to wait
JOINS_PER_SECOND = 100
MOST_UNTOLD = 2000  # peers that wait for an assignment; with more, that rate is zero
WARNING_BURST = 100  # further warnings about strangers are logged only for debugging
WARNINGS_PER_SECOND = 0.2
CERTIFICATE_DAYS = 30  # renewed daily, so the coordinator can be away for 29
AUTHORITY_DAYS = 3650  # its certificate is made again at any start in the second half
CERTIFICATE_BACKDATE_DAYS = 2  # a clock that is hours off then does no harm
RETAG_PAUSE = 1.0  # between two lists of revocations that changes of tags cause
ADDED_TAGS_KEPT = 600.0  # in that list; every record in use has been checked again by then

# --- Connections

# Past these two the oldest is closed, so a stranger must keep dialling to hold a real peer up.
MAX_HANDSHAKES = 512
MAX_PENDING_JOINS = 512
JOINING_GRACE = 2.0  # for a slow link; none is accepted that would close one younger than this
MAX_CLOSING = 64  # a connection that is still closing holds TLS buffers
READ_BYTES = 16 * 1024  # at once; with more than this waiting, a connection is not read
FRAMES_IN_A_TURN = 8  # of one connection: all that a peer sends while it waits; likewise
MAX_WAITING_FINDS = 1024  # per peer; further ones go unanswered, and the peer asks again

# --- Absence. It is counted in sweeps, not seconds, so a paused coordinator evicts nobody.

SWEEP_INTERVAL = 1.0
JOIN_SWEEPS = 10  # from the greeting to the join
SILENT_SWEEPS = 10  # five pulses missed
EVICTION_SWEEPS = 20  # a restart or a reboot of a container moves nobody
EPHEMERAL_EVICTION_SWEEPS = 10  # a peer with no saved key never returns from a crash
OFFLINE_SWEEPS = 3  # A peer that has only lost its connection is back, or vouched for, by then.
RETURN_SWEEPS = 5  # added after our own restart: a peer's longest wait between redials
MISSED_PULSES = (
    3  # in a row, of one neighbour, without the link; one that has just started has none
)
ASKING_SWEEPS = 4  # between questions to an absent peer's neighbours, which may be others by then
SELF_SUSPICION_SWEEPS = 300  # while most members are silent; after that the rest must be mended
PULSES_PER_SECOND = 1000  # of all peers together, as long as their links stay up
LONGEST_PAUSE = 120  # between pulses; some NATs forget a connection that is idle for twice as long
RESTORE_SWEEPS = 10  # peers that a backup lacks get this long; it is within any peer's grace

# --- Zones

MEASURE_SWEEPS = 16  # for a peer to report a trial: beyond its own timeouts
LANDMARK_PATIENCE = 5  # sweeps; then a second member of that zone is tried
MAX_NOMINEES = 8  # sites and leaves that one survey tries, because they share its public address
MAX_SUBNET_NOMINEES = 4  # of those, the ones that share only a subnet, as most sites do
NOMINATION_SWEEPS = 10  # a survey takes no more of them after this, so that a crowd cannot stall it
MAX_SURVEYS = 256  # at once; further newcomers wait their turn
MAX_RECHECKS = 32  # at once, of placed peers: surveys, and as many single trials
STAY_FACTOR = 2  # a member stays in a zone that is this many times as far as a newcomer's may be
RECHECKED_PER_SWEEP = 1000  # peers that a sweep looks at; a larger overlay takes several
MOST_COMPARED = 64  # of a zone's members, when one is to be chosen for a trial
FAILED_PULSES = 8  # that a link is down between two connected peers: time for its slowest dial
FAR_PULSES = 15  # in which a member's ring has been too far, before it is surveyed again
FIRST_RECHECK = 4.0  # after a trial that failed or a survey that left doubt; the pause then doubles
LONGEST_RECHECK = 900.0
LONGEST_STRANDED_RECHECK = 15.0  # instead, while peers are out of reach: a port may be opened
FIRST_BAR = 60.0  # a link that did not come up is not planned for this long; it then doubles
LONGEST_BAR = 3600.0
MAX_RETRIES = 250_000  # entries in each table of pauses; then the oldest is forgotten
ZONE_EVICTION_SWEEPS = 3600  # for a zone that fell silent as one: its uplink may be cut

# --- Epochs

BATCH_QUIET_PER_CHANGE = 0.1  # a lone join is quick, and a burst waits for its stragglers
BATCH_LONGEST_QUIET = 1.5
BATCH_LONGEST_WAIT = 4.0
CROWD = 64  # surveys of peers at one address; with more, a batch waits for them
BATCH_HOLD = 3.0  # after a sweep that found a crowd: time for the last of its surveys
BATCH_LONGEST_HOLD = 20.0
BATCH_URGENT_WAIT = 0.05  # a peer waits for it, but those that stop together share an epoch
MOST_IN_AN_EPOCH = 100  # joins and leaves, so that no epoch holds the loop for long
MOST_REWIRED = 200  # leaves that are given better homes in one epoch, likewise
PEERS_PER_SPARE_EPOCH = 4  # a staged plan leaves room below its epoch for joins and leaves

# --- Work that grows with the overlay

SLICE_WORK = 400  # at once, as core/backlog.py counts it: some 23 assignments
SLICE_INTERVAL = 0.0125  # from one slice to the next
LONGEST_SLICE_INTERVAL = 0.1  # while frames wait
LISTING_TURN = 0.005  # for which a list for an operator is made, before the event loop turns
FRAMES_TURN = 0.01  # likewise, for which frames are handled
LARGE_OVERLAY = 500  # members, from which on Python's garbage collections are rationed
YOUNG_COLLECTION = 0.1  # between looks at the newest objects alone
LARGE_TABLE = 20_000  # entries; such a look would take 1 ms for each table of this size
FIRST_COLLECTION = 300.0  # of all garbage, once the peers have come back after a start
COLLECTION_PAUSE_FACTOR = 1000  # times the duration of each, until the next
THREAD_SWITCH_INTERVAL = 0.00005  # the loop waits this long for each event while a thread computes

# --- Measured demand, in messages

DEMAND_HALF_LIFE = 20.0  # a new pattern outweighs the old within two or three reviews
LEAST_ROW_CAP = 2000  # a peer's row may reach this, or else the sum of all the others
FAINTEST_DEMAND = 0.01
MAX_DEMAND_PAIRS = 1_000_000  # the rows share these equally
LEAST_ROW_WIDTH = 16  # pairs that a row may keep, however many rows there are
DEMAND_SAVE_SWEEPS = 5  # a crash loses this much; each save is a disk sync
DEMAND_ROWS_PER_SECOND = 100  # that are saved, so a large overlay saves less often

# --- Samples, for operators

SAMPLE_INTERVAL = 4.0  # two reports from each peer
SAMPLE_PAUSE_FACTOR = 20  # times a sample's duration, so large overlays are sampled less often
HISTORY_SAMPLES = 900  # an hour
MAX_SAMPLE_PAIRS = 25_000  # later reports are left out of the prediction
PREDICTION_ROUTES = 400  # about 0.05 hops of standard error

# --- Reviews and full re-plans

REPLAN_INTERVAL = 10.0
LEAST_NEW_DEMAND = 0.02  # a smaller share of the matrix cannot change a decision
REVIEW_PAUSE_PER_PEER = 0.005  # between reviews that nobody asked for, as each looks at all
OVER_CAP_LONGEST_WAIT = 5.0
REPLAN_QUIET = 1.5  # since the latest join: each newcomer would make the plan stale
REPLAN_LONGEST_WAIT = 30.0  # joins may never stop
PLAN_TIMEOUT = 600.0  # far beyond the largest overlay's plan: the process is stuck
PLANNER_NICENESS = 5  # peers on the same host come first, but a busy host still plans
PLAN_RETRY = 30.0
SPREAD_PER_LINK = 0.02  # this paces handshakes, so peers that share a host keep routing
LONGEST_SPREAD = 8.0
CROWD_SLOWNESS = 4  # times that at most, in proportion as more than a CROWD share one host
STAGING_QUIET = 1.5  # once most peers are ready, the rest get this long after the latest
STAGING_LONGEST_WAIT = 5.0  # counted from the end of the spread

# --- Standby coordinators, on etcd

SQLITE_BUSY_TIMEOUT = 8.0  # for another program's lock; peers and admin calls wait 10 s
SQLITE_LOG_PAGES = 16 * 1024  # that a reader may pin before the log says so: 64 MiB
LEASE = 6  # outlasts an election in etcd, and leaves a failover well within 15 s
LEASE_MARGIN = 0.5  # a leader gives up this long before etcd would depose it
LEASE_RENEWAL = 0.5
CAMPAIGN_INTERVAL = 0.5  # how often a standby looks whether there still is a leader
TAKEOVER_SWEEPS = 25  # peers may first wait at coordinators that are silent
ETCD_RENEWAL_TIMEOUT = 1.0  # for one endpoint, so that several can be tried within a lease
ETCD_TIMEOUT = 3.0  # for one endpoint, in any other call
ETCD_RETRY = 0.1
ETCD_READ_TRIES = 5  # each is spoiled only by a compaction in its midst
ETCD_ALARM_INTERVAL = 2.0  # between looks at whether etcd is full
ETCD_PIECE_BYTES = 256 * 1024  # well under the 1.5 MiB of a request, and holds up no heartbeat
ETCD_PAGE_PIECES = 64  # read at once: 16 MiB at most
ETCD_PIECE_OVERHEAD = 1024  # charged per piece, so that limits in bytes bound their number too
ETCD_LOG_SLACK = 1024 * 1024  # the log is rewritten when it is this much over twice its first size
ETCD_HISTORY_BYTES = 64 * 1024 * 1024  # between compactions; etcd's default quota is 2 GiB
MIN_STORE_SECRET = 32  # characters; it is not stretched, so it must be random and no password

# --- The policy

MAX_POLICY_REQUEST = 8 << 20  # bytes: the longest file, with every character escaped
MAX_POLICY_WARNINGS = 20
