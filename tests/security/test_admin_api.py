import http.client
import json
import logging
import socket
from contextlib import ExitStack, closing

import pytest

from cacd_bootstrap.runtime import daemon
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_node import limits
from cacd_node.process.folder import StateFolder
from cacd_node.wire.names import Address
from cacd_tools.admin import read_admin_token
from tests.coordinator.process import PATIENCE, Daemon

ROUTES = [
    *(("GET", path) for path in ("peers", "status", "topology", "tokens", "demand")),
    *(("POST", path) for path in ("approve", "revoke", "tokens", "replan")),
    ("DELETE", "tokens"),
]


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    with ExitStack() as stack:
        yield Daemon(stack, tmp_path_factory.mktemp("admin") / "coordinator")


def http_address(coordinator):
    return Address.parse(coordinator.endpoints["http"].removeprefix("http://"), 0)


def call(coordinator, method, path, body, authorization):
    headers = {"Authorization": authorization} if authorization else {}
    with closing(http.client.HTTPConnection(*http_address(coordinator), PATIENCE)) as connection:
        connection.request(method, f"/api/v1/{path}", body, headers)
        response = connection.getresponse()
        return response.status, json.load(response)


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_every_route_needs_the_admin_token(coordinator, method, path):
    token = read_admin_token(coordinator.folder)
    for wrong in (None, "Bearer ", token, f"Bearer {token[:-1]}", f"Bearer {token}x", "Bearer é"):
        status, answer = call(coordinator, method, path, None, wrong)
        assert status == 401
        assert "admin token" in answer["error"]
    assert coordinator.call(path, method)[0] not in (401, 404, 405, 500)


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("tokens", b"{", 400, "JSON"),
        ("tokens", b"\xff", 400, "JSON"),
        ("tokens", b"[" * 10_000, 400, "JSON"),
        ("tokens", b"[]", 400, "object"),
        ("tokens", b'{"single-use": true}', 400, "single-use"),
        ("tokens", b'{"a\\n\\u001b[2J": 1}', 400, "not permitted"),
        ("tokens", b'{"single_use": "no"}', 400, "single_use"),
        ("tokens", b'{"expires_in": 0}', 400, "expires_in"),
        ("tokens", b'{"expires_in": NaN}', 400, "expires_in"),
        ("tokens", b'{"expires_in": 1e99}', 400, "expires_in"),
        ("tokens", b" " * (limits.MAX_HTTP_REQUEST + 1), 413, "too large"),
        ("revoke", b"{}", 400, "name"),
        ("revoke", b'{"name": "a\\nb"}', 400, "name"),
        ("revoke", b'{"name": "nobody"}', 409, "no peer is named nobody"),
        ("approve", b'{"name": "a", "fingerprint": 1}', 400, "fingerprint"),
        ("approve", b'{"name": "nobody"}', 409, "waiting for approval"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_body_gets_one_line_and_changes_nothing(coordinator, path, body, status, cause):
    before = coordinator.call("tokens")
    bearer = f"Bearer {read_admin_token(coordinator.folder)}"
    code, answer = call(coordinator, "POST", path, body, bearer)
    assert code == status
    assert cause in answer["error"]
    assert answer["error"].isprintable()
    assert coordinator.call("tokens") == before


def test_a_malformed_request_does_not_put_its_token_in_the_log(coordinator):
    """As from curl, with a token that was copied with a stray control character."""
    token = read_admin_token(coordinator.folder)
    request = f"GET /api/v1/peers HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\r\n\r\n"
    with socket.create_connection(http_address(coordinator), PATIENCE) as connection:
        connection.sendall(request.encode())
        assert b" 400 " in connection.recv(100)
    assert token not in coordinator.log
    assert "Traceback" not in coordinator.log


@pytest.mark.parametrize(
    ("is_open", "host", "warns"),
    [(True, "0.0.0.0", True), (True, "192.0.2.1", True), (True, "::1", False), (False, "", False)],
)
def test_open_warns_off_loopback(tmp_path, caplog, is_open, host, warns):
    """Only the announcement: a test must not open an overlay to the network."""
    settings = CoordinatorSettings(open=is_open)
    with closing(StateFolder(tmp_path / "state")) as folder, caplog.at_level(logging.WARNING):
        daemon._announce(settings, folder, Address(host, 7400), settings.http)
    assert ["--open admits anybody" in line for line in caplog.messages] == [True] * warns
