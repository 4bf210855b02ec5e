"""A plain script, with no event loop: tell a peer how full this disk is.

cacd recv --topic disks     # at bob
python disk_report.py bob   # anywhere, with the daemon in CACD_STATE_DIR
"""

import shutil
import sys

from cacd_node import CacdError, connect_blocking


def report(collector: str) -> None:
    usage = shutil.disk_usage("/")
    with connect_blocking() as node:
        node.send(collector, {"free": usage.free, "total": usage.total}, topic="disks")
        print(f"{collector} has the report of {node.id}")


if __name__ == "__main__":
    try:
        report(sys.argv[1])
    except CacdError as error:  # each is one line that names the cause
        sys.exit(str(error))
