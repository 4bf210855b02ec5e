"""Runs the core under asyncio: one timer, and each effect carried out."""

import asyncio
import socket
from collections.abc import Callable
from math import inf
from random import SystemRandom
from typing import Any

from cacd_node.api.outbox import Outbox, Parcel
from cacd_node.clock import uptime
from cacd_node.core import effects
from cacd_node.core.chunks import Outgoing
from cacd_node.core.context import log
from cacd_node.core.inbox import Arrival
from cacd_node.core.membership import Application
from cacd_node.core.peer import Peer
from cacd_node.errors import CacdError, NodeClosed, StateError
from cacd_node.process.listening import bound_address
from cacd_node.results import Trace
from cacd_node.runtime.network import Network
from cacd_node.runtime.readers import Readers
from cacd_node.runtime.storage import SavedPlace, Storage
from cacd_node.trust.identity import Identity
from cacd_node.wire.names import Address

_TIMER_SLACK = 0.001  # uvloop rounds to milliseconds, and a timer that is early would spin


class Shell:
    def __init__(
        self, application: Application, listener: socket.socket, storage: Storage | None
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.ready: asyncio.Future[None] = self._loop.create_future()
        self.stopped: asyncio.Future[CacdError | None] = self._loop.create_future()
        self.on_named: Callable[[], None] = lambda: None
        self._peer = Peer(application, uptime(), SystemRandom())
        self.hops, self.round_trips = self._peer.hops, self._peer.round_trips
        self.http: Address | None = None
        self._address = bound_address(listener)
        self._storage = storage
        self._network = Network(self._peer, listener, self._poll)
        self._outbox = Outbox(self._transmit, self._withdraw)
        self._readers = Readers(self._peer.inbox)
        self._probes: set[asyncio.Future[Trace | CacdError]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._poll_is_due = False
        if application.identity.certificate:
            self._network.use(application.identity)
        self._poll_soon()

    @property
    def name(self) -> str:
        return self._peer.name

    def waiting_for(self) -> str | None:
        return "nothing: it has stopped" if self.stopped.done() else self._peer.waiting_for

    def status(self) -> dict[str, Any]:
        status = self._peer.status()
        status["tables"]["tasks"] = len(asyncio.all_tasks(self._loop))
        queues = {
            "inbox": self._peer.inbox.size,
            "outbox": self._outbox.size,
            "links": self._network.queued_bytes,
        }
        http = str(self.http) if self.http else None
        return {**status, "queues": queues, "listen": str(self._address), "http": http}

    def open_outbox(self) -> Outbox:
        if self.stopped.done():
            raise self._closed_error()
        return self._outbox

    async def take(self, topic: str) -> Arrival:
        arrival = await self._readers.take(topic)
        self._poll_soon()
        return arrival

    def put_back(self, topic: str, arrival: Arrival) -> None:
        self._peer.inbox.put_back(topic, arrival)
        self._poll_soon()

    async def probe(self, dst: str, deadline: float) -> Trace:
        self.open_outbox()
        settled = self._loop.create_future()
        self._probes.add(settled)
        number = self._peer.probe(settled, dst, deadline, uptime())
        self._poll()
        try:
            outcome: Trace | CacdError = await settled
        finally:
            self._probes.discard(settled)
            self._peer.withdraw_probe(number)
        if isinstance(outcome, CacdError):
            raise type(outcome)(*outcome.args)
        return outcome

    async def stop(self) -> None:
        """Hand the segment over, if the coordinator is there to take it."""
        try:
            if not self.stopped.done():
                self._peer.leave(uptime())
                self._poll()
                await asyncio.shield(self.stopped)
        finally:
            self._halt(None)
            await self._network.stop()
            if self._storage:
                await self._storage.finish()
        if unread := len(self._peer.inbox):
            log.warning("stopped with %d acknowledged messages unread", unread)

    def _transmit(self, parcel: Parcel) -> None:
        parcel.handle = Outgoing(parcel, parcel.payload, parcel.deadline)
        self._peer.send(parcel.dst, parcel.topic, parcel.handle)
        self._poll_soon()

    def _withdraw(self, parcel: Parcel) -> None:
        self._peer.withdraw(parcel.dst, parcel.topic, parcel.handle)
        parcel.handle = None
        self._poll_soon()

    def _poll_soon(self) -> None:
        """Messages that are sent in one turn of the loop then share packets."""
        if not self._poll_is_due:
            self._poll_is_due = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        self._poll_is_due = False
        if self.stopped.done():
            return
        now = uptime()
        for effect in self._peer.poll(now):
            if type(effect) is effects.Write:
                self._network.write(*effect)
            else:
                self._carry_out(effect)
        self._network.flush()
        if self._peer.wake_at < self._timer_at and not self.stopped.done():
            if self._timer:
                self._timer.cancel()
            self._timer_at = self._peer.wake_at
            self._timer = self._loop.call_later(self._timer_at - now + _TIMER_SLACK, self._woken)

    def _woken(self) -> None:
        self._timer, self._timer_at = None, inf
        self._poll()

    def _carry_out(self, effect: effects.Effect) -> None:
        match effect:
            case effects.Settled():
                self._settle(effect)
            case effects.Readable(topic):
                self._readers.wake(topic)
            case effects.Dial():
                self._network.dial(effect)
            case effects.Close():
                self._network.close(effect)
            case effects.SaveIdentity(identity):
                self._adopt(identity)
            case effects.SaveRevocations(signed) if self._storage:
                self._storage.save_revocations(signed)
            case effects.SaveAssignment(signed) if self._storage:
                self._storage.save_place(SavedPlace(signed, self._address.port) if signed else None)
            case effects.Ready():
                self.ready.set_result(None)
            case effects.Stopped(error):
                self._halt(error)

    def _settle(self, settled: effects.Settled) -> None:
        tickets, outcome = settled
        if isinstance(tickets[0], Parcel) and not isinstance(outcome, Trace):
            for parcel in tickets:
                parcel.handle = None  # a cycle would keep the payload until a collection
            self._outbox.settle(tickets, outcome)
        elif not tickets[0].done():
            tickets[0].set_result(outcome)

    def _adopt(self, identity: Identity) -> None:
        try:
            if self._storage:
                self._storage.save_identity(identity)
        except StateError as error:
            self._halt(error)
        if identity.certificate:
            self._network.use(identity)
            self.on_named()

    def _halt(self, error: CacdError | None) -> None:
        if self.stopped.done():
            return
        self.stopped.set_result(error)
        if self._timer:
            self._timer.cancel()
        closed = self._closed_error()
        self._outbox.fail_all(NodeClosed(f"{closed}; the message arrives once or never"))
        self._readers.close(closed)
        for probe in self._probes:
            if not probe.done():
                probe.set_result(closed)

    def _closed_error(self) -> NodeClosed:
        error = self.stopped.result()
        return NodeClosed(f"the peer has stopped: {error}" if error else "the peer has stopped")
