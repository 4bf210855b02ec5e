"""Runs the core under asyncio: one timer, and each effect carried out."""

import asyncio
import socket
from collections.abc import Callable, Iterable, Sequence
from math import inf
from random import SystemRandom
from typing import Any

from cacd_node.api.backend import OnStream, SendFrame, StreamEnd
from cacd_node.api.outbox import Batch, Outbox
from cacd_node.clock import uptime
from cacd_node.core import effects
from cacd_node.core.context import log
from cacd_node.core.control.membership import JoinRequest
from cacd_node.core.peer import Peer
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.core.transport.inbox import Arrival
from cacd_node.errors import CacdError, NodeClosed, ProtocolError, StateError, copy_of
from cacd_node.process.listening import bound_address
from cacd_node.results import Receipt, Trace
from cacd_node.runtime.network import Network
from cacd_node.runtime.readers import Readers
from cacd_node.runtime.requests import Requests
from cacd_node.runtime.storage import SavedPlace, Storage
from cacd_node.runtime.switchboard import Switchboard
from cacd_node.trust.identity import Identity
from cacd_node.wire.envelopes import STREAMS, wrap_reply
from cacd_node.wire.names import Address

_TIMER_SLACK = 0.001  # uvloop rounds to milliseconds, and a timer that is early would spin


class Shell:
    def __init__(self, join: JoinRequest, listener: socket.socket, storage: Storage | None) -> None:
        self._loop = asyncio.get_running_loop()
        self.ready: asyncio.Future[None] = self._loop.create_future()
        self.stopped: asyncio.Future[CacdError | None] = self._loop.create_future()
        self.on_named: Callable[[], None] = lambda: None
        self._peer = Peer(join, uptime(), SystemRandom())
        self.hops, self.round_trips = self._peer.hops, self._peer.round_trips
        self.http: Address | None = None
        self._address = bound_address(listener)
        self._storage = storage
        self._network = Network(self._peer, listener, self._poll)
        self.outbox = Outbox(self._transmit, self._withdraw)
        self._requests = Requests(self.outbox, self._peer.counters)
        self._switchboard = Switchboard(self.outbox)
        self._readers = Readers(self._peer.inbox)
        self._probes: set[asyncio.Future[Trace | CacdError]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._poll_is_due = False
        if join.identity.certificate:
            self._network.use(join.identity)
        self._poll_soon()

    @property
    def name(self) -> str:
        return self._peer.name

    def waiting_for(self) -> str | None:
        return "nothing: it has stopped" if self.stopped.done() else self._peer.waiting_for

    def status(self) -> dict[str, Any]:
        status = self._peer.status()
        status["tables"]["tasks"] = len(asyncio.all_tasks(self._loop))
        status["tables"] |= {"requests": len(self._requests), "streams": len(self._switchboard)}
        queues = {
            "inbox": self._peer.inbox.size,
            "outbox": self.outbox.size,
            "links": self._network.queued_bytes,
        }
        http = str(self.http) if self.http else None
        return {**status, "queues": queues, "listen": str(self._address), "http": http}

    def check_open(self) -> None:
        if self.stopped.done():
            raise self._closed_error()

    def take_now(self, topic: str) -> Arrival | None:
        arrival = self._peer.inbox.take(topic)
        if not self._poll_is_due and self._peer.has_work:
            self._poll_soon()
        return arrival

    def take_some(self, topic: str, most: int, most_bytes: int) -> list[Arrival]:
        self._poll_soon()
        return self._peer.inbox.take_some(topic, most, most_bytes)

    async def take(self, topic: str) -> Arrival:
        arrival = await self._readers.take(topic)
        if self._peer.has_work:
            self._poll_soon()
        return arrival

    def put_back(self, topic: str, arrivals: Sequence[Arrival]) -> None:
        self._peer.inbox.put_back(topic, arrivals)
        self._poll_soon()

    def dial(self, dst: str, topic: str, end: StreamEnd) -> SendFrame:
        return self._switchboard.dial(dst, topic, end)

    def listen_now(
        self, topic: str, allow: frozenset[str] | None, on_stream: OnStream
    ) -> asyncio.Future[CacdError]:
        self.check_open()
        return self._switchboard.listen(topic, allow, on_stream)

    async def listen(
        self, topic: str, allow: frozenset[str] | None, on_stream: OnStream
    ) -> asyncio.Future[CacdError]:
        return self.listen_now(topic, allow, on_stream)

    async def probe(self, dst: str, deadline: float) -> Trace:
        self.check_open()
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
            raise copy_of(outcome)
        return outcome

    async def stop(self) -> None:
        """Hand the segment over, if the coordinator is there to take it."""
        try:
            if not self.stopped.done():
                self._switchboard.close(NodeClosed("the peer has stopped"))
                self.outbox.hand_over()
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

    def _transmit(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            messages = batch.payloads
            if batch.asks:
                messages = [self._requests.begin(batch)]
            elif batch.answers:
                messages = [wrap_reply(batch.answers, messages[0])]
            batch.handle = Outgoing(batch, messages, batch.deadline)
            self._peer.send(batch.dst, batch.topic, batch.handle)
        self._poll()

    def _withdraw(self, batch: Batch) -> None:
        self._requests.forget(batch)
        if batch.handle:
            self._peer.withdraw(batch.dst, batch.topic, batch.handle)
            self._poll_soon()

    def _poll_soon(self) -> None:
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
        if (wake_at := self._peer.wake_at) < self._timer_at and not self.stopped.done():
            if self._timer:
                self._timer.cancel()
            self._timer_at = wake_at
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
            case effects.Delivered():
                self._deliver(effect)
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
        if isinstance(outcome, Trace) or not isinstance(tickets[0], Batch):
            if not tickets[0].done():
                tickets[0].set_result(outcome)
            return
        for batch in tickets:
            batch.handle = None
            if batch.asks and isinstance(outcome, Receipt):
                self._requests.arrived(batch)
            elif batch.asks:
                self._requests.forget(batch)
        if isinstance(outcome, Receipt):
            tickets = [batch for batch in tickets if not batch.asks]
        self.outbox.settle(tickets, outcome)

    def _deliver(self, delivered: effects.Delivered) -> None:
        topic, src, messages = delivered
        handle = self._switchboard.received if topic == STREAMS else self._requests.replied
        for message in messages:
            try:
                handle(src, message)
            except ProtocolError:
                self._peer.counters["dropped_malformed"] += 1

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
        self._switchboard.close(closed)
        self._requests.close()
        self.outbox.fail_all(NodeClosed(f"{closed}; the message arrives once or never"))
        self._readers.close(closed)
        for probe in self._probes:
            if not probe.done():
                probe.set_result(closed)

    def _closed_error(self) -> NodeClosed:
        error = self.stopped.result()
        return NodeClosed(f"the peer has stopped: {error}" if error else "the peer has stopped")
