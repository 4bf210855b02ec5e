"""The files of a coordinator's state folder."""

ADMIN_TOKEN_FILE = "admin.token"
DATABASE_FILE = "state.sqlite"
ENDPOINTS_FILE = "endpoints.json"  # exists only while the coordinator serves
