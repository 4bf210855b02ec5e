"""Where hosts are: in regions, and some of them behind NAT. Every LAN has the same addresses."""

from dataclasses import dataclass, field
from itertools import count

BETWEEN_REGIONS = 0.02  # one way, for each step between their numbers


@dataclass(eq=False)
class Site:
    name: str  # also its public address
    region: int = 0
    keeps_ports: bool = True
    isolates: bool = False  # its hosts share that address, but no LAN
    hosts: dict[str, str] = field(default_factory=dict)  # by private address

    def __repr__(self):
        return self.name


class Geography:
    def __init__(self):
        self.places = []  # the regions and sites to which new hosts go
        self._where = {}

    def put(self, host, place):
        if site := self.site_of(host):
            del site.hosts[self.own(host)]
        self._where[host] = place
        if isinstance(place, Site):
            addresses = (f"192.168.1.{number}" for number in count(2))
            place.hosts[next(each for each in addresses if each not in place.hosts)] = host

    def place_of(self, host):
        return self._where.get(host, 0)

    def site_of(self, host):
        return place if isinstance(place := self.place_of(host), Site) else None

    def own(self, host):
        """The address of its interface."""
        if site := self.site_of(host):
            return next(address for address, each in site.hosts.items() if each == host)
        return f"{host}.region{region}" if (region := self.place_of(host)) else host

    def seen(self, host):
        return site.name if (site := self.site_of(host)) else self.own(host)

    def keeps_ports(self, host):
        return (site := self.site_of(host)) is None or site.keeps_ports

    def resolve(self, dialler, address):
        """The host that a SYN reaches, if any."""
        if (site := self.site_of(dialler)) and address in site.hosts:
            return None if site.isolates else site.hosts[address]
        host = address.partition(".")[0]
        is_public = not address.startswith(("192.", "nat")) and not self.site_of(host)
        return host if is_public and self.own(host) == address else None

    def delay(self, a, b):
        first, second = (getattr(at, "region", at) for at in map(self.place_of, (a, b)))
        return BETWEEN_REGIONS * abs(first - second)
