"""The files of a coordinator's state folder."""

import os
from pathlib import Path

ADMIN_TOKEN_FILE = "admin.token"
DATABASE_FILE = "state.sqlite"
ENDPOINTS_FILE = "endpoints.json"  # exists only while the coordinator serves


def sync_folder(path: Path) -> None:
    """A new file's name is durable only once its folder is synced."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
