"""The policy: it is numbered, stored, signed and handed out here, and only peers enforce it."""

from collections.abc import Iterator
from datetime import datetime
from logging import INFO, WARNING

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.backlog import Backlog, Worklist, cost_of_sending
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import ControlConnection, Membership
from cacd_bootstrap.core.saved import Binding, Saved, SavedPolicy
from cacd_bootstrap.core.troubles import some_are
from cacd_bootstrap.core.zones import Zones
from cacd_bootstrap.files import POLICY_KEY
from cacd_node.errors import CacdError
from cacd_node.wire.control import Enforce, Join
from cacd_node.wire.features import Feature
from cacd_node.wire.names import TAG_PREFIX, quoted
from cacd_node.wire.policy import ANY, Matcher, Policy, Principal, Resource, Rule, resource_of

_POLICY = int(Feature.POLICY)


def next_serial(latest: int, wall: datetime) -> int:
    """It follows the clock, so that it still rises after a restore."""
    return max(latest + 1, int(wall.timestamp() * 1000))


class Policies:
    def __init__(
        self,
        saved: Saved,
        authority: Authority,
        admission: Admission,
        members: Membership,
        zones: Zones,
        backlog: Backlog,
        outbox: Outbox,
    ) -> None:
        assert saved.authority_entry, "the authority is made first"
        self._authority_entry = saved.authority_entry
        self._authority = authority
        self._admission = admission
        self._members = members
        self._zones = zones
        self._outbox = outbox
        self._untold = Worklist(backlog, self._tell)
        self._adopt(saved.policy_serial, saved.policy)

    # --- For the peers

    def shuts_out(self, join: Join) -> bool:
        is_required = self.in_force is not None and not self.in_force.admits_old
        return is_required and not join.features & Feature.POLICY

    def bring_up_to_date(self, control: ControlConnection) -> None:
        if control.join.features & Feature.POLICY and control.join.policy < self.serial:
            self._outbox.send(control.id, self._message)

    def take_back(self, name: str, signed: bytes) -> None:
        """Peers never return to an older policy, so a coordinator that has lost one follows."""
        policy = self._authority.anchor.open(Policy, signed)
        if policy.serial > self.serial:
            self._outbox.log(WARNING, f"{name} holds a later policy than the store; taking that")
            self._change(policy.serial, policy.rules, "", admits_old=bool(self.old_peers()))

    # --- For the operator

    def set(self, rules: list[Rule], text: str, wall: datetime, *, force: bool) -> None:
        if (old := self.old_peers()) and not force:
            raise CacdError(
                f"{some_are(old)} too old to enforce a policy; upgrade, or give --force "
                "to go on without that protection (`cacd peers` shows each release)"
            )
        self._change(next_serial(self.serial, wall), rules, text, admits_old=force)

    def clear(self, wall: datetime) -> None:
        self._change(next_serial(self.serial, wall), None, "", admits_old=True)

    def rule_for(self, src: str, dst: str, resource: Resource) -> int | None:
        """A tag stands for a member that has only that one, and ANY for one that has none."""
        pair = self._principal(src), self._principal(dst)
        return self._matcher.between(*pair).rule_for(resource)

    def old_peers(self) -> list[str]:
        old = {name for name, where in self._zones.peers.items() if not where.features & _POLICY}
        for name in old | (self._members.keys() - self._zones.peers.keys()):
            if control := self._members[name].control:
                (old.discard if control.join.features & _POLICY else old.add)(name)
        return sorted(old)

    def about_old_peers(self) -> list[str]:
        old = self.old_peers() if self.in_force else ()
        return [f"{some_are(old)} too old to enforce the policy"] if old else []

    def warnings(self) -> list[str]:
        if self.in_force is None:
            return []
        rules, most = self.in_force.rules, limits.MAX_POLICY_WARNINGS
        found = [*self.about_old_peers(), *self._doubts(rules)]
        if not rules:
            found.append("the policy has no rule, so it allows nothing")
        return found if len(found) <= most else [*found[:most], f"and {len(found) - most:,} more"]

    def _doubts(self, rules: list[Rule]) -> Iterator[str]:
        """Each is given once, with the first rule that it concerns."""
        bindings = {name: it for name in self._admission.bindings if (it := self._binding(name))}
        held = {TAG_PREFIX + tag for binding in bindings.values() for tag in binding.tags}
        first: dict[str, int] = {}
        for number, rule in enumerate(rules, 1):
            doubts = [*map(_doubt_about_topic, rule.topics)]
            for each in (*rule.sources, *rule.destinations):
                if each.startswith(TAG_PREFIX):
                    if each not in held:
                        doubts.append(f"no member has {each}")
                    if self._admission.open_to_all:
                        doubts.append("tags prove nothing under --open: any peer can take any")
                elif each != ANY and each not in bindings:
                    doubts.append(f"no member is named {each}, so the next to join can be")
                elif each != ANY and bindings[each].ephemeral:
                    doubts.append(f"{each} is ephemeral, so its name passes on once it has gone")
            for doubt in filter(None, doubts):
                first.setdefault(doubt, number)
        return (f"rule {number}: {doubt}" for doubt, number in first.items())

    def _binding(self, name: str) -> Binding | None:
        binding = self._admission.bindings.get(name)
        return None if binding is None or binding.key in self._admission.revoked else binding

    def _principal(self, selector: str) -> Principal:
        if selector == ANY or selector.startswith(TAG_PREFIX):
            return Principal(selector, frozenset())
        if (binding := self._binding(selector)) is None:
            raise CacdError(f"no member is named {selector}; see: cacd peers --all")
        return Principal(selector, frozenset(binding.tags))

    # --- Changes

    def _change(
        self, serial: int, rules: list[Rule] | None, text: str, *, admits_old: bool
    ) -> None:
        if rules is None:
            self._adopt(serial, None)
            self._outbox.save(
                "authority", self._authority_entry.updated(policy_removed=serial).encode()
            )
        else:
            self._adopt(
                serial, SavedPolicy(serial=serial, rules=rules, text=text, admits_old=admits_old)
            )
        self._outbox.save(POLICY_KEY, self.in_force.encode() if self.in_force else None)
        news = "is a removal" if rules is None else f"has {len(rules)} rules"
        self._outbox.log(INFO, f"policy {serial} {news}")
        self._untold.add(self._members)

    def _tell(self, name: str) -> int:
        if (member := self._members.get(name)) and member.control:
            self.bring_up_to_date(member.control)
        return cost_of_sending(self._message.policy)

    def _adopt(self, serial: int, policy: SavedPolicy | None) -> None:
        self.serial, self.in_force = serial, policy
        rules = policy.rules if policy else None
        self._matcher = Matcher(rules or [])
        self._message = Enforce(policy=self._authority.sign(Policy(serial=serial, rules=rules)))


def _doubt_about_topic(topic: str) -> str | None:
    if resource_of(topic, is_stream=True).kind == "port":
        return f"the topic {quoted(topic)} opens no port; use `ports`"
    is_like_a_pattern = topic != ANY and (ANY in topic or topic.endswith(">"))
    return (
        f"the topic {quoted(topic)} is no pattern, and matches only itself"
        if is_like_a_pattern
        else None
    )
