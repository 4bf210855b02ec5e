"""The files of a coordinator's state folder, and the formats of its store."""

ADMIN_TOKEN_FILE = "admin.token"
DATABASE_FILE = "state.sqlite"
ENDPOINTS_FILE = "endpoints.json"  # exists only while the coordinator serves

# While the state has this entry, its store has that format, at which a release without zones stops.
FORMAT_KEY = "format"
PLAIN_FORMAT, ZONED_FORMAT = b"1", b"2"
