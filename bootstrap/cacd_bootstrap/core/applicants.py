"""Peers that came without a token. They keep asking, so none of this needs saving."""

from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_node.errors import CacdError
from cacd_node.trust.certificates import fingerprint, shown
from cacd_node.wire.control import Join
from cacd_node.wire.names import Address


class Applicant(NamedTuple):
    join: Join
    address: Address  # the host is the one that we see, not the one that it claims
    asked_at: float

    @property
    def fingerprint(self) -> str:
        return shown(fingerprint(self.join.key))


class Applicants(dict[bytes, Applicant]):
    """Applicants are ordered by when they last asked, so the stalest is dropped first."""

    def add(self, applicant: Applicant) -> bool:
        """Returns whether the applicant is new."""
        is_new = self.pop(applicant.join.key, None) is None
        self[applicant.join.key] = applicant
        if len(self) > limits.MAX_APPLICANTS:
            del self[next(iter(self))]
        return is_new

    def sweep(self, now: float) -> None:
        for key, applicant in list(self.items()):
            if now - applicant.asked_at > limits.APPLICANT_SILENCE:
                del self[key]

    def find(self, name: str, expected: str | None) -> Applicant:
        named = [each for each in self.values() if each.join.name == name]
        if not named:
            raise CacdError(f"no peer named {name} is waiting for approval; see: cacd peers")
        matching = [each for each in named if expected in (None, each.fingerprint)]
        if not matching:
            raise CacdError(f"no peer that waits as {name} has that fingerprint; see: cacd peers")
        if len(matching) > 1:
            raise CacdError(f"{len(matching)} peers wait as {name}; choose one with --fingerprint")
        return matching[0]
