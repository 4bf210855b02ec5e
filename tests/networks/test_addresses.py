"""Addresses that mislead: a name with a dead one, and a proxy's in place of a peer's."""

import subprocess
import sys
from pathlib import Path

from cacd_node.wire.names import Address
from tests.needs import need_namespaces
from tests.networks.deployment import HUB, PORT, eventually

PROXY_PORT = 7401
QUICK_JOIN = 8  # A peer that waits for the dead address to time out takes ten seconds.
_SWALLOW_IPV6 = """
table ip6 faults {
    chain input { type filter hook input priority 0; meta l4proto tcp drop; }
}
"""


def with_hosts_file(path):
    """A command that follows these words sees `path` as /etc/hosts."""
    return ("unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /etc/hosts; exec "$@"', path)


async def test_a_peer_joins_quickly_though_the_coordinators_ipv6_address_is_dead(deploy, tmp_path):
    need_namespaces("mount", "mount", "getent")
    overlay = deploy()
    internet, namespaces = overlay.internet, overlay.internet.namespaces
    internet.add_host("alice")
    namespaces.ip(HUB, "address add 2001:db8::1/64 dev eth0 nodad")
    namespaces.ip("alice", "address add 2001:db8::2/64 dev eth0 nodad")
    namespaces.nft(HUB, _SWALLOW_IPV6)
    hosts = tmp_path / "hosts"
    hosts.write_text(f"2001:db8::1 hub.test\n{internet.addresses[HUB]} hub.test\n")
    lookup = [*namespaces.prefix("alice"), *with_hosts_file(hosts), "getent", "ahosts", "hub.test"]
    assert subprocess.check_output(lookup, text=True).startswith("2001:db8::1 ")  # noqa: ASYNC221

    overlay.cluster.bootstrap = f"hub.test:{PORT}"
    overlay.start_on_host("alice", with_hosts_file(hosts))
    await overlay.processes["alice"].shows(lambda status: True)
    await overlay.ready(within=QUICK_JOIN)
    assert await overlay.listed("state") == {"alice": "up"}


def put_a_proxy_before_the_coordinator(overlay):
    cluster, internet = overlay.cluster, overlay.internet
    words = [sys.executable, "-I", Path(__file__).with_name("proxy.py"), str(PROXY_PORT), str(PORT)]
    proxy = subprocess.Popen([*internet.namespaces.prefix(HUB), *words], stdout=subprocess.PIPE)
    cluster.stack.enter_context(proxy)
    cluster.stack.callback(proxy.kill)
    assert proxy.stdout.readline() == b"listening\n"
    cluster.bootstrap = f"{internet.addresses[HUB]}:{PROXY_PORT}"


async def test_peers_that_join_through_a_proxy_link_by_their_own_addresses(deploy):
    overlay, names = deploy(), ("alice", "bob", "carol")
    put_a_proxy_before_the_coordinator(overlay)
    overlay.start(*names)
    await overlay.ready()
    await overlay.assert_every_pair_delivers()

    def assert_own(addresses, peers):
        hosts = {name: Address.parse(address, 0).host for name, address in addresses.items()}
        assert hosts == {name: overlay.internet.addresses[name] for name in peers}

    async def all_go_by_their_own_addresses():
        assert_own(await overlay.listed("address"), names)
        for name in names:
            links = await overlay.links(name)
            assert_own({peer: link["address"] for peer, link in links.items()}, {*names} - {name})

    await eventually(all_go_by_their_own_addresses)
