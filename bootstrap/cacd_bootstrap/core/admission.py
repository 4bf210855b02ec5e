"""Who may join, and under which name."""

from datetime import datetime
from itertools import count

from cacd_bootstrap import limits
from cacd_bootstrap.core.applicants import Applicants
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.refusals import NameTaken, Refused
from cacd_bootstrap.core.revocations import Revoked
from cacd_bootstrap.core.saved import Binding, Saved
from cacd_bootstrap.core.token_bucket import TokenBucket
from cacd_bootstrap.core.tokens import Tokens
from cacd_node.errors import CacdError, Code
from cacd_node.limits import MAX_NAME
from cacd_node.trust.certificates import Holder
from cacd_node.wire.control import REVOKED, Join


class NeedsApproval(Refused):
    def __init__(self, name: str) -> None:
        reason = f"it needs a token, or approval while it waits: cacd approve {name}"
        super().__init__(reason, final=False)


class Admission:
    def __init__(
        self, saved: Saved, authority: Authority, outbox: Outbox, *, open_to_all: bool
    ) -> None:
        self.bindings = saved.bindings
        self._former = saved.former
        self.tokens = Tokens(saved.tokens, outbox)
        self.applicants = Applicants()
        self.revoked = Revoked(saved.revocations, authority, outbox)
        self._names = {binding.key: name for name, binding in saved.bindings.items()}
        self._session_keys = {binding.session_key for binding in saved.bindings.values()}
        self._anchor = authority.anchor
        self._outbox = outbox
        self._open_to_all = open_to_all
        self._newcomers = TokenBucket(limits.JOIN_BURST, limits.JOINS_PER_SECOND)

    def admit(self, join: Join, wall: datetime) -> str:
        """Returns the name that is now bound to `join.key`, or raises Refused."""
        if join.key in self.revoked or join.session_key in self.revoked:
            raise Refused(REVOKED, Code.REVOKED)
        if known := self._names.get(join.key):
            self._check_return(known, join)
            return known
        # Credentials come first, so that strangers learn no names.
        if self._anchor.vouches_for(join.certificate, Holder(join.name, join.key), wall):
            # Only an ephemeral peer is ever forgotten, unless the store is from a backup.
            return self._bind(join, ephemeral=True)
        if self._open_to_all and not self.tokens.knows(join.secret):
            return self._bind(join, ephemeral=join.ephemeral)
        if not join.secret:
            raise NeedsApproval(join.name)
        token = self.tokens.check(join.secret, wall)
        name = self._bind(join, ephemeral=join.ephemeral or token.ephemeral)
        self.tokens.spend(join.secret)
        return name

    def approve(self, name: str, fingerprint: str | None) -> str:
        """Returns the name that the applicant gets when it next asks."""
        join = self.applicants.find(name, fingerprint).join
        try:
            return self._bind(join, ephemeral=join.ephemeral)
        except Refused as refusal:
            raise CacdError(refusal.reason) from None

    def release(self, name: str) -> None:
        """A peer has gone. Unless it was ephemeral or is revoked, its name waits for it."""
        binding = self.bindings[name]
        if binding.ephemeral or binding.key in self.revoked:
            del self._names[self.bindings.pop(name).key]
            self._session_keys.discard(binding.session_key)
            self._outbox.save(f"name/{name}", None)
            self._remember(name, binding)

    def revoke(self, name: str, wall: datetime) -> Binding:
        """A free name's last holder can be revoked too, since its certificate may be valid."""
        binding = self.bindings.get(name) or self._former.get(name)
        if binding is None:
            raise CacdError(f"no peer is named {name}; see: cacd peers")
        if (current := self._names.get(binding.key, name)) != name:
            raise CacdError(f"{name} has come back as {current}; revoke that name")
        self.revoked.add(binding, wall)
        return binding

    def _remember(self, name: str, binding: Binding) -> None:
        if binding.key not in self.revoked:
            self._former.pop(name, None)
            self._former[name] = binding
            self._outbox.save(f"former/{name}", binding.encode())
        if len(self._former) > limits.MAX_FORMER:
            del self._former[oldest := next(iter(self._former))]
            self._outbox.save(f"former/{oldest}", None)

    def sweep(self, now: float) -> None:
        self.applicants.sweep(now)
        self._newcomers.refill(limits.SWEEP_INTERVAL)

    def _check_return(self, name: str, join: Join) -> None:
        if name != join.name and not join.any_suffix:
            raise Refused(
                f"this key was admitted as {name} and cannot become {join.name}; "
                "keep the name, or use a new state folder"
            )
        if join.session_key != self.bindings[name].session_key:
            raise Refused(f"{name} was admitted with another session key")

    def _bind(self, join: Join, *, ephemeral: bool) -> str:
        if len(self.bindings) >= limits.MAX_MEMBERS:
            raise Refused(f"the overlay has reached its limit of {limits.MAX_MEMBERS:,} names")
        if join.session_key in self._session_keys or join.session_key in self._names:
            # A join proves no session key, and revoking a borrowed one would shut its owner out.
            raise Refused("its session key is another peer's")
        name = self._free_name(join)
        if not self._newcomers.take():
            raise Refused("too many new peers are joining at once", final=False)
        binding = Binding(key=join.key, session_key=join.session_key, ephemeral=ephemeral)
        self.bindings[name], self._names[join.key] = binding, name
        self._session_keys.add(join.session_key)
        self._outbox.save(f"name/{name}", binding.encode())
        self.applicants.pop(join.key, None)
        return name

    def _free_name(self, join: Join) -> str:
        if join.name not in self.bindings:
            return join.name
        if not join.any_suffix:
            raise NameTaken(join.name)
        suffixes = (f"-{number}" for number in count(2))
        candidates = (join.name[: MAX_NAME - len(suffix)] + suffix for suffix in suffixes)
        return next(name for name in candidates if name not in self.bindings)
