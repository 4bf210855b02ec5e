"""The admin API's calls that the core answers at once: their bodies and their answers."""

from collections.abc import Iterator
from itertools import chain
from time import monotonic
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from cacd_bootstrap import limits, policy_file
from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.core.listing import PeerStatus
from cacd_bootstrap.core.saved import SavedToken
from cacd_bootstrap.core.tokens import state_of, token_id
from cacd_bootstrap.runtime.server import wall_clock
from cacd_node.errors import InvalidArgument
from cacd_node.limits import MAX_SETTINGS_FILE
from cacd_node.trust.certificates import Holder, fingerprint, shown
from cacd_node.wire.features import feature_names
from cacd_node.wire.model import Name, Tags
from cacd_node.wire.policy import denial

_Json = dict[str, Any]


class Body(BaseModel):
    """Unknown keys are refused, so that a misspelt condition cannot weaken a token."""

    model_config = ConfigDict(extra="forbid", strict=True)


class Named(Body):
    name: Name


class Approval(Named):
    fingerprint: str | None = None


class TokenRequest(Body):
    expires_in: Annotated[float, Field(gt=0, le=limits.LONGEST_TOKEN_LIFE)] | None = None
    single_use: bool = False
    ephemeral: bool = False
    tags: Tags = Field(default_factory=list)


class Retagging(Named):
    add: Tags = Field(default_factory=list)
    remove: Tags = Field(default_factory=list)


class TokenId(Body):
    id: str


class NewPolicy(Body):
    text: Annotated[str, Field(max_length=MAX_SETTINGS_FILE)]
    force: bool = False


class PolicyQuestion(Body):
    src: str
    dst: str
    kind: Literal["port", "topic", "service", "subject"]
    name: str


def status(core: Coordinator) -> _Json:
    counters = dict(sorted(core.counters.items()))
    return {"fingerprint": shown(core.authority.fingerprint), "counters": counters}


def peers(core: Coordinator) -> _Json:
    return _listing(core, core.listing.peers())


def members(core: Coordinator) -> _Json:
    return _listing(core, chain(core.listing.peers(), core.listing.offline()))


def _listing(core: Coordinator, listed: Iterator[PeerStatus]) -> _Json:
    def row(peer: PeerStatus) -> _Json:
        graph = core.overlay.topology
        return {
            "name": peer.name,
            "state": peer.state,
            "codeword": graph.codeword(peer.name) if peer.segment else None,
            "degree": len(graph.adjacent[peer.name]) if peer.segment else 0,
            "address": peer.address and str(peer.address),
            "fingerprint": shown(fingerprint(peer.key)),
            "release": peer.join and peer.join.release,
            "features": peer.join and feature_names(peer.join.features),
            "zone": peer.zone,
            "role": peer.role,
            "trouble": peer.trouble,
            "tags": peer.tags,
            "last_seen": peer.last_seen,
        }

    return {
        "epoch": core.overlay.head.epoch,
        "fingerprint": shown(core.authority.fingerprint),
        "peers": map(row, listed),
        "offline": len(core.listing.offline_names()),
        "warnings": core.warnings(),
    }


def topology(core: Coordinator) -> _Json:
    overlay = core.overlay.copy()
    head, graph = overlay.head, overlay.topology
    zoned = {"zone", "leaf", "homes"} if graph.is_zoned else set()
    return {
        "epoch": head.epoch,
        "layout": head.layout,
        "routing": head.routing,
        "settled": core.settled,
        "peers": (
            overlay.places[name].model_dump(include={"name", "start", "length", *zoned})
            for name in graph.names()
        ),
        "direct": graph.direct_links(),
        "zones": [
            {
                "number": number,
                "name": zone.name,
                "site": number in graph.backbone.sites,
                "round_trips": zone.round_trips,
            }
            for number, zone in overlay.zones.items()
            if graph.is_zoned
        ],
        "bridges": sorted(overlay.bridges),
    }


def approve(core: Coordinator, approval: Approval) -> _Json:
    return _holder(core.approve(approval.name, approval.fingerprint))


def revoke(core: Coordinator, peer: Named) -> _Json:
    return _holder(core.revoke(peer.name, monotonic(), wall_clock()))


def tag(core: Coordinator, change: Retagging) -> _Json:
    if both := {*change.add} & {*change.remove}:
        raise InvalidArgument(f"the tag {min(both)} cannot be both added and removed")
    tags = core.tag(change.name, change.add, change.remove, monotonic(), wall_clock())
    return {"name": change.name, "tags": tags}


def _holder(holder: Holder) -> _Json:
    return {"name": holder.name, "fingerprint": shown(fingerprint(holder.key))}


def create_token(core: Coordinator, request: TokenRequest) -> _Json:
    now = wall_clock().timestamp()
    token = core.create_token(
        SavedToken(
            created=now,
            expires=request.expires_in and now + request.expires_in,
            single_use=request.single_use,
            ephemeral=request.ephemeral,
            tags=sorted({*request.tags}),
        )
    )
    return {"token": token.encode(), "id": token_id(token.secret)}


def tokens(core: Coordinator) -> _Json:
    now = wall_clock().timestamp()
    public = {"created", "expires", "single_use", "ephemeral", "tags"}
    listed = [
        {"id": short_id, "state": state_of(token, now), **token.model_dump(include=public)}
        for short_id, token in sorted(core.tokens, key=lambda each: each[1].created)
    ]
    return {"tokens": listed}


def delete_token(core: Coordinator, token: TokenId) -> _Json:
    core.tokens.delete(token.id)
    return {"id": token.id}


def policy(core: Coordinator) -> _Json:
    held = core.policies.in_force
    return {
        "serial": core.policies.serial,
        "text": held and (held.text or policy_file.text_of(held.rules)),
        "rules": held and list(map(policy_file.table_of, held.rules)),
        "warnings": core.policies.warnings(),
    }


def clear_policy(core: Coordinator) -> _Json:
    core.policies.clear(wall_clock())
    return policy(core)


def check_policy(core: Coordinator, question: PolicyQuestion) -> _Json:
    resource = policy_file.parse_resource(question.kind, question.name)
    src, dst = map(policy_file.parse_selector, (question.src, question.dst))
    held, rule = core.policies.in_force, core.policies.rule_for(src, dst, resource)
    line = policy_file.line_of(held.text, len(held.rules), rule) if held and rule else None
    if rule:
        where = f", at line {line}," if line else ""
        reason = f"rule {rule}{where} allows {resource} from {src} to {dst}"
    else:
        reason = denial(src, dst, resource) if held else "there is no policy, so all is allowed"
    return {"allowed": bool(rule or not held), "rule": rule, "line": line, "reason": reason}
