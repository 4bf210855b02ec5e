"""The committed state of each release, in stored/. It serves checkouts that have no history.

    .venv/bin/python -m tests.compatibility.fixtures 0.1.0

writes it afresh, with that release's own daemons. It needs etcd and libfaketime.
"""

import asyncio
import json
import os
import shutil
import sys
from base64 import b64decode, b64encode
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.releases import install
from tests.compatibility.state import StoredOverlay
from tests.needs import clock_off_by
from tests.peer.cluster import Cluster
from tests.store.etcd import Etcd
from tests.tools.running import output_of

STORED = Path(__file__).with_name("stored")


def facts_of(version):
    return json.loads((STORED / version / "facts.json").read_text())


def put_in_etcd(version, etcd):
    """Returns the store's URL."""
    prefix = f"stored/{version}"
    for name, value in json.loads((STORED / version / "etcd.json").read_text()).items():
        etcd.call("kv/put", key=_base64(f"/{prefix}/{name}"), value=value)
    return etcd.url(prefix).replace(str(etcd.secret), str(STORED / version / "store.secret"))


def _base64(text):
    return b64encode(text.encode()).decode()


def _write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


async def _regenerate(release, cluster):
    etcd = Etcd(cluster.stack, cluster.folder)
    url = etcd.url("cacd")
    # Every certificate has expired from the start, the authority's too, so no later day differs.
    _, *variables = clock_off_by("-11y")
    os.environ.update(variable.split("=") for variable in [*variables, "NO_FAKE_STAT=1"])
    overlay = StoredOverlay(cluster, url)
    await overlay.found(release)
    await overlay.stop()

    target = STORED / release.version
    shutil.rmtree(target, ignore_errors=True)
    (run,) = overlay.facts["runs"]
    for name in (*overlay.facts["statuses"], run["away"], run["revoked"]):
        ignored = shutil.ignore_patterns("lock")
        shutil.copytree(cluster.folder / name, target / "peers" / name, ignore=ignored)
    # The same overlay in both stores, so that one set of peers serves both.
    output_of("store", "backup", target / "state.sqlite", "--store", url, scripts=release.scripts)
    found = etcd.call("kv/range", key=_base64("/cacd/"), range_end=_base64("/cacd0"))["kvs"]
    keys = {b64decode(each["key"]).decode().removeprefix("/cacd/"): each["value"] for each in found}
    _write_json(target / "etcd.json", keys)
    shutil.copy(etcd.secret, target / "store.secret")
    _write_json(target / "facts.json", overlay.facts)


async def main(version):
    with TemporaryDirectory() as folder:
        cluster = Cluster(Path(folder))
        try:
            await _regenerate(install(version), cluster)
        finally:
            await cluster.close()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
