"""Every error that cacd raises on purpose. Each message is one line that names the cause."""


class CacdError(Exception):
    """The root of the tree."""


class InvalidArgument(CacdError, ValueError):
    """The caller's mistake: a name, address, setting, file or payload that cannot be used."""


class PayloadTooLarge(InvalidArgument):
    """The payload is over the limit. Nothing was sent."""


class DeliveryError(CacdError):
    """A message was not confirmed. The subclass says whether it can have arrived."""


class UnknownPeer(DeliveryError):
    """No member has that name or codeword now. The message did not arrive."""


class DeliveryTimeout(DeliveryError, TimeoutError):
    """No acknowledgement came in time. The message arrives once or never."""


class PeerLost(DeliveryError):
    """The destination restarted or left with the message under way. It arrived once or never."""


class JoinRefused(CacdError):
    """The coordinator turned this peer away, or is not the one that the peer trusts."""


class JoinTimeout(CacdError, TimeoutError):
    """The peer was not ready in time. The message says what it was waiting for."""


class StateError(CacdError):
    """A state folder is in use, damaged, unwritable, or from a later release."""


class ListenError(CacdError):
    """An address cannot be listened on."""


class NodeClosed(CacdError):
    """The peer has stopped, or has not been entered yet."""


class DaemonUnavailable(CacdError):
    """No daemon answers, or it went away during the call."""


class ProtocolError(CacdError):
    """The other side's mistake: it sent something that the protocol does not allow."""


class VersionMismatch(ProtocolError):
    """The other side speaks another version of the wire protocol."""
