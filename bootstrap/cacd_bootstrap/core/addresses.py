"""A peer's addresses, and the order in which another should try them.

Addresses only nominate. Carrier NAT, isolated Wi-Fi and proxies share one without a LAN.
"""

from ipaddress import IPv4Network, IPv6Network, ip_network

from cacd_bootstrap.core.saved import Place, Whereabouts
from cacd_node.wire.control import Join
from cacd_node.wire.features import Feature
from cacd_node.wire.model import addresses_of
from cacd_node.wire.names import Address, is_host

Located = Whereabouts | Place


def stated_whereabouts(join: Join, seen_host: str) -> Whereabouts:
    """The address that we see is one candidate. It is wrong if the peer came through a proxy."""
    advertised, seen = Address(join.host or "", join.port), Address(seen_host, join.port)
    own = [each for each in addresses_of(join.candidates) if each.is_routable]
    if not advertised.is_wildcard:
        address, own = advertised, []
    else:
        address = seen if not own or (is_host(seen_host) and seen.is_routable) else own[0]
    if not join.features & Feature.ZONES:
        return Whereabouts(*address, [], "", 0, None, False)
    candidates = list(map(str, dict.fromkeys([*own, address])))
    return Whereabouts(*address, candidates, seen_host, join.features, join.zone, not join.relay)


def hosts_of(where: Located) -> set[str]:
    return {where.seen, *(each.host for each in addresses_of(where.candidates))}


def subnet_of(address: Address) -> IPv4Network | IPv6Network | None:
    """Peers do not tell their masks, so these are the usual ones."""
    ip = address.ip
    return ip_network((ip.packed, 24 if ip.version == 4 else 64), strict=False) if ip else None


def subnets_of(where: Located) -> set[IPv4Network | IPv6Network]:
    return set(filter(None, map(subnet_of, addresses_of(where.candidates))))


def in_ring(target: Located) -> list[str] | None:
    """The candidates for a member of the same ring: first the one that has worked."""
    if len(target.candidates) < 2:
        return target.candidates or None
    return sorted(target.candidates, key=str(target.address).__ne__)


def from_outside(dialler: Located, target: Located) -> list[str]:
    """A LAN comes first for those who may share it.

    Loopback and link-local addresses are only for a dialler that lives on such an address too.
    """
    scopes = set(map(_scope, (Address(dialler.seen, 0), *addresses_of(dialler.candidates))))
    usable = [
        each
        for each in addresses_of(target.candidates)
        if each.is_routable or _scope(each) in scopes - {None}
    ]
    if dialler.seen != target.seen:
        usable.sort(key=lambda each: each.host != target.seen)
    return list(map(str, usable))


def _scope(address: Address) -> str | None:
    if address.is_loopback:
        return "host"
    return "link" if address.ip and address.ip.is_link_local else None
