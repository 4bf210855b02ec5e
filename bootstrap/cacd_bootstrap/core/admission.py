"""Who may join, and under which name."""

from hashlib import sha256
from itertools import count

from cacd_bootstrap import limits
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import Binding, Saved, SavedToken
from cacd_node.errors import CacdError
from cacd_node.limits import MAX_NAME
from cacd_node.wire.control import Join


class Refused(Exception):
    def __init__(self, reason: str, *, final: bool = True) -> None:
        self.reason = reason
        self.final = final


class NameTaken(Refused):
    def __init__(self, name: str) -> None:
        super().__init__(f"the name {name} belongs to another key; choose another name")


class Admission:
    """The tokens, and the key that each name is bound to."""

    def __init__(self, saved: Saved, outbox: Outbox, *, open_to_all: bool) -> None:
        self.bindings = saved.bindings
        self._names = {binding.key: name for name, binding in saved.bindings.items()}
        self._tokens = saved.tokens
        self._outbox = outbox
        self._open_to_all = open_to_all

    def add_token(self, secret: bytes) -> None:
        if len(self._tokens) >= limits.MAX_TOKENS:
            raise CacdError(
                f"there are {limits.MAX_TOKENS:,} tokens already; one can admit many peers"
            )
        self._tokens.add(_digest(secret))
        self._outbox.save(f"token/{_digest(secret)}", SavedToken().encode())

    def name_for(self, join: Join) -> str:
        """The name that the holder of `join.key` may have. Raises Refused."""
        if known := self._names.get(join.key):
            if known != join.name and not join.any_suffix:
                raise Refused(
                    f"this key was admitted as {known} and cannot become {join.name}; "
                    "keep the name, or use a new state folder"
                )
            return known
        self._check_token(join.secret)  # first, so that strangers learn no names
        if len(self.bindings) >= limits.MAX_MEMBERS:
            raise Refused(f"the overlay has reached its limit of {limits.MAX_MEMBERS:,} names")
        if join.name not in self.bindings:
            return join.name
        if not join.any_suffix:
            raise NameTaken(join.name)
        suffixes = (f"-{number}" for number in count(2))
        candidates = (join.name[: MAX_NAME - len(suffix)] + suffix for suffix in suffixes)
        return next(name for name in candidates if name not in self.bindings)

    def bind(self, name: str, join: Join) -> None:
        binding = Binding(key=join.key, ephemeral=join.ephemeral)
        if self.bindings.get(name) != binding:
            self.bindings[name] = binding
            self._names[join.key] = name
            self._outbox.save(f"name/{name}", binding.encode())

    def release(self, name: str) -> None:
        """A peer has gone. Unless it was ephemeral, its name waits for it."""
        if self.bindings[name].ephemeral:
            del self._names[self.bindings.pop(name).key]
            self._outbox.save(f"name/{name}", None)

    def _check_token(self, secret: bytes) -> None:
        if self._open_to_all or _digest(secret) in self._tokens:
            return
        cause = "this coordinator did not issue the token" if secret else "joining needs a token"
        raise Refused(f"{cause}; get one with: cacd token create")


def _digest(secret: bytes) -> str:
    """A secret is long and random, so a fast hash keeps it safe."""
    return sha256(secret).hexdigest()
