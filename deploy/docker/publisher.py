"""Runs beside the coordinator, and gives the peers' containers a join token and each other's names.

That is all that they need of the admin API, so they get neither its token nor the state folder.
"""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from join_volume import MEMBERS, TOKEN, TOKEN_ID, read_words, write_words

from cacd_node import CacdError, DaemonUnavailable
from cacd_tools.admin import Admin, read_admin_token, read_endpoints

START_POLL = 0.1
MEMBERS_POLL = 1.0


def await_coordinator(state_dir: Path) -> Admin:
    while True:
        with suppress(DaemonUnavailable):
            return Admin(read_endpoints(state_dir)["http"], read_admin_token(state_dir))
        time.sleep(START_POLL)


def publish_token(admin: Admin) -> None:
    """Keeps the last one, unless it has been deleted or belongs to a state that is gone."""
    valid = {token["id"] for token in admin.tokens()["tokens"] if token["state"] == "valid"}
    if read_words(TOKEN) and valid.intersection(read_words(TOKEN_ID)):
        return
    # A replica's key goes with its container, so its name must become free again.
    created = admin.issue_token(ephemeral=True)
    write_words(TOKEN, [created["token"]])
    write_words(TOKEN_ID, [created["id"]])


def publish_members(admin: Admin) -> None:
    names = sorted(peer["name"] for peer in admin.peers()["peers"] if peer["codeword"] is not None)
    if names != read_words(MEMBERS):
        write_words(MEMBERS, names)


def main() -> None:
    admin = await_coordinator(Path(os.environ["CACD_STATE_DIR"]))
    publish_token(admin)
    while True:
        publish_members(admin)
        time.sleep(MEMBERS_POLL)


if __name__ == "__main__":
    try:
        main()
    except (CacdError, OSError) as error:
        sys.exit(f"publisher.py: {error}")
