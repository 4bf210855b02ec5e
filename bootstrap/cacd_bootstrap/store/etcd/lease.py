"""Leadership: the key `leader`, which etcd deletes when its holder's lease runs out."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from threading import Event, Thread

from cacd_bootstrap import limits
from cacd_bootstrap.store.etcd.gateway import Gateway, changed_at, get, leased_by, put
from cacd_bootstrap.store.protocol import Unavailable
from cacd_node.clock import uptime
from cacd_node.wire.names import printable


class LeaderExists(Unavailable):
    def __init__(self, holder: bytes) -> None:
        self.holder = printable(holder.decode(errors="replace"))
        super().__init__(f"the leader is {self.holder}")


class Lease:
    """One term as the leader. Writes rest on `fence` alone; the clock only ends the term early."""

    def __init__(self, gateway: Gateway, holder: str) -> None:
        """Raises LeaderExists if there is a leader."""
        self._gateway = gateway
        self._key = key = gateway.url.key_of("leader")
        if leader := gateway.read(get(key)).found.get(key):  # a read costs etcd no disk sync
            raise LeaderExists(leader.value)
        asked = uptime()
        self._id = int(gateway.call("lease/grant", {"TTL": limits.LEASE})["ID"])
        self.ends_at = asked + limits.LEASE - limits.LEASE_MARGIN
        self._end_reason = "it was not renewed in time"
        self.fence = leased_by(key, self._id)
        claim = put(key, holder.encode(), self._id)
        leader = gateway.transact([changed_at(key, 0)], [claim], [get(key)]).found.get(key)
        if leader and leader.lease != self._id:  # it is ours if the first answer was lost
            self.release()
            raise LeaderExists(leader.value)

    def confirm(self) -> None:
        if uptime() >= self.ends_at:
            raise Unavailable(f"the lease has ended: {self._end_reason}")

    def renew(self) -> None:
        """Raises only once the term is over. One that has ended never resumes."""
        self.confirm()
        asked, timeout = uptime(), limits.ETCD_RENEWAL_TIMEOUT
        try:
            answer = self._gateway.call("lease/keepalive", {"ID": str(self._id)}, timeout)
            # The key can be deleted while the lease lives, and only a quorum knows for sure.
            held = self._gateway.call("kv/txn", {"compare": [self.fence]}, timeout)
        except Unavailable as error:
            self._end_reason = str(error)
        else:
            self.confirm()
            if int(answer.get("TTL", 0)) > 0 and held.get("succeeded"):
                self.ends_at = asked + limits.LEASE - limits.LEASE_MARGIN
                self._end_reason = "it was not renewed in time"
            else:
                self.end("etcd has taken it away")
        self.confirm()

    def end(self, reason: str) -> None:
        self.ends_at, self._end_reason = -inf, reason

    def release(self) -> None:
        """Revoking the lease spares a standby the wait for it to run out."""
        self.end("it was given up")
        with suppress(Unavailable):
            self._gateway.call("lease/revoke", {"ID": str(self._id)}, limits.ETCD_RENEWAL_TIMEOUT)


@contextmanager
def renewed(lease: Lease) -> Iterator[None]:
    """A thread renews the lease for a program with no event loop, and releases it at the end."""
    done = Event()

    def renew() -> None:
        with suppress(Unavailable):  # the next write reports the loss
            while not done.wait(limits.LEASE_RENEWAL):
                lease.renew()

    renewer = Thread(target=renew)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        lease.release()
