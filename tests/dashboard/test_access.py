"""Who can read what, and the commands that print the address. None of this needs a browser."""

import asyncio
import json
import re
import socket
from contextlib import closing
from http.client import HTTPConnection
from subprocess import DEVNULL, PIPE
from urllib.parse import urlsplit

from cacd_bootstrap.runtime.leadership import Leadership
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_bootstrap.runtime.site import site
from cacd_node.process.monitoring import serving
from cacd_tools.admin import read_admin_token
from tests.coordinator.process import PATIENCE, Daemon
from tests.tools.running import assert_one_line, cacd, environment, json_of, started

DATA = "/dashboard/data/overlay"


def get(url, path, token=None, **headers):
    if token:
        headers["Authorization"] = f"Bearer {token}"
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def test_the_data_needs_the_dashboards_token_which_opens_nothing_else(stack, tmp_path):
    coordinator = Daemon(stack, tmp_path / "coordinator")
    admin_token = read_admin_token(coordinator.folder)
    printed = json_of("dashboard", "--state-dir", coordinator.folder)
    url, token = printed["url"], printed["token"]
    assert url == f"{coordinator.endpoints['http']}/#token={token}"

    page = get(url, "/")
    assert page.status == 200
    assert page.headers["Content-Security-Policy"].startswith("default-src 'none';")
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    assert get(url, "/dashboard/token.py").status == 404
    for path in (DATA, "/dashboard/data/route?from=a&to=b"):
        for wrong in (None, admin_token, token[:-1], "é"):
            refusal = get(url, path, wrong)
            assert (refusal.status, "cacd dashboard" in refusal.text) == (401, True)
            assert json.loads(refusal.text)["open"] is False
    assert json.loads(get(url, DATA, token).text)["peers"] == []
    assert get(url, "/dashboard/data/route?from=a", token).status == 400
    assert coordinator.call("peers", token=token)[0] == 401
    assert coordinator.call("revoke", "POST", token=token)[0] == 401

    result = cacd("dashboard", "--state-dir", coordinator.folder, "--admin-token", "wrong")
    assert_one_line(result, 1, "needs the admin token")


def test_an_open_dashboard_wants_the_token_under_a_name_that_may_be_rebound(stack, tmp_path):
    coordinator = Daemon(stack, tmp_path / "coordinator", "--open-dashboard")
    url = coordinator.endpoints["http"]
    token = json_of("dashboard", "--state-dir", coordinator.folder)["token"]
    for host in ("127.0.0.1:7480", "LOCALHOST", "[::1]:80"):
        assert get(url, DATA, Host=host).status == 200
    for host in ("site.example", "127.0.0.1.site.example:7480", "localhost.example", "7480", "["):
        refusal = get(url, DATA, Host=host)
        assert (refusal.status, json.loads(refusal.text)["open"]) == (401, True)
    assert get(url, DATA, token, Host="site.example").status == 200
    assert get(url, "/api/v1/peers").status == 401


async def test_the_command_gives_the_address_of_a_standby_too(tmp_path):
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    async with serving(
        site(Leadership(), CoordinatorSettings(state_dir=tmp_path), "secret"), listener
    ):
        flags = ("--url", url, "--admin-token", "secret")
        token = (await asyncio.to_thread(json_of, "dashboard", *flags))["token"]
        assert (await asyncio.to_thread(get, url, DATA, token)).status == 503


def test_the_testbed_prints_an_address_that_works(tmp_path):
    options = {"env": environment(TMPDIR=tmp_path), "stdout": DEVNULL, "stderr": PIPE, "text": True}
    with started("cacd", "testbed", "--nodes", "2", **options) as testbed:
        url, token = re.match(r"dashboard: (.*)#token=(.*)", testbed.stderr.readline()).groups()
        assert get(url, DATA, token).status == 200
        testbed.terminate()
        testbed.communicate(timeout=PATIENCE)
