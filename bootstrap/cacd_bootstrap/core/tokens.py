"""The tokens that admit new keys. Only their hashes are kept."""

from collections.abc import Iterator
from datetime import datetime
from hashlib import sha256
from typing import Literal

from cacd_bootstrap import limits
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.refusals import Refused
from cacd_bootstrap.core.saved import SavedToken
from cacd_node.errors import CacdError, Code
from cacd_node.wire.names import quoted

ID_LENGTH = 12  # hex digits of the hash, by which operators and logs name a token

TokenState = Literal["valid", "expired", "spent"]


class Tokens:
    def __init__(self, saved: dict[str, SavedToken], outbox: Outbox) -> None:
        self._tokens = saved
        self._outbox = outbox

    def __iter__(self) -> Iterator[tuple[str, SavedToken]]:
        return ((digest[:ID_LENGTH], token) for digest, token in self._tokens.items())

    def add(self, secret: bytes, token: SavedToken) -> None:
        if len(self._tokens) >= limits.MAX_TOKENS:
            for digest, old in list(self._tokens.items()):
                if state_of(old, token.created) != "valid":
                    self._remove(digest)
        if len(self._tokens) >= limits.MAX_TOKENS:
            raise CacdError(
                f"there are {limits.MAX_TOKENS:,} valid tokens already; see: cacd token list"
            )
        self._put(_digest(secret), token)

    def delete(self, token_id: str) -> None:
        found = [digest for digest in self._tokens if digest[:ID_LENGTH] == token_id]
        if not found:
            # The id is cut short, in case a whole token was given by mistake.
            raise CacdError(
                f"no token has the id {quoted(token_id[:ID_LENGTH])}; ids are in: cacd token list"
            )
        self._remove(found[0])

    def knows(self, secret: bytes) -> bool:
        return _digest(secret) in self._tokens

    def check(self, secret: bytes, wall: datetime) -> SavedToken:
        token = self._tokens.get(_digest(secret))
        if token is None:
            raise _bad_token("was deleted, or this coordinator did not issue it")
        match state_of(token, wall.timestamp()):
            case "spent":
                raise _bad_token("was for one peer, and has been used")
            case "expired":
                raise _bad_token("has expired, by the coordinator's clock")
        return token

    def spend(self, secret: bytes) -> None:
        token = self._tokens[_digest(secret)]
        if token.single_use:
            self._put(_digest(secret), token.updated(spent=True))

    def _put(self, digest: str, token: SavedToken) -> None:
        self._tokens[digest] = token
        self._outbox.save(f"token/{digest}", token.encode())

    def _remove(self, digest: str) -> None:
        del self._tokens[digest]
        self._outbox.save(f"token/{digest}", None)


def state_of(token: SavedToken, moment: float) -> TokenState:
    if token.spent:
        return "spent"
    return "expired" if token.expires is not None and moment >= token.expires else "valid"


def token_id(secret: bytes) -> str:
    return _digest(secret)[:ID_LENGTH]


def _bad_token(flaw: str) -> Refused:
    return Refused(f"the token {flaw}; get a new one with: cacd token create", Code.BAD_TOKEN)


def _digest(secret: bytes) -> str:
    """A secret is long and random, so a fast hash keeps it safe."""
    return sha256(secret).hexdigest()
