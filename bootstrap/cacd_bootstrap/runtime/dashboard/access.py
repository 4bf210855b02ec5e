"""Who may read the dashboard's data."""

import hmac
from ipaddress import ip_address

from aiohttp import web

from cacd_bootstrap.runtime.dashboard.token import dashboard_token
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_node.errors import InvalidArgument
from cacd_node.wire.names import Address, quoted


class Access:
    def __init__(self, settings: CoordinatorSettings, admin_token: str) -> None:
        self._expected = f"Bearer {dashboard_token(admin_token)}".encode()
        self.is_open = settings.open_dashboard
        self._own_names = {"localhost", settings.http.host.lower()}

    def why_refused(self, request: web.Request) -> str | None:
        shown = request.headers.get("Authorization", "").encode(errors="replace")
        if hmac.compare_digest(shown, self._expected):
            return None
        if not self.is_open:
            return "this needs the dashboard's token, from: cacd dashboard"
        host = request.headers.get("Host", "")
        if self._cannot_be_rebound(host):
            return None
        return (
            "--open-dashboard serves an IP address, localhost or the host in --http; "
            f"as {quoted(host)} this needs the dashboard's token, from: cacd dashboard"
        )

    def _cannot_be_rebound(self, header: str) -> bool:
        """Any web site can point a name of its own at us, and then read us as its own origin."""
        try:
            host = Address.parse(header, 0).host.lower()
            if host not in self._own_names:
                ip_address(host)
        except (InvalidArgument, ValueError):
            return False
        return True
