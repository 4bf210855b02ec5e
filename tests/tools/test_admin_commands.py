import socket
import subprocess
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from cacd_node.trust.tokens import Token
from tests.coordinator.process import wait_for
from tests.tools.running import SCRIPTS, assert_one_line, cacd, environment, json_of, output_of


@pytest.fixture
def deaf_url():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{deaf.getsockname()[1]}"


def test_peers_lists_the_members(overlay):
    report = json_of("peers", "--state-dir", overlay.coordinator)
    assert sorted(peer["name"] for peer in report["peers"]) == ["alice", "bob"]
    _, *rows = output_of("peers", CACD_STATE_DIR=overlay.coordinator).decode().splitlines()
    assert [row.split()[:3] for row in rows] == [
        [peer["name"], peer["state"], peer["codeword"]] for peer in report["peers"]
    ]


def test_each_token_is_new_and_printed_alone(overlay):
    (plain,) = output_of("token", "create", "--state-dir", overlay.coordinator).splitlines()
    other = json_of("token", "create", "--state-dir", overlay.coordinator)["token"]
    assert Token.parse(plain.decode()).secret != Token.parse(other).secret


def test_a_url_and_a_token_replace_the_state_folder_and_bypass_proxies(overlay, deaf_url):
    file = overlay.coordinator / "admin.token"
    for token in (["--admin-token-file", file], ["--admin-token", file.read_text()]):
        report = json_of("peers", "--url", overlay.http, *token, http_proxy=deaf_url, no_proxy="")
        assert len(report["peers"]) == 2


def test_a_wrong_admin_token_is_refused(overlay):
    assert_one_line(cacd("peers", "--url", overlay.http, "--admin-token", "wrong"), 1, "token")


def test_the_peers_port_is_told_from_the_admin_api(overlay):
    assert_one_line(cacd("peers", "--url", overlay.listen, "--admin-token", "a"), 1, "--http")


def test_an_unreachable_coordinator_is_named(deaf_url):
    result = cacd("peers", "--url", deaf_url, "--admin-token", "a")
    assert_one_line(result, 1, f"{deaf_url}: connection refused")


def test_damaged_endpoints_are_named(tmp_path):
    (tmp_path / "endpoints.json").write_text("[]")
    assert_one_line(cacd("peers", "--state-dir", tmp_path), 1, "endpoints.json is damaged")


def test_the_token_follows_no_redirect(deaf_url):
    class Redirect(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(302)
            self.send_header("Location", deaf_url)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Redirect) as server:
        Thread(target=server.handle_request, daemon=True).start()
        result = cacd("peers", "--url", f"127.0.0.1:{server.server_port}", "--admin-token", "a")
    assert_one_line(result, 1, "not a coordinator's admin API (HTTP 302)")


def test_a_token_can_be_asked_for_at_once_and_a_crashed_coordinator_is_not_asked(tmp_path):
    ports = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    command = [SCRIPTS / "cacd", "token", "create", "--state-dir", tmp_path]
    with (
        subprocess.Popen([SCRIPTS / "cacd-bootstrap", "--state-dir", tmp_path, *ports]) as daemon,
        ExitStack() as stack,
    ):
        stack.callback(daemon.kill)
        wait_for((tmp_path / "lock").exists)
        Token.parse(subprocess.check_output(command, env=environment(), text=True))
    assert (tmp_path / "endpoints.json").exists()
    assert_one_line(cacd("peers", "--state-dir", tmp_path), 1, "no coordinator is running")
