"""A plan as a picture: segments to scale, clockwise from zero at the top, and links as chords."""

import math
from collections import Counter
from collections.abc import Iterator
from heapq import nlargest
from random import Random

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.topology import Pair, kind_names
from cacd_tools.exports.arcs import Arc, arcs
from cacd_tools.exports.labels import columns, shortened, spread
from cacd_tools.exports.listing import placed_peers
from cacd_tools.exports.markup import DECLARATION, element, start_tag, text

# Past each limit the picture says what it leaves out.
MAX_LABELS = 150  # what fits around the ring in the smallest font
MAX_SEGMENTS = 2_000  # the others are about a pixel long, or less
MAX_LINKS = 3_000  # six a peer at 500 peers; more would be a solid disc

# Okabe and Ito's colours, which stay distinct to colour-blind readers. Drawn in this order.
LINK_COLOURS = {"direct": "#d55e00", "left": "#0072b2", "right": "#009e73", "ring": "#222222"}
_ZONED_COLOURS = LINK_COLOURS | {"home": "#56b4e9", "bridge": "#cc79a7"}
_SEGMENT_COLOURS = ("#3d4b5c", "#9fb0c3", "#6b7d92")
_UNDRAWN_COLOUR = "#dddddd"

# Radii and other lengths, in pixels.
_INNER, _OUTER, _LABELS = 360, 380, 412
_ZONE_LABELS, _LEAF_WIDTH = 338, 6
_SMALL_FONT, _LARGE_FONT = 12, 20
_MARGIN, _LINE = 24, 26
_LABEL_COLUMNS = 21
_LEGEND_COLUMNS = 4
_SHORTEST_ZONE_NAME = 5  # columns: two wide characters and an ellipsis
_COLUMN = 0.61  # of the font size, in the common monospaced fonts


def svg_lines(plan: Plan) -> Iterator[str]:
    peers, zones = arcs(placed_peers(plan))
    colours = _ZONED_COLOURS if zones else LINK_COLOURS
    kinds = {
        pair: kind_names(plan.topology.kinds_between(*pair))[0] for pair in plan.topology.links()
    }
    labelled = _longest(peers, MAX_LABELS)
    labels = [shortened(peer.name, _LABEL_COLUMNS) for peer in labelled]
    font = max(_SMALL_FONT, _LARGE_FONT - len(labels) // 12)
    reach = math.ceil(_LABELS + max(map(columns, labels)) * font * _COLUMN) + _MARGIN
    captions = _captions(len(peers), len(kinds), len(zones))
    lines = len(captions) + math.ceil(len(colours) / _LEGEND_COLUMNS)
    width, height = 2 * reach, 2 * reach + lines * _LINE + _MARGIN

    yield DECLARATION
    yield start_tag(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"{-reach} {-reach} {width} {height}",
        font_family="DejaVu Sans Mono, Menlo, Consolas, monospace",
        font_size=15,
    )
    yield element("title", f"The {'zones' if zones else 'ring'} of a cacd overlay")
    yield element("rect", x=-reach, y=-reach, width=width, height=height, fill="white")
    yield from _chords(peers, kinds, colours)
    yield from _segments(_longest(peers, MAX_SEGMENTS), zones)
    yield from _zone_names(zones)
    yield from _labels(labelled, labels, font)
    yield from _legend(Counter(kinds.values()), colours, captions, top=reach + _LINE // 2)
    yield "</svg>"


def _longest(peers: list[Arc], count: int) -> list[Arc]:
    """Ties are drawn by lot, because equal peers would otherwise all come from one side."""
    lots = Random(0)
    return sorted(
        nlargest(count, peers, lambda peer: (peer.length, lots.random())),
        key=lambda peer: peer.middle,
    )


def _chords(peers: list[Arc], kinds: dict[Pair, str], colours: dict[str, str]) -> Iterator[str]:
    middles = {peer.name: peer.middle for peer in peers}
    drawn = Random(0).sample(list(kinds), min(len(kinds), MAX_LINKS))
    ink = min(1, 6 / math.sqrt(len(drawn) or 1))  # the more chords, the fainter each
    pen = {"stroke_width": f"{0.6 + 1.8 * ink:.2f}", "stroke_opacity": f"{0.15 + 0.7 * ink:.2f}"}
    for kind, colour in colours.items():
        yield start_tag("g", id=f"{kind}-links", fill="none", stroke=colour, **pen)
        for a, b in drawn:
            if kinds[a, b] == kind:
                yield element("path", d=_chord(middles[a], middles[b]))
        yield "</g>"


def _chord(a: float, b: float) -> str:
    """A chord bows inwards, so that a link between near peers stands clear of the ring."""
    span = (b - a + 0.5) % 1 - 0.5
    bend = _point(a + span / 2, _INNER * (1 - 2 * abs(span)) ** 2)
    return f"M{_point(a, _INNER)} Q{bend} {_point(b, _INNER)}"


def _segments(peers: list[Arc], zones: list[Arc]) -> Iterator[str]:
    radius = (_INNER + _OUTER) // 2
    yield start_tag("g", id="segments", fill="none", stroke_width=_OUTER - _INNER)
    if not zones:
        yield element("circle", r=radius, stroke=_UNDRAWN_COLOUR)
    for zone in zones:
        yield element("path", d=_along(zone, radius), stroke=_UNDRAWN_COLOUR)
    for index, peer in enumerate(peers):
        path = _along(peer, radius)
        meets_its_shade = index == len(peers) - 1 and index % 2 == 0
        colour = _SEGMENT_COLOURS[2 if meets_its_shade else index % 2]
        pen = {"stroke_width": _LEAF_WIDTH} if peer.is_leaf else {}
        yield element("path", element("title", text(peer.tip)), d=path, stroke=colour, **pen)
    yield "</g>"


def _along(arc: Arc, radius: int) -> str:
    """It is drawn in two halves, since one arc cannot close a circle."""
    turns = (arc.start, arc.middle, arc.start + arc.length)
    return "M" + f" A{radius},{radius} 0 0 1 ".join(_point(turn, radius) for turn in turns)


def _zone_names(zones: list[Arc]) -> Iterator[str]:
    """Each name lies along the inside of its arc, on a white halo that hides the chords."""
    for zone in zones:
        room = int(zone.length * math.tau * _ZONE_LABELS / (_LARGE_FONT * _COLUMN))
        if room >= _SHORTEST_ZONE_NAME:
            is_below = 0.25 < zone.middle < 0.75
            yield element(
                "text",
                text(shortened(zone.name, min(room, _LABEL_COLUMNS))),
                transform=f"rotate({360 * zone.middle + 180 * is_below:.2f})",
                y=_ZONE_LABELS if is_below else -_ZONE_LABELS,
                dy="0.35em",
                font_size=_LARGE_FONT,
                text_anchor="middle",
                stroke="white",
                stroke_width=6,
                paint_order="stroke",
            )


def _labels(peers: list[Arc], labels: list[str], font: int) -> Iterator[str]:
    middles = [peer.middle for peer in peers]
    places = spread(middles, gap=1.1 * font / (math.tau * _LABELS))
    yield start_tag("g", id="labels", font_size=font)
    for label, middle, place in zip(labels, middles, places, strict=True):
        yield element("path", d=_leader(middle, place), fill="none", stroke="#999999")
        on_the_left = place % 1 > 0.5  # labels there are flipped to stay upright
        yield element(
            "text",
            text(label),
            transform=f"rotate({360 * place + (90 if on_the_left else -90):.2f})",
            x=-_LABELS if on_the_left else _LABELS,
            dy="0.35em",
            text_anchor="end" if on_the_left else "start",
        )
    yield "</g>"


def _leader(segment: float, label: float) -> str:
    """The line is a spiral, because a straight one to a far label would cut through the ring."""
    steps = 1 + int(abs(label - segment) * 120)
    rise = _LABELS - 4 - _OUTER
    return "M" + " ".join(
        _point(segment + (label - segment) * step / steps, _OUTER + rise * step / steps)
        for step in range(steps + 1)
    )


def _captions(peers: int, links: int, zones: int) -> list[str]:
    captions = [f"Peers: {peers:,}. Links: {links:,}. Segments are to scale, with 0 at the top."]
    if zones:
        captions = [
            f"Peers: {peers:,}. Links: {links:,}. Zones: {zones:,}.",
            "Each arc is a zone: its ring cut open, to scale, and then its leaves, drawn thin.",
        ]
    if peers > MAX_LABELS:
        captions.append(f"The {MAX_LABELS} longest segments are named. Hover for the others.")
    if peers > MAX_SEGMENTS:
        captions.append(f"The {MAX_SEGMENTS:,} longest are drawn; the others are pale grey.")
    if links > MAX_LINKS:
        captions.append(f"A random {MAX_LINKS:,} of the links are drawn.")
    return captions


def _legend(
    counts: Counter[str], colours: dict[str, str], captions: list[str], top: int
) -> Iterator[str]:
    yield start_tag("g", id="legend")
    for index, (kind, colour) in enumerate(colours.items()):
        line, column = divmod(index, _LEGEND_COLUMNS)
        left, base = -_INNER + column * 2 * _INNER // _LEGEND_COLUMNS, top + line * _LINE
        yield element("rect", x=left, y=base - 7, width=28, height=4, fill=colour)
        yield element("text", f"{kind} {counts[kind]:,}", x=left + 36, y=base)
    for line, caption in enumerate(captions, math.ceil(len(colours) / _LEGEND_COLUMNS)):
        yield element("text", caption, x=-_INNER, y=top + line * _LINE, fill="#555555")
    yield "</g>"


def _point(turn: float, radius: float) -> str:
    return f"{radius * math.sin(math.tau * turn):.2f},{-radius * math.cos(math.tau * turn):.2f}"
