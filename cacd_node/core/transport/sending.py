"""The table of channels on which this peer sends."""

from collections.abc import Iterator
from math import inf

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.route.directory import Directory
from cacd_node.core.transport.channel import Channel
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.core.transport.sessions import NoiseSessions, Origin
from cacd_node.errors import ProtocolError
from cacd_node.wire import packet as wire
from cacd_node.wire.packet import Accept, Ack, Reset


class Sender:
    """The shell's outbox bounds the messages, and the channels that have any."""

    def __init__(self, context: Context, sessions: NoiseSessions, directory: Directory) -> None:
        self._context = context
        self._sessions = sessions
        self._directory = directory
        self._channels: dict[str, dict[str, Channel]] = {}  # by destination, then topic
        self._count = 0
        sessions.handle(wire.ACCEPT, Accept, self._replied)
        sessions.handle(wire.ACK, Ack, self._replied)
        sessions.handle(wire.RESET, Reset, self._replied)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Channel]:
        return (channel for topics in self._channels.values() for channel in topics.values())

    def to(self, dst: str) -> list[Channel]:
        return list(self._channels.get(dst, {}).values())

    def send(self, dst: str, topic: str, message: Outgoing) -> None:
        (self._find(dst, topic) or self._open(dst, topic)).add(message)

    def withdraw(self, dst: str, topic: str, message: Outgoing) -> None:
        if channel := self._find(dst, topic):
            channel.withdraw(message)

    def _find(self, dst: str, topic: str) -> Channel | None:
        topics = self._channels.get(dst)
        return topics.get(topic) if topics else None

    def _open(self, dst: str, topic: str) -> Channel:
        if self._count >= limits.MAX_SENDING_CHANNELS:
            for idle in [channel for channel in self if not channel.unsettled]:
                self._forget(idle)
        channel = Channel(self._context, self._sessions, self._directory, dst, topic, self._forget)
        self._channels.setdefault(dst, {})[topic] = channel
        self._count += 1
        return channel

    def _forget(self, channel: Channel) -> None:
        if self._find(channel.dst, channel.topic) is channel and not channel.unsettled:
            channel.stop()
            self._count -= 1
            del self._channels[channel.dst][channel.topic]
            if not self._channels[channel.dst]:
                del self._channels[channel.dst]

    def _replied(self, origin: Origin, body: Accept | Ack | Reset) -> None:
        channel = self._find(origin.src, body.topic)
        if channel is None:
            return
        if isinstance(body, Ack):
            if not 0 <= body.hops <= limits.MAX_TTL:
                raise ProtocolError("an acknowledgement with an impossible hop count")
            channel.acknowledged(body)
        elif isinstance(body, Accept):
            channel.accepted(body, origin.session.key)
        elif 0 <= body.memory < inf:
            channel.reset(body, origin.session.key)
        else:
            raise ProtocolError("a reset whose memory is no span of time")
