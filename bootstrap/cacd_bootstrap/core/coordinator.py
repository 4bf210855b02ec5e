"""The coordinator as a state machine.

The shell reports what happened, carries out `take_effects()`, and calls `tick` at `wake_at`.
Times come from a monotonic clock; the wall clock is for certificates, tokens, and when a member
was last seen.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from logging import ERROR, INFO, WARNING
from math import inf
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.backlog import Backlog
from cacd_bootstrap.core.connections import Connection
from cacd_bootstrap.core.control_connections import ControlConnections
from cacd_bootstrap.core.effects import Effects, Outbox, StartReview
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.listing import Listing, PeerStatus
from cacd_bootstrap.core.liveness import SUSPECTS_ITSELF, Liveness
from cacd_bootstrap.core.lookups import Lookups
from cacd_bootstrap.core.matrix import Matrix
from cacd_bootstrap.core.membership import ControlConnection, Member, Membership
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.overruling import Overruling
from cacd_bootstrap.core.policies import Policies
from cacd_bootstrap.core.presence import Presence
from cacd_bootstrap.core.rechecks import Rechecks
from cacd_bootstrap.core.refusals import Refused
from cacd_bootstrap.core.replanning import PlanInputs, Replanning
from cacd_bootstrap.core.routes import Routes
from cacd_bootstrap.core.saved import Head, Routing, Saved, SavedAuthority, SavedToken
from cacd_bootstrap.core.staging import Plan
from cacd_bootstrap.core.surveys import Surveys
from cacd_bootstrap.core.tokens import Tokens, token_id
from cacd_bootstrap.core.traffic import Traffic
from cacd_bootstrap.core.trials import Trials
from cacd_bootstrap.core.troubles import Troubles
from cacd_bootstrap.core.zones import Zones
from cacd_bootstrap.planning.options import PlanOptions, Profile
from cacd_bootstrap.planning.review import Decision
from cacd_bootstrap.planning.snapshot import Snapshot
from cacd_node.errors import ProtocolError
from cacd_node.trust.certificates import Holder
from cacd_node.trust.identity import SEED_BYTES
from cacd_node.trust.tokens import SECRET_BYTES, Token
from cacd_node.wire import control
from cacd_node.wire.model import decode


@dataclass(frozen=True)
class Config:
    open_to_all: bool = False
    routing: Routing = "greedy"
    inputs: PlanInputs = field(default_factory=PlanInputs)
    profile: Profile = "adaptive"
    flat: bool = False
    max_degree: int | None = None
    replan_interval: float = limits.REPLAN_INTERVAL
    return_sweeps: int = limits.RETURN_SWEEPS


class Coordinator:
    def __init__(
        self, stored: Mapping[str, bytes], config: Config, rng: Random, now: float, wall: datetime
    ) -> None:
        """`rng` makes keys and tokens, so outside a simulation it must be a SystemRandom."""
        saved = Saved.parse(stored)
        self._rng = rng
        self._outbox = outbox = Outbox()
        self.authority = self._fresh_authority(saved, wall)
        head = self._resume(saved, config.routing)
        overlay = Overlay(head, saved)
        self._backlog = backlog = Backlog()
        self._admission = admission = Admission(
            saved, self.authority, outbox, open_to_all=config.open_to_all
        )
        self._members = members = Membership()
        for name, binding in saved.bindings.items():
            is_revoked = binding.key in admission.revoked
            if name in saved.places or binding.ephemeral or is_revoked:
                member = members.expect(Member(name, binding.ephemeral, leaving=is_revoked))
                member.absent_sweeps = -config.return_sweeps
        self.zones = zones = Zones(saved, flat=config.flat, measures=config.profile != "paper")
        self._epochs = epochs = Epochs(
            overlay, self.authority, admission, members, zones, backlog, outbox, rng
        )
        self._trials = trials = Trials(members, outbox)
        self._surveys = surveys = Surveys(zones, members, trials, outbox, rng)
        self._rechecks = Rechecks(zones, members, trials, surveys, outbox, rng)
        self.troubles = Troubles(zones, members, epochs)
        self.routes = Routes(members, epochs)
        self._presence = Presence(admission, members, epochs, backlog, outbox, now, wall)
        self._overruling = Overruling(admission, members, epochs, self._presence, backlog, outbox)
        self.listing = Listing(admission, members, zones, epochs, self._presence, self.troubles)
        self._lookups = Lookups(members, epochs, self._presence, outbox)
        self._lookups.restore_sweeps = limits.RESTORE_SWEEPS if saved.head.restored else 0
        self.policies = Policies(saved, self.authority, admission, members, zones, backlog, outbox)
        self._control = ControlConnections(
            self.authority,
            admission,
            members,
            epochs,
            surveys,
            self.policies,
            self._presence,
            outbox,
        )
        self.liveness = Liveness(members, self._control.connections, zones, epochs, backlog, outbox)
        self.counters = self._control.counters
        self.reviews: Counter[str] = Counter()  # by outcome
        self._traffic = Traffic()
        self.matrix = Matrix(saved, outbox)
        self._options = PlanOptions(config.profile, config.max_degree, config.routing)
        self._replanning = Replanning(
            config.inputs, self._options, config.replan_interval, self.matrix, now
        )
        self._replanning.inspect(overlay, now)
        self._unheard = set(saved.places)  # not heard from since the restart
        self._sweeps = self._unsaved_sweeps = 0
        self._next_sweep = now + limits.SWEEP_INTERVAL
        for name, place in saved.places.items():
            if place.tags != saved.bindings[name].tags:  # An older release has rewritten it.
                epochs.retag(name, now)
        epochs.follow_zones(now)

    def _fresh_authority(self, saved: Saved, wall: datetime) -> Authority:
        """Peers pin the authority's key, so its certificate can be renewed."""
        if saved.authority and not saved.authority.is_ageing(wall):
            return saved.authority
        entry = saved.authority_entry
        if not entry:
            entry = SavedAuthority(seed=self._rng.randbytes(SEED_BYTES), certificate=b"")
            self._outbox.log(INFO, "created the certificate authority of a new overlay")
        authority = Authority.create(entry.seed, wall)
        saved.authority_entry = entry.updated(certificate=authority.certificate)
        self._outbox.save("authority", saved.authority_entry.encode())
        return authority

    def _resume(self, saved: Saved, routing: Routing) -> Head:
        """A higher epoch makes peers drop a plan that was being staged, or change their routing."""
        head = saved.head
        outdated = head.staged or (saved.places and head.routing != routing)
        epoch = max(head.epoch, head.staged) + 1 if outdated else head.epoch
        head = head.updated(epoch=epoch, routing=routing, staged=0, restored=False)
        self._outbox.save("head", head.encode())
        return head

    # --- Connections

    def connected(self, connection_id: int, host: str) -> None:
        self._control.greet(connection_id, host, self._rng)

    def is_open(self, connection_id: int) -> bool:
        return self._control.connections.get(connection_id) is not None

    def disconnected(self, connection_id: int, reason: str, now: float) -> None:
        if connection := self._control.connections.get(connection_id):
            self._control.lost(connection, reason, now)
            self._epochs.follow_zones(now)

    def received(self, connection_id: int, frame: bytes, now: float, wall: datetime) -> None:
        connection = self._control.connections.get(connection_id)
        if not connection:
            return
        self._presence.set_clock(now, wall)
        try:
            message = decode(control.TO_COORDINATOR, frame)
            if connection.name:
                self._control.connections.heard(connection)
                self._from_member(self._members[connection.name], message, now, wall)
            else:
                self._from_stranger(connection, message, now, wall)
        except ProtocolError as error:
            self.counters["protocol_errors"] += 1
            if connection.name:
                self._control.close(connection, str(error), now)
            else:
                self._control.refuse(connection, Refused(str(error)))
        self._epochs.follow_zones(now)

    def _from_stranger(
        self, connection: Connection, message: control.ToCoordinator, now: float, wall: datetime
    ) -> None:
        if not isinstance(message, control.Join) or self._control.is_claimant(connection):
            raise ProtocolError(f"a {message.type} came before the welcome")
        self._control.join(connection, message, now, wall)
        if connection.name:
            self._unheard.discard(connection.name)
            self._rechecks.forget(connection.name)  # It may be on another network now.
            self._replanning.note_join(now)
            self._members[connection.name].seen_at = wall.timestamp()
            self._presence.review([connection.name])
        self._overruling.spread_tags(now, wall)

    def _from_member(
        self, member: Member, message: control.ToCoordinator, now: float, wall: datetime
    ) -> None:
        assert member.control, "a welcomed connection is its member's control connection"
        member.seen_at = wall.timestamp()
        match message:
            case control.Pulse():
                self._pulse(member.control, message, now, wall)
            case control.Measured():
                self._trials.reported(member.name, message)
            case control.Present(number=number):
                self._control.present(member.name, number)
            case control.Report(sent=sent):
                others = (self._members.keys() & sent.keys()) - {member.name}
                counts = {dst: sent[dst] for dst in sorted(others)}
                self.matrix.add(member.name, counts, len(self._members))
                self._traffic.add(member.name, counts, message)
            case control.Find(name=name):
                self._lookups.find(member.control, name)
            case control.Staged(epoch=epoch):
                if self._epochs.rollout:
                    self._epochs.rollout.confirm(member.name, epoch, now)
            case control.Leave():
                member.leaving = True
                self._control.dismiss_claimant(member.name)
                self._epochs.batch.add(member.name, now, urgent=True)
                self._presence.review([member.name])
            case control.Join():
                raise ProtocolError("it joined twice on one connection")
            case _:
                self._about_the_fleet(member, member.control.id, message)

    def _about_the_fleet(
        self, member: Member, connection: int, message: control.ToCoordinator
    ) -> None:
        match message:
            case control.Enforce(policy=signed):
                self.policies.take_back(member.name, signed)
            case control.Watch():
                self._presence.watch(connection, message)
            case control.Unwatch(number=number):
                self._presence.unwatch(connection, number)
            case control.Serving(services=services):
                member.services = tuple(sorted({*services}))
                self._presence.review([member.name])

    def _pulse(
        self, via: ControlConnection, pulse: control.Pulse, now: float, wall: datetime
    ) -> None:
        name, via.linked = via.name, frozenset(pulse.linked)
        self._control.renew(via, wall)
        counts = self.liveness.heard(via)
        # After a restore, cut-off peers would trust the coordinator's incomplete directory.
        if is_complete := not self._lookups.restore_sweeps:
            self.liveness.note_links(via, counts=counts)
        self._rechecks.pulse(via, pulse, self.overlay, now, counts=counts)
        if not self._epochs.assigner.owes(name):
            via.epoch = self.overlay.head.epoch
        beat = control.Beat(
            epoch=via.epoch,
            warning=self.troubles.warning_for(name) or self._admission.warning_for(name, via.join),
            time=wall.timestamp(),
            pause=self.liveness.pause_for(via) if is_complete else 0,
        )
        self.liveness.beat(via, beat)

    # --- Time

    @property
    def wake_at(self) -> float:
        parts = (self._control.due, self._epochs.due, self._review_due, self._overruling.due)
        return min(self._next_sweep, self._backlog.due, *parts)

    def tick(self, now: float, lag: float = 0) -> None:
        """A frame of the last `lag` seconds may still wait, so those are no silence yet."""
        self._presence.now = now
        self._backlog.tick(now, lag)
        if now - lag >= self._next_sweep:
            self._sweep(now)
            self._presence.sweep()
        if now >= self._overruling.due:
            self._overruling.send(now)
        self._control.end_roll_calls(now - lag)
        self._epochs.follow_zones(now)
        while now >= self._epochs.due:
            with self._backlog.paused():
                self._advance(now)
        self._lookups.answer_waiting()
        self._presence.send_pages()
        if now >= self._review_due:
            self._start_review(now)

    def _advance(self, now: float) -> None:
        departed, changed, is_regrouped = self._epochs.advance(now)
        for member in departed:
            self._presence.review([member.name])
            self._remove_member(member, now)
            self._presence.review([member.name])
        self._presence.review(changed)
        if is_regrouped:
            self._replanning.note_members_changed()
        self._epochs.follow_zones(now)
        self._replanning.inspect(self.overlay, now)

    def _sweep(self, now: float) -> None:
        self._next_sweep = now + limits.SWEEP_INTERVAL
        self._sweeps += 1
        if self._sweeps > limits.RETURN_SWEEPS:
            self._unheard.clear()
        self._control.sweep(now)
        self._admission.sweep(now, takes_more=len(self._epochs.assigner) <= limits.MOST_UNTOLD)
        self._lookups.sweep()
        self._trials.sweep()
        self._surveys.sweep()
        if self._surveys.is_crowded:
            self._epochs.batch.hold(now)
        if self._rechecks.lift_bars(now):
            self._replanning.note_members_changed()
        if not self._unheard:
            self._rechecks.sweep(now)
        self.troubles.sweep()
        self.liveness.sweep()
        self.matrix.fade(limits.SWEEP_INTERVAL, len(self._members))
        self._unsaved_sweeps += 1
        if self._unsaved_sweeps >= self.matrix.save_interval:
            self._unsaved_sweeps = 0
            self._backlog.add(self.matrix.save())

    def _remove_member(self, member: Member, now: float) -> None:
        if member.control:
            self._control.let_go(member.control, now)
        if member.leaving:
            self._outbox.log(INFO, f"{member.name} left")
        else:
            self._outbox.log(WARNING, f"evicted {member.name}: nobody has heard from it")
        self.zones.forget(member.name)  # A survey of it may have ended since the epoch.
        self._rechecks.forget(member.name)
        self._members.remove(member.name)
        self._admission.release(member.name)
        if member.name not in self._admission.bindings:
            self.matrix.forget(member.name)

    # --- Following the demand

    def replan(self, now: float) -> int:
        """Lay the whole overlay out afresh, as soon as no other review is under way."""
        return self._replanning.request(now)

    def outcome_of(self, request: int) -> Decision | str | None:
        """The decision once it is in force, or why there is none; None until then."""
        return None if self._epochs.is_rolling_out else self._replanning.outcome_of(request)

    @property
    def _review_due(self) -> float:
        # After a restart, members get the time to redial, or they would miss the staging.
        return inf if self._epochs.is_rolling_out or self._unheard else self._replanning.due

    def _start_review(self, now: float) -> None:
        because = self._replanning.start()
        if self.overlay.places:
            options = replace(self._options, seed=self._rng.getrandbits(32))
            graph, barred = self.overlay.topology.copy(), frozenset(self.zones.barred)
            places = (
                (it.name, it.segment, it.zone, it.leaf, it.homes) for it in graph.places.values()
            )
            backbone = graph.backbone.sites, graph.backbone.round_trips, graph.bridges
            given = options, because, barred, backbone if graph.is_zoned else None
            snapshot = Snapshot(places, graph.direct_links(), self.matrix.rows(), *given)
            self._outbox.do(StartReview(snapshot))
        else:
            self._replanning.finish("there is no peer to lay out", now)

    def review_finished(self, decision: Decision, now: float) -> None:
        """The members may have changed since the review began."""
        self._replanning.finish(decision, now)
        self.reviews[decision.action] += 1
        self._outbox.log(INFO, str(decision))
        self._backlog.tick(now)
        if decision.action == "keep" or not self.overlay.places:
            self._replanning.inspect(self.overlay, now)
            return
        layouts = {0: decision.layout} if decision.layouts is None else decision.layouts
        basis, cap = self._replanning.inputs.fingerprint, self._options.cap
        self._epochs.stage(
            Plan(layouts if decision.action == "replan" else {}, decision.direct, basis, cap)
        )

    def review_failed(self, reason: str, now: float) -> None:
        self._replanning.fail(reason, now)
        self.reviews["failed"] += 1
        self._outbox.log(ERROR, f"planning failed, so the layout stays as it is: {reason}")

    # --- For the shell and the operator

    def take_effects(self) -> Effects:
        return self._outbox.take()

    def take_traffic(self) -> Traffic:
        traffic, self._traffic = self._traffic, Traffic()
        return traffic

    @property
    def tokens(self) -> Tokens:
        return self._admission.tokens

    def create_token(self, conditions: SavedToken) -> Token:
        token = Token(self.authority.fingerprint, self._rng.randbytes(SECRET_BYTES))
        self.tokens.add(token.secret, conditions)
        self._outbox.log(INFO, f"created the join token with the id {token_id(token.secret)}")
        return token

    def approve(self, name: str, fingerprint: str | None) -> Holder:
        name = self._admission.approve(name, fingerprint)
        binding = self._admission.bindings[name]
        if binding.ephemeral:  # eviction frees the name if the peer never comes
            self._members.expect(Member(name, True, absent_sweeps=-limits.RETURN_SWEEPS))
        self._outbox.log(INFO, f"approved {name}")
        self._presence.review([name])
        return Holder(name, binding.key)

    def revoke(self, name: str, now: float, wall: datetime) -> Holder:
        binding = self._admission.revoke(name, wall)
        if name in self._admission.bindings:
            member = self._members.get(name) or self._members.expect(
                Member(name, binding.ephemeral)
            )
            member.leaving = True
            self._control.expel(member, now)
            self._epochs.batch.add(name, now, urgent=True)
        self._presence.review([name])
        self._overruling.send(now)
        self._outbox.log(WARNING, f"revoked {name}")
        return Holder(name, binding.key)

    def tag(
        self, name: str, add: Collection[str], remove: Collection[str], now: float, wall: datetime
    ) -> list[str]:
        tags = self._admission.tag(name, add, remove).tags
        self._overruling.spread_tags(now, wall)
        return tags

    def peers(self) -> list[PeerStatus]:
        return list(self.listing.peers())

    @property
    def overlay(self) -> Overlay:
        return self._epochs.overlay

    @property
    def settled(self) -> bool:
        """No change is waiting, being planned or being staged."""
        return self._epochs.idle and self._replanning.idle and self._surveys.idle

    @property
    def has_backlog(self) -> bool:
        return self._backlog.due < inf

    @property
    def assignments_waiting(self) -> int:
        rollout = self._epochs.rollout
        return len(self._epochs.assigner) + (len(rollout.unoffered) if rollout else 0)

    def warnings(self) -> list[str]:
        own = [SUSPECTS_ITSELF] * self.liveness.suspects_itself
        return [*own, *self.troubles.warnings(), *self.policies.about_old_peers()]
