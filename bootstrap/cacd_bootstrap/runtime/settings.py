from typing import Annotated

from pydantic import Field, PlainValidator

from cacd_bootstrap import limits
from cacd_bootstrap.core.saved import Routing
from cacd_bootstrap.planning.adaptive import ALWAYS_FEASIBLE_CAP
from cacd_bootstrap.planning.options import DEFAULT_MAX_DEGREE, Profile
from cacd_bootstrap.store.etcd.url import EtcdUrl
from cacd_node.process.folder import default_state_dir
from cacd_node.process.settings import Settings, UserPath
from cacd_node.wire.control import DEFAULT_PORT
from cacd_node.wire.names import Address

_HTTP = Address("127.0.0.1", 7480)


def _control_address(value: object) -> Address:
    return Address.parse(str(value), DEFAULT_PORT)


def _http_address(value: object) -> Address:
    return Address.parse(str(value), _HTTP.port).or_loopback()


def _store_url(value: object) -> EtcdUrl:
    return EtcdUrl.parse(str(value))


class CoordinatorSettings(Settings):
    """The coordinator of a cacd overlay. It admits peers and lays them out; no payload
    passes through it."""

    listen: Annotated[Address, PlainValidator(_control_address)] = Field(
        Address("", DEFAULT_PORT),
        title="HOST:PORT",
        description=f"where peers connect (default: every interface, port {DEFAULT_PORT})",
    )
    http: Annotated[Address, PlainValidator(_http_address)] = Field(
        _HTTP,
        title="HOST:PORT",
        description=f"the admin API, the dashboard and the metrics (default: {_HTTP})",
    )
    open_dashboard: bool = Field(
        False, description="show the dashboard to anybody who can reach --http, without a token"
    )
    state_dir: UserPath = Field(
        default_factory=lambda: default_state_dir("bootstrap"),
        title="DIR",
        description="holds the authority's key (default: ~/.local/state/cacd/bootstrap)",
    )
    store: Annotated[EtcdUrl | None, PlainValidator(_store_url)] = Field(
        None,
        title="URL",
        description="share the state with standby coordinators, in "
        "etcd://HOST:PORT[,HOST:PORT...]/PREFIX (default: SQLite, in the state folder)",
    )
    open: bool = Field(False, description="admit any peer, without a token")
    demand: UserPath | None = Field(
        None, title="FILE", description="who talks to whom, until that has been measured"
    )
    columns: str | None = Field(
        None, title="LIST", description="what the demand file's columns are, as in src,dst,weight"
    )
    profile: Profile = Field(
        "adaptive", title="PROFILE", description="adaptive or paper (default: adaptive)"
    )
    flat: bool = Field(
        False, description="keep every peer in one ring, with no zones and no leaves"
    )
    max_degree: int | None = Field(
        None,
        ge=ALWAYS_FEASIBLE_CAP,
        title="N",
        description=f"the most links of one peer, from {ALWAYS_FEASIBLE_CAP} up, under the "
        f"adaptive profile (default: {DEFAULT_MAX_DEGREE})",
    )
    replan_interval: float = Field(
        limits.REPLAN_INTERVAL,
        gt=0,
        allow_inf_nan=True,  # NaN is not above 0
        title="SECONDS",
        description="how often to consider moving direct links, or a full re-plan; inf never does "
        f"(default: {limits.REPLAN_INTERVAL:g})",
    )
    routing: Routing = Field(
        "greedy", title="ROUTING", description="greedy or paper (default: greedy)"
    )
