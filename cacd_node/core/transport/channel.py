"""The sending end of a channel: one destination and topic, exactly once and in order.

Open is answered by Accept, with a number that only this run of the receiver knows. Chunks are
then numbered, and sent again until they are acknowledged or all their messages have timed out.
A receiver that does not know the number answers Reset, and the channel opens afresh.
"""

from collections.abc import Callable, Iterable
from math import inf

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.views import Locator
from cacd_node.core.effects import Settled
from cacd_node.core.route.directory import Directory
from cacd_node.core.transport.chunks import Backlog, Chunk, Outgoing
from cacd_node.core.transport.congestion import CongestionWindow
from cacd_node.core.transport.handshakes import NoiseSession
from cacd_node.core.transport.sessions import NoiseSessions
from cacd_node.errors import CacdError, DeliveryTimeout, PeerLost, UnknownPeer
from cacd_node.results import Receipt
from cacd_node.wire import packet as wire
from cacd_node.wire.packet import Accept, Ack, Data, Open, Reset


class Channel:
    def __init__(
        self,
        context: Context,
        sessions: NoiseSessions,
        directory: Directory,
        dst: str,
        topic: str,
        on_idle: Callable[["Channel"], None],
    ) -> None:
        self.dst, self.topic = dst, topic
        self.unsettled = 0
        self._context = context
        self._sessions = sessions
        self._directory = directory
        self._backlog = Backlog()
        self._flight: dict[int, Chunk] = {}  # by sequence number, without gaps
        self._retry = Alarm(context, self._timed_out)
        self._expiry = Alarm(context, self._expire)
        self._idle = Alarm(context, lambda: on_idle(self))
        self._locator: Locator | None = None  # as last used
        self._next_refresh, self._refresh_pause = -inf, limits.FIRST_REFRESH
        self._pump_is_due = False
        self._trouble = ""
        self._begin()

    def _begin(self) -> None:
        self._nonce = self._context.rng.getrandbits(63)
        self._number: int | None = None
        self._key = b""  # of the peer that accepted
        self._congestion = CongestionWindow(self._context)
        self._flight.clear()
        self._floor = self._next_seq = 0
        self._network_bytes = self._flight_bytes = 0
        self._lost: list[int] = []
        self._recovering_below = 0  # one loss event halves the window once
        self._receiver_full = False
        self._retry.clear()

    # --- From the application

    def add(self, message: Outgoing) -> None:
        self._backlog.messages.append(message)
        self.unsettled += 1
        if message.deadline < self._expiry.when:
            self._expiry.at(message.deadline)
        if not self._pump_is_due:
            self._pump_is_due = True
            self._idle.clear()
            self._context.soon(self._pump)

    def withdraw(self, message: Outgoing) -> None:
        if self._mark_settled([message]):
            self._expiry.at(min(self._expiry.when, self._context.now + limits.EXPIRY_GRANULARITY))

    def stop(self) -> None:
        for alarm in (self._retry, self._expiry, self._idle):
            alarm.clear()

    # --- From the network

    def accepted(self, accept: Accept, key: bytes) -> None:
        if self._number is None and accept.nonce == self._nonce:
            self._number, self._key, self._trouble = accept.channel, key, ""
            self._congestion = CongestionWindow(self._context)
            self._congestion.measured(self._context.age_of(accept.stamp))
            self._retry.clear()
            self._pump()

    def acknowledged(self, ack: Ack) -> None:
        if ack.channel != self._number or not self._floor <= ack.expected <= self._next_seq:
            return
        self._next_refresh, self._refresh_pause = -inf, limits.FIRST_REFRESH
        rtt = self._congestion.rtt
        if ack.stamp >= 0:
            rtt = self._context.age_of(ack.stamp)
            self._congestion.measured(rtt)
        if ack.expected > self._floor:
            self._retry.clear()
        while self._floor < ack.expected:
            chunk = self._take_head()
            self._congestion.acknowledged(chunk.size)
            if chunk.completes:
                self._settle(chunk.messages, Receipt(ack.hops, rtt))
        if held := self._flight.get(ack.kept):
            held.kept = True
            self._leave_network(held)
        reopened = self._receiver_full and not ack.full
        self._receiver_full = ack.full
        self._trouble = "its inbox is full" if ack.full else ""
        if not ack.full:
            self._detect_losses(self._context.stamp if reopened and ack.stamp < 0 else ack.stamp)
        self._pump()

    def reset(self, reset: Reset, key: bytes) -> None:
        if reset.channel != self._number:
            return
        # The last holder of the name may still run, cut off from the rest, and have taken anything.
        memory = reset.memory * limits.CLOCK_RATE_MARGIN if key == self._key else 0
        horizon = self._context.now - memory
        self._restarted(horizon)

    def _restarted(self, horizon: float) -> None:
        self._start_over(
            [message for message in self._messages() if not message.sent_at > horizon],
            PeerLost(f"{self.dst} restarted; the message arrived once or never"),
        )

    def unknown(self) -> None:
        """The directory has no such name."""
        sent = [message for message in self._messages() if message.sent_at < inf]
        self._settle(sent, PeerLost(f"{self.dst} has left; the message arrived once or never"))
        self._start_over(self._messages(), UnknownPeer(f"no peer is named {self.dst}"))

    def bounced(self, reason: str, *, is_news: bool) -> None:
        self._trouble = reason
        if is_news:
            self._refresh()

    def readdress(self) -> None:
        """Something has changed. If it was the address, do not wait for a timeout."""
        if self.unsettled and (self._trouble or self._locator is None):
            locator = self._directory.locate(self.dst)
            if locator and locator != self._locator:
                self._sessions.handshakes.hurry(self.dst)
                self._send_again()

    def secured(self) -> None:
        """There is a new session. If the lack of one held anything up, it can go now."""
        if self.unsettled and (self._trouble or self._number is None):
            self._trouble = ""
            self._send_again()

    # --- Sending

    def _pump(self) -> None:
        self._pump_is_due = False
        if not self.unsettled:
            self._rest()
            return
        if self._number is None:
            if self._retry.when == inf:
                self._send_open()
        elif session := self._reach():  # or the chunks would wait for a timeout, not just for that
            if session.key != self._key:
                self._restarted(self._context.now)
                return
            self._fill_window(session)
        if self._retry.when == inf:
            self._retry.after(self._congestion.retransmit_after)

    def _fill_window(self, session: NoiseSession) -> None:
        while self._network_bytes < self._congestion.window:
            if self._lost:
                seq = self._lost.pop()
                if seq in self._flight and not self._flight[seq].kept:
                    self._context.counters["retransmissions"] += 1
                    self._transmit(seq, session)
            elif (
                self._backlog.messages
                and self._may_start_chunk()
                and (chunk := self._backlog.cut())
            ):
                if chunk.completes:
                    for message in chunk.messages:
                        message.sent_at = min(message.sent_at, self._context.now)
                self._flight[self._next_seq] = chunk
                self._flight_bytes += chunk.size
                self._next_seq += 1
                self._transmit(self._next_seq - 1, session)
            else:
                return

    def _may_start_chunk(self) -> bool:
        """What is unacknowledged, the receiver may have to hold."""
        return not self._flight or (
            not self._receiver_full
            and self._flight_bytes < limits.MAX_WINDOW
            and len(self._flight) < limits.MAX_WINDOW_CHUNKS
        )

    def _send_open(self) -> None:
        self._send(self._reach(), wire.OPEN, Open(self._nonce, self.topic, self._context.stamp))

    def _transmit(self, seq: int, session: NoiseSession | None) -> None:
        assert self._number is not None
        chunk = self._flight[seq]
        chunk.stamp = stamp = self._context.stamp
        if not chunk.in_network:
            chunk.in_network = True
            self._network_bytes += chunk.size
        where = (chunk.total, chunk.offset)
        data = Data(self._number, self.topic, seq, self._floor, stamp, *where, chunk.parts)
        self._send(session, wire.DATA, data)

    def _send(self, session: NoiseSession | None, kind: int, body: Open | Data) -> None:
        if session and self._locator:
            self._sessions.send(session, kind, self._locator, body)

    def _reach(self) -> NoiseSession | None:
        if self._locator is None:
            self._trouble = ""  # the directory's excuse ends with its answer
        self._locator = self._directory.locate(self.dst)
        if self._locator is None:
            self._trouble = self._directory.excuse
            return None
        session = self._sessions.secure(self.dst, self._locator)
        if session is None:
            self._trouble = self._trouble or "no answer"
        return session

    # --- Loss

    def _detect_losses(self, arrived_stamp: int) -> None:
        """A chunk is lost if one sent well after it has arrived (RFC 8985)."""
        threshold = arrived_stamp - self._congestion.reordering * 1e6
        head = self._flight.get(self._floor)
        if head is None or head.stamp >= threshold:
            return
        for chunk in self._flight.values():
            if chunk.stamp < threshold:
                self._leave_network(chunk)
        self._lost = [
            seq
            for seq, chunk in reversed(self._flight.items())
            if not chunk.in_network and not chunk.kept
        ]
        if self._lost and self._lost[-1] >= self._recovering_below:
            self._recovering_below = self._next_seq
            self._congestion.lost()

    def _timed_out(self) -> None:
        is_explained = self._receiver_full or self._trouble in wire.UNREACHABLE
        if self._congestion.timeouts and not is_explained:
            self._refresh()
        self._congestion.timed_out()
        self._recovering_below = self._next_seq
        self._send_again()

    def _send_again(self) -> None:
        """Only the first chunk: its acknowledgement shows what else is missing."""
        self._retry.clear()
        if self._flight:
            self._context.counters["retransmissions"] += 1
            self._transmit(self._floor, self._reach())
        self._pump()

    def _refresh(self) -> None:
        if self._context.now >= self._next_refresh:
            self._next_refresh = self._context.now + self._refresh_pause
            self._refresh_pause = min(2 * self._refresh_pause, limits.LONGEST_REFRESH)
            self._directory.refresh(self.dst)

    # --- Endings

    def _messages(self) -> list[Outgoing]:
        """The unsettled ones, in order."""
        flying = (message for chunk in self._flight.values() for message in chunk.messages)
        every = dict.fromkeys((*flying, *self._backlog.messages))
        return [message for message in every if not message.settled]

    def _expire(self) -> None:
        now, messages = self._context.now, self._messages()
        cause = self._trouble or "no answer"
        for fate, sent in (("arrives once or never", True), ("was not delivered", False)):
            late = [m for m in messages if m.deadline <= now and (m.sent_at < inf) == sent]
            error = DeliveryTimeout(f"timed out sending to {self.dst}: {cause}; the message {fate}")
            self._settle(late, error)
        earliest = min((each.deadline for each in messages if not each.settled), default=inf)
        self._expiry.at(max(earliest, now + limits.EXPIRY_GRANULARITY))
        self._backlog.discard_settled()
        while self._flight and self._flight[self._floor].abandoned:
            self._take_head()
        self._pump()

    def _start_over(self, failed: list[Outgoing], error: CacdError) -> None:
        self._settle(failed, error)
        self._backlog.restart(self._messages())
        for message in self._backlog.messages:
            message.sent_at = inf
        self._begin()
        self._pump()

    def _rest(self) -> None:
        self._retry.clear()
        while self._flight:
            self._take_head()
        self._backlog.discard_settled()
        self._congestion.timeouts = 0
        self._idle.after(limits.SENDER_IDLE)

    def _take_head(self) -> Chunk:
        chunk = self._flight.pop(self._floor)
        self._floor += 1
        self._flight_bytes -= chunk.size
        self._leave_network(chunk)
        return chunk

    def _leave_network(self, chunk: Chunk) -> None:
        if chunk.in_network:
            chunk.in_network = False
            self._network_bytes -= chunk.size

    def _settle(self, messages: Iterable[Outgoing], outcome: Receipt | CacdError) -> None:
        if settled := self._mark_settled(messages):
            count = sum([len(message.payloads) for message in settled])
            counter = "messages_sent" if isinstance(outcome, Receipt) else "messages_failed"
            self._context.counters[counter] += count
            self._context.effects.append(Settled([each.ticket for each in settled], outcome))
            if isinstance(outcome, Receipt) and outcome.hops:
                self._context.hops.add(outcome.hops, count)
                self._context.round_trips.add(outcome.rtt, count)

    def _mark_settled(self, messages: Iterable[Outgoing]) -> list[Outgoing]:
        settled = []
        for message in messages:
            if not message.settled:
                message.settled = True
                settled.append(message)
        self.unsettled -= len(settled)
        return settled
