"""The sending end of a channel: one destination and topic, exactly once and in order.

Open is answered by Accept, with a number that only this run of the receiver knows. Chunks are
then numbered, and sent again until they are acknowledged or all their messages have timed out.
A receiver that does not know the number answers Reset, and the channel opens afresh.
"""

from collections.abc import Callable, Iterable
from math import inf

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.events import MessagesSettled
from cacd_node.core.transport.chunks import Backlog, Chunk, Outgoing
from cacd_node.core.transport.congestion import CongestionWindow
from cacd_node.core.transport.destination import NO_ANSWER, Destinations
from cacd_node.core.transport.handshakes import NoiseSession
from cacd_node.errors import (
    CacdError,
    Cause,
    Code,
    DeliveryError,
    DeliveryTimeout,
    PeerLost,
    UnknownPeer,
)
from cacd_node.results import Receipt
from cacd_node.wire import packet as wire
from cacd_node.wire.envelopes import TOPIC_FEATURES
from cacd_node.wire.features import Feature, feature_names
from cacd_node.wire.packet import Accept, Ack, Data, Open, Reject, Reset

_INBOX_FULL = Cause(Code.INBOX_FULL, "its inbox is full")


class Channel:
    def __init__(
        self,
        context: Context,
        destinations: Destinations,
        dst: str,
        topic: str,
        on_idle: Callable[["Channel"], None],
    ) -> None:
        self.dst, self.topic = dst, topic
        self.unsettled = 0
        self._context = context
        self._destination = destinations.attach(dst, self)
        self._features = TOPIC_FEATURES.get(topic, 0)  # that the receiver must have
        self._backlog = Backlog()
        self._flight: dict[int, Chunk] = {}  # by sequence number, without gaps
        self._retry = Alarm(context, self._timed_out)
        self._expiry = Alarm(context, self._expire)
        self._idle = Alarm(context, lambda: on_idle(self))
        self._pump_is_due = False
        self._is_blocked = False  # until the destination resumes it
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
        self._recovering_below = 0  # One loss event halves the window once.
        self._receiver_full = False
        self._retry.clear()

    # --- From the sender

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
            self._destination.answered()
            self._number, self._key = accept.channel, key
            self._congestion = CongestionWindow(self._context)
            self._congestion.measured(self._context.age_of(accept.stamp))
            self._retry.clear()
            self._pump()

    def acknowledged(self, ack: Ack) -> None:
        if ack.channel != self._number or not self._floor <= ack.expected <= self._next_seq:
            return
        self._destination.answered()
        rtt = self._congestion.rtt
        if ack.stamp >= 0:
            rtt = self._context.age_of(ack.stamp)
            self._congestion.measured(rtt)
        if ack.expected > self._floor:
            self._retry.clear()
        delivered: list[Outgoing] = []
        while self._floor < ack.expected:
            chunk = self._take_head()
            self._congestion.acknowledged(chunk.size)
            if chunk.completes:
                delivered += chunk.messages
        self._settle(delivered, Receipt(ack.hops, rtt))
        if held := self._flight.get(ack.kept):
            held.kept = True
            self._leave_network(held)
        reopened = self._receiver_full and not ack.full
        self._receiver_full = ack.full
        if not ack.full:
            self._detect_losses(self._context.stamp if reopened and ack.stamp < 0 else ack.stamp)
        self._pump()

    def rejected(self, reject: Reject) -> None:
        if reject.channel == self._number and (chunk := self._flight.get(reject.seq)):
            text = f"{self.dst} does not understand the message, or one that was sent with it"
            error = DeliveryError(f"{text}; it was not delivered", code=Code.NOT_UNDERSTOOD)
            self._settle(chunk.messages, error)
            self._discard_settled()
            self._send_again()

    def reset(self, reset: Reset, key: bytes) -> None:
        if reset.channel != self._number:
            return
        # The last holder of the name may still run, cut off from the rest, and have taken anything.
        memory = reset.memory * limits.CLOCK_RATE_MARGIN if key == self._key else 0
        self._restarted(self._context.now - memory)

    def _restarted(self, horizon: float) -> None:
        doubtful = [message for message in self._messages() if message.sent_at <= horizon]
        text = f"{self.dst} restarted; the message arrived once or never"
        self._start_over(doubtful, PeerLost(text, code=Code.RESTARTED))

    # --- From the destination

    def name_unknown(self) -> None:
        sent = [message for message in self._messages() if message.sent_at < inf]
        text = f"{self.dst} has left; the message arrived once or never"
        self._settle(sent, PeerLost(text, code=Code.LEFT))
        self._start_over(self._messages(), UnknownPeer(f"no peer is named {self.dst}"))

    def resume(self) -> None:
        self._is_blocked = False
        if self.unsettled:
            self._send_again()

    # --- Sending

    def _pump(self) -> None:
        self._pump_is_due = False
        if not self.unsettled:
            self._rest()
            return
        is_opening = self._number is None and self._retry.when < inf
        if is_opening or not (session := self._reach()):
            return
        if self._number is None:
            opening = Open(self._nonce, self.topic, self._context.stamp)
            self._destination.send(session, wire.OPEN, opening)
        elif session.key == self._key:
            self._fill_window(session)
        else:
            self._restarted(self._context.now)
            return
        if self._retry.when == inf:
            self._retry.after(self._congestion.retransmit_after)

    def _reach(self) -> NoiseSession | None:
        session = None if self._is_blocked else self._destination.reach(self._features)
        self._is_blocked = session is None
        if session and (lacking := self._features & ~session.features):
            text = f"{self.dst} runs an older release, without {', '.join(feature_names(lacking))}"
            unsent = [message for message in self._messages() if message.sent_at == inf]
            self._settle(unsent, DeliveryError(f"{text}; upgrade it", code=Code.OLD_PEER))
            self._restarted(self._context.now)  # The rest left before it was rolled back.
            return None
        return session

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
        """The receiver may have to hold all that is unacknowledged."""
        return not self._flight or (
            not self._receiver_full
            and self._flight_bytes < limits.MAX_WINDOW
            and len(self._flight) < limits.MAX_WINDOW_CHUNKS
        )

    def _transmit(self, seq: int, session: NoiseSession) -> None:
        assert self._number is not None
        chunk, context = self._flight[seq], self._context
        chunk.stamp = stamp = context.stamp
        if not chunk.in_network:
            chunk.in_network = True
            self._network_bytes += chunk.size
        deadlines = [context.stamp_at(each.deadline) for each in chunk.messages if each.request]
        contents = (chunk.total, chunk.offset, chunk.parts, deadlines)
        data = Data(self._number, self.topic, seq, self._floor, stamp, *contents)
        body = data if session.features & Feature.DEADLINES else data[:-1]
        self._destination.send(session, wire.DATA, body)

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
        if self._congestion.timeouts and not self._receiver_full:
            self._destination.unanswered()
        self._congestion.timed_out()
        self._recovering_below = self._next_seq
        self._send_again()

    def _send_again(self) -> None:
        """Only the first chunk goes, because its acknowledgement shows what else is missing."""
        self._retry.clear()
        if self._flight and (session := self._reach()):
            self._context.counters["retransmissions"] += 1
            self._transmit(self._floor, session)
        self._pump()

    # --- Endings

    def _messages(self) -> list[Outgoing]:
        """The unsettled ones, in order."""
        flying = (message for chunk in self._flight.values() for message in chunk.messages)
        every = dict.fromkeys((*flying, *self._backlog.messages))
        return [message for message in every if not message.settled]

    def _expire(self) -> None:
        now, messages = self._context.now, self._messages()
        code, text = self._destination.cause or (_INBOX_FULL if self._receiver_full else NO_ANSWER)
        for fate, sent in (("arrives once or never", True), ("was not delivered", False)):
            late = [m for m in messages if m.deadline <= now and (m.sent_at < inf) == sent]
            whole = f"timed out sending to {self.dst}: {text}; the message {fate}"
            self._settle(late, DeliveryTimeout(whole, code=code))
        earliest = min((each.deadline for each in messages if not each.settled), default=inf)
        self._expiry.at(max(earliest, now + limits.EXPIRY_GRANULARITY))
        self._discard_settled()
        self._pump()

    def _discard_settled(self) -> None:
        self._backlog.discard_settled()
        while self._flight and self._flight[self._floor].abandoned:
            self._take_head()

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
        self._congestion.timeouts, self._is_blocked = 0, False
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
        if settled := [each for each in self._mark_settled(messages) if each.ticket is not None]:
            count = sum([len(message.payloads) for message in settled])
            counter = "messages_sent" if isinstance(outcome, Receipt) else "messages_failed"
            self._context.counters[counter] += count
            self._context.events.append(MessagesSettled(self.dst, self.topic, settled, outcome))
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
