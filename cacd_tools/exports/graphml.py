"""A plan as an undirected GraphML graph, for networkx, igraph, Gephi and the like."""

from collections.abc import Iterator, Mapping

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.ring import RING
from cacd_node.overlay.topology import kind_names
from cacd_node.wire.names import printable
from cacd_tools.exports.listing import placed_peers
from cacd_tools.exports.markup import DECLARATION, element, start_tag, text
from cacd_tools.model.zoning import ZonedPlan

_KEYS = {
    "shift": ("graph", "double"),
    "start": ("node", "double"),
    "length": ("node", "double"),
    "codeword": ("node", "string"),
    "kinds": ("edge", "string"),
}
_ZONED_KEYS = _KEYS | dict.fromkeys(["zone", "place", "role"], ("node", "string"))


def graphml_lines(plan: Plan) -> Iterator[str]:
    topology = plan.topology
    ids = _node_ids(topology.layout.names)
    yield DECLARATION
    yield start_tag("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    for key, (owner, kind) in (_ZONED_KEYS if isinstance(plan, ZonedPlan) else _KEYS).items():
        yield element("key", id=key, **{"for": owner, "attr.name": key, "attr.type": kind})
    yield start_tag("graph", edgedefault="undirected")
    yield _data({"shift": plan.shift / RING})
    for peer in placed_peers(plan):
        yield element("node", _data(peer), id=ids[peer["name"]])
    for a, b in topology.links():
        kinds = " ".join(kind_names(topology.kinds_between(a, b)))
        yield element("edge", _data({"kinds": kinds}), source=ids[a], target=ids[b])
    yield "</graph>"
    yield "</graphml>"


def _data(values: Mapping[str, object]) -> str:
    keys = (key for key in _ZONED_KEYS if key in values)
    return "".join(element("data", text(values[key]), key=key) for key in keys)


def _node_ids(names: list[str]) -> dict[str, str]:
    """The names themselves. Writing out a control character must not make two peers one."""
    ids = {name: name for name in names}
    taken = set(names)
    for name in names:
        if not name.isprintable():
            written = printable(name)
            while written in taken:
                written += "'"
            taken.add(written)
            ids[name] = written
    return ids
