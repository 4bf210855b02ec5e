"""Who may join, under which name, and with which tags."""

from collections.abc import Collection
from datetime import datetime
from itertools import count

from cacd_bootstrap import limits
from cacd_bootstrap.core.applicants import Applicants
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.refusals import NameTaken, Refused
from cacd_bootstrap.core.revocations import Revoked
from cacd_bootstrap.core.saved import Binding, Saved
from cacd_bootstrap.core.tokens import Tokens
from cacd_node.errors import CacdError, Code
from cacd_node.limits import MAX_NAME, MAX_TAGS
from cacd_node.token_bucket import TokenBucket
from cacd_node.trust.certificates import Holder
from cacd_node.wire.control import REVOKED, Join
from cacd_node.wire.features import Feature

_OWN_TAGS = (
    "a peer gives itself tags only if the coordinator is --open; leave --tag out, and use: "
    "cacd token create --tag, or cacd tag"
)


class NeedsApproval(Refused):
    def __init__(self, name: str) -> None:
        reason = f"it needs a token, or approval while it waits: cacd approve {name}"
        super().__init__(reason, final=False)


class Admission:
    def __init__(
        self, saved: Saved, authority: Authority, outbox: Outbox, *, open_to_all: bool
    ) -> None:
        self.bindings = saved.bindings
        self.retagged: dict[
            str, bool
        ] = {}  # by name, whether it has lost one; the caller empties it
        self._former = saved.former
        self.tokens = Tokens(saved.tokens, outbox)
        self.applicants = Applicants()
        self.revoked = Revoked(saved.revocations, authority, outbox)
        self._names = {binding.key: name for name, binding in saved.bindings.items()}
        self._session_keys = {binding.session_key for binding in saved.bindings.values()}
        self._anchor = authority.anchor
        self._outbox = outbox
        self.open_to_all = open_to_all
        self._newcomers = TokenBucket(limits.JOIN_BURST, limits.JOINS_PER_SECOND)

    def admit(self, join: Join, wall: datetime) -> str:
        """Returns the name that is now bound to `join.key`, or raises Refused."""
        if join.key in self.revoked or join.session_key in self.revoked:
            raise Refused(REVOKED, Code.REVOKED)
        if known := self._names.get(join.key):
            self._check_return(known, join)
            self._follow_asked_tags(known, join)
            return known
        # Credentials come first, so that strangers learn no names.
        if self._anchor.vouches_for(join.certificate, Holder(join.name, join.key), wall):
            # Only an ephemeral peer is ever forgotten, unless the store is from a backup.
            former = self._former.get(join.name)
            kept = former.tags if former and former.key == join.key else []
            asked = former.asked_tags if former and former.key == join.key else []
            name = self._bind(join, ephemeral=True, tags=kept, asked=asked)
            self._follow_asked_tags(name, join)
            return name
        if self.open_to_all and not self.tokens.knows(join.secret):
            return self._bind(join, ephemeral=join.ephemeral, tags=join.tags, asked=join.tags)
        token = self.tokens.check(join.secret, wall) if join.secret else None
        asked = join.tags if self.open_to_all else []
        tags = {*asked, *(token.tags if token else ())}
        if not tags.issuperset(join.tags):
            raise Refused(_OWN_TAGS, Code.BAD_TAG)
        if token is None:
            raise NeedsApproval(join.name)
        name = self._bind(join, ephemeral=join.ephemeral or token.ephemeral, tags=tags, asked=asked)
        self.tokens.spend(join.secret)
        return name

    def approve(self, name: str, fingerprint: str | None) -> str:
        """Returns the name that the applicant gets when it next asks."""
        join = self.applicants.find(name, fingerprint).join
        try:
            return self._bind(join, ephemeral=join.ephemeral)
        except Refused as refusal:
            raise CacdError(refusal.reason) from None

    def tag(self, name: str, add: Collection[str], remove: Collection[str]) -> Binding:
        binding = self.bindings.get(name)
        if binding is None or binding.key in self.revoked:
            raise CacdError(f"no member is named {name}; see: cacd peers --all")
        tags = sorted({*binding.tags}.difference(remove).union(add))
        if len(tags) > MAX_TAGS:
            raise CacdError(f"a peer can have {MAX_TAGS} tags, and {name} would have {len(tags)}")
        if tags != binding.tags:
            self.retagged[name] = self.retagged.get(name, False) or not {*tags} >= {*binding.tags}
            self.update(name, tags=tags)
        return self.bindings[name]

    def update(self, name: str, **changes: object) -> None:
        if (binding := self.bindings[name].updated(**changes)) != self.bindings[name]:
            self.bindings[name] = binding
            self._outbox.save(f"name/{name}", binding.encode())

    def warning_for(self, name: str, join: Join) -> str:
        """A member that is at work is not turned away because --open has ended."""
        lacking = sorted({*join.tags}.difference(self.bindings[name].tags))
        is_refused = lacking and not self.open_to_all
        return f"this peer does not have the tag {lacking[0]}: {_OWN_TAGS}" if is_refused else ""

    def _follow_asked_tags(self, name: str, join: Join) -> None:
        """Only a change counts, so that what an operator has removed does not come back."""
        before, asked = {*self.bindings[name].asked_tags}, {*join.tags}
        if self.open_to_all and asked != before and join.features & Feature.FLEET:
            try:
                self.tag(name, asked - before, before - asked)
            except CacdError as error:
                raise Refused(str(error), Code.BAD_TAG) from None
            self.update(name, asked_tags=sorted(asked))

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

    def sweep(self, now: float, *, takes_more: bool) -> None:
        self.applicants.sweep(now)
        if takes_more:
            self._newcomers.refill(limits.SWEEP_INTERVAL)

    def _check_return(self, name: str, join: Join) -> None:
        if name != join.name and not join.any_suffix:
            raise Refused(
                f"this key was admitted as {name} and cannot become {join.name}; "
                "keep the name, or use a new state folder"
            )
        if join.session_key != self.bindings[name].session_key:
            raise Refused(f"{name} was admitted with another session key")

    def _bind(
        self,
        join: Join,
        *,
        ephemeral: bool,
        tags: Collection[str] = (),
        asked: Collection[str] = (),
    ) -> str:
        if len(tags) > MAX_TAGS:
            raise Refused(f"a peer can have {MAX_TAGS} tags, its token's included", Code.BAD_TAG)
        if len(self.bindings) >= limits.MAX_MEMBERS:
            raise Refused(f"the overlay has reached its limit of {limits.MAX_MEMBERS:,} names")
        if join.session_key in self._session_keys or join.session_key in self._names:
            # A join proves no session key, and revoking a borrowed one would shut its owner out.
            raise Refused("its session key is another peer's")
        name = self._free_name(join)
        if not self._newcomers.take():
            raise Refused("too many new peers are joining at once", final=False)
        binding = Binding(
            key=join.key,
            session_key=join.session_key,
            ephemeral=ephemeral,
            tags=sorted({*tags}),
            asked_tags=sorted({*asked}),
        )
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
