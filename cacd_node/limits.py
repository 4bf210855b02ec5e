"""Every limit and timer of a peer, with its reason. Times are in seconds and sizes in bytes."""

KIB = 1024
MIB = 1024 * KIB

# --- Names and payloads

MAX_NAME = 63  # a DNS label, so host names fit; a certificate's common name holds 64
MAX_TOPIC = 255
MAX_CODEWORD = 66  # bits: a point on the ring, after the longest code of a zone
MAX_PAYLOAD = 16 * MIB  # a message is held whole in memory at both ends
MAX_PACKED_PAYLOAD = MAX_PAYLOAD + 5  # with msgpack's header for bytes
MAX_MESSAGE = MAX_PACKED_PAYLOAD + 2 * KIB  # with the envelope of a request, reply or transfer
MAX_REASON = 1000  # characters of an exception's text that another peer is told
MAX_PACKED_REASON = 64 * KIB
SEND_TIMEOUT = 30.0
MAX_SETTINGS_FILE = 1 * MIB

# --- Frames

MAX_FRAME = 8 * MIB  # an assignment of a peer with thousands of links
MAX_PACKET = 96 * KIB  # a chunk, its framing and the longest path
MAX_FRAME_TO_COORDINATOR = 256 * KIB  # a full pulse is half of it
MAX_JOIN_FRAME = 4 * KIB  # all that a stranger can send
MAX_LOCAL_FRAME = MAX_PACKED_PAYLOAD + 4 * KIB
MAX_CONTROL_ITEMS = 1 << 16  # msgpack allocates an array at its declared length
MAX_MESSAGE_ITEMS = 2048  # in a control message; the above is for what is signed or stored
MAX_MESSAGE_CONTAINERS = 16  # its arrays and maps in all, so its depth too; two are in use
MAX_PACKET_ITEMS = 1024  # likewise; also the most messages that share a packet
WRITE_QUEUE_BYTES = 8 * MIB  # per connection; on a link, only urgent frames can fill it
WRITE_BURST = 192 * KIB  # more goes out at once, while it is still in the processor's cache
READ_BUFFER = 256 * KIB  # one for each thread
FRAME_OVERHEAD = 100  # charged per queued frame, so that the byte limit bounds their number too

# --- Links

CONNECT_TIMEOUT = 10.0  # TCP, TLS and the greeting, on a busy host
CLOSE_TIMEOUT = 1.0  # then a closing connection is cut, whatever it still holds
ACCEPT_RETRY = 0.5  # when the process is out of descriptors
MAX_LINK_HANDSHAKES = 256  # unfinished; then the oldest is closed, so strangers keep nobody out
MAX_CONNECTIONS_OF_ONE_PEER = 4  # its link, a dial from each end, and a dial back
MAX_UNPLANNED_CONNECTIONS = 512  # connections beyond one for each neighbour
ACCEPT_BATCH = 16  # connections in one turn of the loop
LISTEN_BACKLOG = 1024  # every member redials a restarted coordinator at once
# Silence is counted in ticks, not seconds, so a peer that was itself paused blames nobody.
LINK_TICK = 0.35
HEARTBEAT_TICKS = 3  # they are most of what an idle peer costs
RESTING_TICKS = 12  # more between them on a link that is staged or draining, or from a loaded host
LOADED_FOR = 30.0  # after timers have lagged; the fewer heartbeats may be why they no longer do
SUSPECT_TICKS = 8  # 2.45 to 2.8 s, two heartbeats missed: packets go round the link
DEAD_TICKS = 46  # only now is it closed, so a neighbour that was just slow costs no handshake
HARMLESS_LAG = 0.05  # timers that run later than this show a loaded host,
LAG_FACTOR = 10  # and a neighbour may then be silent for this many times the lag longer
LONGEST_LAG = 1.0
LAG_DECAY = 0.9  # at each tick
SECOND_DIALLER_DELAY = 1.0  # the lower name dials first, so that most links cost one handshake
DIALABLE_DELAY = 4.0  # instead, once others have reached this peer: they are only slow
SUSPECT_REDIAL_DELAY = 2.0  # a stalled connection needs replacing, and a slow one does not
DIAL_BACK_FIRST = 2.0  # a peer that nobody has dialled by then asks a neighbour to try
DIAL_BACK_TIMEOUT = 5.0
DIAL_BACK_INTERVAL = 30.0  # after a failure: the fault may be that neighbour's, or mended
REDIAL_FIRST = 0.2
REDIAL_LONGEST = 4.0
STABLE_AFTER = 5.0  # only a connection that lasted this long resets the back-off
UNPLANNED_LINK_GRACE = 3.0  # to drain an old link, or for our copy of a new plan to arrive
LINK_QUEUE_BYTES = 12 * MIB  # a full window and a half; then the longest flow loses its last
FIRST_BURST = 64 * KIB  # that a link gives the kernel, before it waits for that to be sent
MIN_BURST = 8 * KIB
MAX_BURST = 1 * MIB
BURST_TIME = 0.02  # The burst follows what the link sends in this time.
DRAIN_RETRY = 0.01  # when no descriptor is left with which to wait
WATCH_TICKS = 4  # between pings on a link in use; 3 would keep step with the heartbeats
STALL = 0.25  # A pong is late once it has taken this much longer than the quickest.
BUSY_BYTES = 3 * KIB  # lately; a link that carries this is only loaded if its pong is late
STALL_WEIGHT = 0.15  # of the latest tick, in a link's share of stalled ticks
SLOW_SHARE = 0.35  # three stalled ticks in a row, or one in two for three seconds
WELL_SHARE = 0.05  # about five seconds without one
MOST_IN_DOUBT = 2  # links at once; more have a common cause
DETOUR_HOPS = 8  # Then a packet takes slow links too, so that it arrives if there is no other way.

# --- Routing and the directory

MIN_TTL = 32  # leaves room to search around failures even where routes are short
MAX_TTL = 128  # bounds the path that a packet carries
TTL_FACTOR = 3  # times the route's bound, as in the paper
TRANSIT_TTL = 64  # of a packet for another ring, which may have to search in three
SHORT_TTL = 24  # below MIN_TTL, which tells relays not to search for a neighbour that is down
FIRST_SEARCH_PAUSE = 4.0  # after a search that failed; it then doubles
LONGEST_SEARCH_PAUSE = 16.0
ROUTE_CACHE = 4096  # destinations per view
DIRECTORY_REPLICAS = 5  # with three, losing a fifth of 50 peers would often lose a record
STAND_INS = 8  # for a record whose replicas are all down; a fault that took those may take more
MAX_DEPOSITS = 1024  # records at one stand-in; then it takes no more
MAX_RECORD = 3 * KIB  # signed, with the longest tags and homes
COORDINATOR_SILENCE = 3.0  # It answers each pulse, so it is then a second late.
FIRST_REPLICA_CHECK = 0.1  # after the coordinator has gone; the pause then doubles
LONGEST_REPLICA_CHECK = 8.0  # A send outlasts it, and the deposit that follows.
RECORD_CACHE = 8192  # It grows only for those in use: at most two for each destination.
RECORD_FRESHNESS = 60.0  # then a record in use is checked again: its name may have changed hands
MAX_LOOKUPS = 8192  # under way
LOOKUP_STEP_TIMEOUT = 0.5  # one replica, then the others, then the coordinator
FIND_TIMEOUT = 5.0  # the coordinator answers for a joining peer once that is placed
FIRST_REFRESH = 0.25  # a window full of bounces causes one lookup; the pause then doubles
LONGEST_REFRESH = 4.0
LOCATOR_REUSE = 0.1  # a busy destination asks the directory this seldom, unless there is news
PROBE_INTERVAL = 0.5
OLD_LAYOUT_GRACE = 2.5  # packets addressed before a re-plan find their way while its links last
OLD_LAYOUTS = 2  # kept at once, when re-plans follow each other within the grace

# --- Zones and leaves

NEAR = 0.01  # the round trip within which peers share a zone
MAX_ZONES = 256  # every relay's assignment has a route to each; further hosts become leaves
MAX_NEXT_ZONES = 3  # for one destination: the first choice and two detours
MAX_BORDERS = 12  # towards one zone; those of all next zones must fit the bits of an integer
HOMES_IN_USE = 2  # by a leaf; a member of a site holds one uplink
MAX_HOMES = 4  # with the spares, which it dials once it has lost others
MAX_LEAVES = 8192  # at one relay, uplinks included
SPARE_HOME_DELAY = 1.0  # a home that only dropped its connection is back by then
MAX_CANDIDATES = 8  # addresses that a peer offers; the coordinator adds the one that it sees
HOST_CACHE = 1024  # parsed addresses: every assignment repeats its neighbours' candidates
DIAL_STAGGER = 0.25  # between two addresses of one peer, as RFC 8305 recommends
TRIAL_TIMEOUT = 3.5  # after the last address is dialled: time for two more SYNs
MAX_TRIALS = 1024  # peers being dialled for the coordinator or a neighbour
TRIAL_PINGS = 12
TRIAL_PING_INTERVAL = 0.04
STEADY_SAMPLES = 1.15  # most pings within this of the least: distance is steady, and load is not
LINK_PING_TICKS = 86  # 30 s; it takes the place of a heartbeat
LINK_PINGS = 3  # a link's round trip is the least of so many, and the first come in a row
PUNCH_TRIES = 3
PUNCH_SYNS = 16  # in one try, each once the last is refused, so that two of them cross
PUNCH_PAUSE = 30.0  # after the last; by then the coordinator has usually withdrawn the link

# --- End-to-end sessions

REKEY_AFTER = 120.0
REKEY_PACKETS = 1 << 20  # 65 GiB at most, far within what AES-GCM allows one key
REKEY_HARD_LIMIT = 1.5  # times those two; then a session ends, used or idle, replaced or not
MAX_SESSIONS = 8192  # peers; then the oldest's sessions end, which costs it a handshake
SESSIONS_WITH_ONE_PEER = 5
MAX_UNCONFIRMED = 256  # packets that wait for the lookup of their sender; then the oldest is lost
MAX_UNPROVEN_SESSIONS = 1024  # answered, but not used yet
MAX_HANDSHAKE = 128
HANDSHAKE_LOOKUPS = 2  # for one that does not open; records that evict each other would never end
HANDSHAKE_LIFETIME = 10.0
FEATURE_FRESHNESS = 10.0  # then a new handshake checks whether a peer still lacks a feature
SESSION_SWEEP = 5.0
MAX_REVOKED = 10_000  # peers; every peer holds the whole list

# --- Channels: one per destination and topic

CHUNK_BYTES = 65 * KIB  # a 64 KiB payload fits with its envelope
SHARED_CHUNK_BYTES = 62 * KIB  # With the longest topic, it fits one Noise message.
BULK_BYTES = 16 * KIB  # From here on, a second Noise message costs less than the copies do.
MIN_CHUNK = 8 * KIB  # Headers and acknowledgements then add about 3%.
CHUNK_TIME = 0.01  # A chunk is a flow's turn, and holds what the path carries in this time.
SMALL_MESSAGE = 1 * KIB  # It need not wait for its turn.
MESSAGE_OVERHEAD = 200  # charged per queued message, so that byte limits count real memory
PACKET_OVERHEAD = 150  # charged to the window, so that it bounds tiny chunks too
BATCH_BYTES = 64 * KIB  # of posts that share a batch, which always fits one chunk
FIRST_WINDOW = 32 * KIB  # More would overflow the queue of a thin link.
MIN_WINDOW = 16 * KIB  # a second, at 128 kbit/s
MAX_WINDOW = 8 * MIB  # 55 MB/s at a round trip of 150 ms
WINDOW_GAIN = 1.25  # The surplus finds out whether the path has more to give.
OPENING_GAIN = 3  # instead, until a round trip first shows a queue,
QUEUELESS = 1.2  # by being over this many times the least
QUEUEING_DELAY = 0.01  # that a bulk flow may add to a path beyond that
LONGEST_GAP = 0.015  # between acknowledgements that a window bridges, or else one round trip
RATE_SPAN = 0.25  # The rate is the highest of two such spans,
RATE_SPAN_ROUND_TRIPS = 6  # each at least so many round trips long.
LEAST_ROUND_TRIP_LIFETIME = 12.0  # TCP's BBR stalls a link every 10 s, and must not be in step.
SECOND_SAMPLE_DELAY = 0.5
MAX_WINDOW_CHUNKS = 256
MIN_PROBE = 0.1  # links are TCP: loss is rare, and scheduling delay is not
MIN_RETRANSMIT = 0.2  # for handshakes, and for peers that answer no probe
PROBES_BEFORE_DOUBT = 2  # Then the address is looked up again, and the window starts afresh.
ACK_DELAY = 0.005  # where nobody waits for it; below MIN_REORDERING, so that it looks like no loss
ACK_BYTES = 16 * KIB  # then it goes at once
ACK_OVERHEAD = 512  # charged for each message, so at most 32 wait for one acknowledgement
MIN_REORDERING = 0.01  # packets overtake each other only when a route changes
CLOCK_RATE_MARGIN = 0.99  # two hosts agree on a duration to within a percent
EAGER_BACKOFF = 1.0  # a route that has healed is found within this,
EAGER_TIMEOUTS = 9  # for this many tries; then they thin out
LONGEST_BACKOFF = 4.0
EXPIRY_GRANULARITY = 0.02  # timeouts are checked in batches this far apart
OUTBOX_MESSAGES = 8192  # per channel; then send and post wait
OUTBOX_BYTES = 8 * MIB
OUTBOX_TOTAL_BYTES = 64 * MIB
OUTBOX_RESERVE = 8 * KIB  # per channel, beyond the total, so stuck channels starve no other
OUTBOX_EXTRA_BYTES = 64 * MIB  # likewise, for one larger message on each channel that is empty
POSTS_PER_TURN = 512  # a tight loop of posts lets the event loop run this often
MAX_SENDING_CHANNELS = 4096
MAX_RECEIVING_CHANNELS = 8192
SENDER_IDLE = 60.0
RECEIVER_IDLE = 2 * SENDER_IDLE  # the sender forgets a channel first
HELD_TOTAL_BYTES = 32 * MIB  # chunks that came early, or wait for room in the inbox
REASSEMBLY_TOTAL_BYTES = 64 * MIB
STALE_ASSEMBLY = 10.0  # when that is short, a silent sender's half message makes way
INBOX_MESSAGES = 16 * 1024  # per topic; then senders wait
INBOX_BYTES = 16 * MIB
INBOX_TOTAL_BYTES = 64 * MIB
INBOX_EXTRA_BYTES = 64 * MIB  # beyond the total, for the topics on which readers last waited
MAX_INBOX_TOPICS = 256  # that hold unread messages; as many more may be such topics

# --- Requests and streams

CONCURRENCY = 256  # handlers that `serve` runs at once, unless it is told otherwise
MAX_CANCELLED = 16 * 1024  # requests; then the oldest is forgotten, and may run after all
MAX_STREAMS = 2048
MAX_STREAMS_WITH_ONE_PEER = 1024  # so that one peer cannot take them all
MAX_LISTENERS = 256
MAX_ALLOWED = 1024  # names, for one listener
FIRST_STREAM_WINDOW = 256 * KIB
MAX_STREAM_WINDOW = 1 * MIB  # that a program gives or holds
MAX_EXTRA_CREDIT = 7 * MIB  # beyond that, for a stream that is read quickly over a long path
EXTRA_CREDIT_TOTAL = 64 * MIB
CREDIT_ROUND_TRIPS = 4  # A stream may have credit for what its program reads in so many.
CREDIT_SPAN = 0.02  # the shortest time over which that is measured
STREAM_PIECE = 64 * KIB  # with its envelope, it fills one packet
STREAM_WRITE_BUFFER = 64 * KIB  # beyond the credit; then `drain` waits
MAX_FRAMES_IN_FLIGHT = 64  # of one stream; further small writes wait for a turn, and are joined
STREAM_TICK = 1.0
STREAM_PING_TICKS = 5  # an idle stream learns this soon that the other end has gone
STREAM_DEAD_TICKS = 30  # with nothing acknowledged; it outlasts any rerouting

# --- Keepalives, while a peer holds a request or is about to get a call

KEEPALIVE_INTERVAL = 0.5  # of silence, before it is probed
KEEPALIVE_RETRY = 0.25  # The pause grows with the silence,
LONGEST_KEEPALIVE_RETRY = 2.0
KEEPALIVE_IDLE = 5.0  # and probes end this long after anybody last cared.
SUSPECT_SILENCE = 0.75  # Calls to a service then prefer its other instances,
DOWN_SILENCE = 5.0  # and now so do those with a key, and `retry` gives it up.
GONE_AFTER = 1.25  # since a neighbour saw it close its link: time for either end to redial
HANG_UP_MEMORY = 30.0  # for which that neighbour says so; it outlasts an offer and an eviction

# --- Tags and members

MAX_TAGS = 16  # of one peer; they are in its record, and so in its neighbours' assignments
MAX_RETAGGED = 2048  # the latest changes, which every peer holds; older ones are only in records
RESTART_GRACE = 60.0  # Calls wait for a member that left this lately.
MEMBERS_PER_PAGE = 256
MAX_ROSTERS = 256  # lists that one peer follows: of everybody, of a tag or of a service
ROSTER_IDLE = 60.0  # then it is no longer followed, but is kept in case the coordinator goes
ROSTER_PATIENCE = 2.0  # for the coordinator, before its last list or an error is given instead
ROSTER_SLACK = 1024  # changes beyond twice its size; then its log is compacted
MAX_WATCHERS = 1024  # calls that wait for a list or for a change
FAN_OUT = 1024  # members with which one `send_all` or `request_all` deals at once
FAN_OUT_MARGIN = 0.1  # Its calls end this much early, so that the whole ends within its timeout.

# --- Services

MAX_OFFERS = 64  # services that one peer offers
MAX_SERVERS = 1024  # calls of `serve` and `listen` that offer them
MAX_INSTANCES = 512  # of one service, or subscribers under one token; their list fits a packet
MAX_HELD_OFFERS = 16 * 1024  # at one replica
MAX_OFFER = 4 * KIB  # with its peer's record
SPARE_REPLICAS = 27  # for offers, where all the others are peers of 0.1.0, which hold none
OFFER_RENEWAL = 5.0
OFFER_LIFETIME = 16.0  # It outlasts two lost renewals.
OFFER_PAUSE = 0.5  # between renewals that changes of the links or the layout cause
OFFER_TIMEOUT = 1.0  # for a replica to confirm an offer; the program then goes on without
MAX_CALLED = 128  # services that one peer calls at once, counting each of their topics
MAX_KEY = 1 * KIB
SERVICE_REFRESH = 2.0  # A caller asks two replicas this often,
SERVICE_IDLE = 10.0  # until it has made no call for this long.
SERVICE_TICK = 0.1  # while calls are under way
SEARCH_ROUND = 0.2  # An instance that is just starting is found within the first.
SEARCH_ROUNDS = 10  # Then any one answer is enough to say that there is no instance.
FRESH_ANSWER = 0.25  # An instance that has been quiet for longer is probed before it gets a call.
REFUSAL_MEMORY = 2.0
MAX_TRIES = 3  # of a request with `retry`, which may be what kills its instances
FIRST_CALL_WINDOW = 4  # calls under way for each instance; the rest wait for the first to be free
CALL_WINDOW_GROWTH = 64  # each second, while calls wait
CHOICES = 4  # instances that are compared for one call
SLOW_FACTOR = 1.5  # Up to this many times the best latency,
LATENCY_NOISE = 0.001  # and this much more, instances count as equal.
LATENCY_WEIGHT = 0.2  # of the latest call
LATENCY_CALLS = 64  # An instance that was passed over for so many calls is tried again.
MAX_UNANSWERED = 64 * 1024  # requests that a peer or a program is known to hold
DRAIN_TIMEOUT = 10.0  # for an instance that stops to finish what it has
LEFTOVER_TIMEOUT = 1.0  # for each of those messages, which another reader may have taken

# --- Publish and subscribe

MAX_SUBJECT = 255  # bytes, so that one holds its length
MAX_PUBLISHED = 1 * MIB  # A subscriber on a thin link must be seen to get somewhere.
SUBJECT_CACHE = 8192
MAX_AUDIENCES = 1024  # first tokens under which a peer publishes at once
AUDIENCE_REFRESH = 0.5  # between questions for new subscribers, while it does
SUBSCRIPTION_GRACE = 1.0  # A subscription that is this old misses nothing in silence.
AUDIENCE_FRESHNESS = 0.9 * SUBSCRIPTION_GRACE  # of the list by which a message is done
AUDIENCE_TIMEOUT = 5.0  # with no replica answering; then `flush` raises
INVITE_RETRY = 2.0  # with no answer; the pause then doubles
GATHERING = 1.0  # for invited subscribers, before the first of them are sent what they lack
RETENTION = 3.0  # of delivered messages, for a subscriber that is found just after them
RETAINED_BYTES = 4 * MIB
PUBLISHER_IDLE = 300.0  # then the feeds under that token end
PUBLISHER_MEMORY = 16 * 1024  # subjects, and feeds that have ended; they tell who has a gap
MAX_FEEDS = 4096  # different patterns at one publisher
FEED_BATCH_BYTES = 120 * KIB  # With its seal and its parts' headers, it fits two chunks.
PUBLISHES_PER_TURN = MAX_PACKET_ITEMS  # Each batch costs each subscriber a signature's check.
FEED_FANOUT = 4  # in a zone, and again between zones
MAX_COPIES = 2 * FEED_FANOUT
FEED_TTL = 32
FEED_TICK = 0.1  # while some subscriber is behind
PROGRESS_INTERVAL = 0.25  # A publisher asks its subscribers how far they are this often,
PROGRESS_RATE = 50  # but for no more answers a second than this,
LONGEST_PROGRESS_INTERVAL = 2.0  # within this,
PROGRESS_BYTES = 512 * KIB  # and also after so much, counted as the outbox does.
UNASKED_PROGRESS_BYTES = 64 * KIB  # A subscriber that takes long for this much says so by itself.
FEED_DOUBT = 0.5  # without progress; then the subscriber and the peers above it are probed
FEED_STALL = 2.0  # then it gets another parent, although they all answer
UNFIT_MEMORY = 30.0  # for which a peer that has failed those below it passes nothing on
REPAIR_DELAY = 0.2
REPAIR_RETRY = 2.0  # A repair is seldom lost, but it often waits behind newer batches.
REPAIR_BYTES = 1 * MIB  # for one subscriber at a time
SUBSCRIBER_LAG = 10.0  # for which one holds its publisher up; twice that if it may be blameless
ROUTE_REFRESH = 30.0  # between batches that carry the whole tree
MAX_FEED_ROUTES = 8192  # that one peer passes batches on by; then the oldest is forgotten
RELAY_BYTES = 16 * MIB  # queued for one child: a publisher's outbox, and as much in repairs
RELAY_TOTAL_BYTES = 64 * MIB  # and as much again for children that have next to nothing queued
MAX_SUBSCRIPTIONS = 1024  # at one peer
MAX_SUBSCRIBED_TOKENS = 256  # Each is an offer, to be renewed.
MAX_INBOUND_FEEDS = 8192  # publishers, each counted for every pattern
MAX_EARLY_BATCHES = 16 * 1024  # beyond the next one; an outbox holds fewer
HELD_FEED_BYTES = 64 * MIB  # batches that came early, or wait for a reader
SUBSCRIPTION_BYTES = 8 * MIB  # unread; then its publishers wait
SUBSCRIPTIONS_TOTAL_BYTES = 128 * MIB  # then each takes one batch at a time
SUBSCRIPTION_READ = 256 * KIB  # that a program is given at once
READER_LAG = 5.0  # for which a program holds its feeds up; less than its publishers wait
SUBSCRIBER_TICK = 0.5
SUBSCRIBER_PAUSE = 9.0  # of the peer itself; its publishers may then have stopped waiting
SOURCE_CHECK = 30.0  # of a publisher's silence; it is then asked, ever more rarely,
SOURCE_MEMORY = 3600.0  # and in the end forgotten.

# --- Durable messages

QUEUE_QUOTA = 2048 * MIB  # on the disk, in each direction, unless the settings say otherwise
SPOOL_OVERHEAD = 64  # charged for each message
MAX_RUNS = 16 * 1024  # that hold any message, in each direction; their counts are in memory
REMEMBERED_RUNS = 4096  # empty ones, of one sender; a backup from before those could repeat
REMEMBERED_ACKS = 16 * 1024  # by a program; far more than a daemon can have yet to commit
DISK_RESERVE = 64 * MIB  # stays free, or a quarter of a small disk
DISK_RETRY = 2.0
SPOOL_LOG_BYTES = 1 * MIB  # then SQLite's log is moved into the file; so much may stay unused too
VACUUM_BYTES = 32 * MIB  # that one commit gives back
VETTING_TIMEOUT = 1.0  # for word of a new destination; its messages are then queued without
TRANSFER_BYTES = 512 * KIB  # or one larger message; also what is read for a topic's inbox at once
TRANSFERS_TOTAL_BYTES = 32 * MIB  # under way at a sender, and unwritten at a receiver
SLOWEST_RATE = 8 * KIB  # a second; a transfer's timeout allows for it, and then doubles
FIRST_TRANSFER_PAUSE = 0.1  # after a failure; it then doubles
LONGEST_TRANSFER_PAUSE = 5.0
ABSENT_TRIES_RATE = 20  # a second, over all destinations
FULL_RETRY = 1.0  # when the receiver has no room
RECIPIENT_IDLE = 10.0
FETCH_RUNS = 32  # senders that share one read for the inbox
HANDLER_PAUSES = (0.25, 0.5, 1.0, 2.0)  # between tries; the fifth failure makes a dead letter
LISTED_LETTERS = 1000

# --- The policy

MAX_RULES = 4096
MAX_POLICY = 240 * KIB  # signed; a peer can give it back to a coordinator that has lost it
GRANT_CACHE = 32 * 1024  # pairs of peers and the rules between them; then it starts afresh
ALLOWED_CACHE = 8192  # verdicts; likewise
POLICY_PULL_DELAY = 0.5  # for the coordinator's copy, before a neighbour is asked for its own
POLICY_PULL_RETRY = 2.0  # and then the next
POLICY_SKEW = 5.0  # for which a subscriber holds a batch that a later policy may allow
REFUSAL_LOG_BURST = 10  # lines,
REFUSAL_LOG_RATE = 0.1  # and then so many a second
REFUSAL_NOTICES = 100  # a second, by which a sender tells destinations what it has refused itself

# --- Tunnels

MAX_TUNNELS = 128  # that a daemon holds; each takes up to two listeners
TUNNEL_RETRY = 2.0  # for one whose port is in use, or whose service the policy forbids
SOCKS_TIMEOUT = 10.0  # for a client's greeting and request
MAX_SOCKS_GREETINGS = 256  # unfinished; then the oldest is closed

# --- The local socket

MAX_LOCAL_CLIENTS = 256
MAX_LOCAL_BYTES = 128 * MIB  # per client, in calls: more than the library's outbox lets through
LOCAL_TASK_OVERHEAD = 2 * KIB  # charged per waiting recv or trace
MAX_LEASE_MESSAGES = 1024  # that one call leases
MAX_LEASE_BYTES = 1 * MIB
PREFETCH_SPAN = 0.005  # a reader prefetches what it reads in this time, so others get their share
LONGEST_LEASE = 0.05  # then what is unread goes back
CONFIRM_RETRY = 0.001  # while the socket is too full to say that a message is taken
RESTART_TIMEOUT = 10.0  # a call waits this long for a daemon that has gone
LOCAL_REDIAL = 0.1
LOCAL_TICK = 1.0
LOCAL_DEAD_TICKS = 10  # of silence while a call is due, and a client gives up on its daemon

# --- Monitoring

HOP_BUCKETS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
ROUND_TRIP_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
MAX_HTTP_CONNECTIONS = 128  # then the oldest is closed
MAX_HTTP_REQUEST = 64 * KIB
HTTP_SHUTDOWN = 0.5  # for calls in progress
STARTUP_TIMEOUT = 30.0  # then systemd is told that a daemon has started, although it still waits
NOTIFY_INTERVAL = 1.0  # to systemd, whose watchdog must allow several times this
NOTIFY_STARTING_INTERVAL = 0.1

# --- The control connection

JOIN_TIMEOUT = 30.0  # outlasts the eviction of a dead predecessor or neighbour
PULSE_INTERVAL = 2.0
DEAD_PULSES = 5
FAILOVER_PULSES = 3  # instead, given other addresses: a leader so silent has lost its lease
MAX_PULSE_NAMES = 1024
MAX_REPORT_NAMES = 512  # destinations in one report of demand; the meter holds twice as many
MAX_REPORT_COUNT = 1e12  # keeps the coordinator's sums finite
LONGEST_REPORT_SPAN = 10.0  # an hour's outage must not arrive as one burst
RESUME_DELAY = 2.0  # for the coordinator, before a restarted peer uses its saved assignment
READY_TIMEOUT = 2.0  # a new peer waits this long for its last links, once one is up
LEAVE_FLUSH = 0.5  # for its last replies to be acknowledged
LEAVE_POLL = 0.01
LEAVE_TIMEOUT = 3.0  # with closing, a peer that has no calls to finish stops within 5 s
LEAVE_DRAIN = 0.2  # it keeps relaying while its neighbours take their new assignments
