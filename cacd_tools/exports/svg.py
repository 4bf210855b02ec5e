"""A plan as a picture: segments to scale, clockwise from zero at the top, and links as chords."""

import math
from collections import Counter
from collections.abc import Iterator
from heapq import nlargest
from random import Random

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.topology import Pair, kind_names
from cacd_tools.exports.labels import columns, shortened, spread
from cacd_tools.exports.listing import PlacedPeer, placed_peers
from cacd_tools.exports.markup import DECLARATION, element, start_tag, text

# Past each limit the picture says what it leaves out.
MAX_LABELS = 150  # what fits around the ring in the smallest font
MAX_SEGMENTS = 2_000  # the others are about a pixel long, or less
MAX_LINKS = 3_000  # six a peer at 500 peers; more would be a solid disc

# Okabe and Ito's colours, which stay distinct to colour-blind readers. Drawn in this order.
LINK_COLOURS = {"direct": "#d55e00", "left": "#0072b2", "right": "#009e73", "ring": "#222222"}
_SEGMENT_COLOURS = ("#3d4b5c", "#9fb0c3", "#6b7d92")
_UNDRAWN_COLOUR = "#dddddd"

# Radii and other lengths, in pixels.
_INNER, _OUTER, _LABELS = 360, 380, 412
_SMALL_FONT, _LARGE_FONT = 12, 20
_MARGIN, _LINE = 24, 26
_LABEL_COLUMNS = 21
_COLUMN = 0.61  # of the font size, in the common monospaced fonts


def svg_lines(plan: Plan) -> Iterator[str]:
    peers = placed_peers(plan)
    kinds = {
        pair: kind_names(plan.topology.kinds_between(*pair))[0] for pair in plan.topology.links()
    }
    labelled = _longest(peers, MAX_LABELS)
    labels = [shortened(peer["name"], _LABEL_COLUMNS) for peer in labelled]
    font = max(_SMALL_FONT, _LARGE_FONT - len(labels) // 12)
    reach = math.ceil(_LABELS + max(map(columns, labels)) * font * _COLUMN) + _MARGIN
    captions = _captions(len(peers), len(kinds))
    width, height = 2 * reach, 2 * reach + (len(captions) + 1) * _LINE + _MARGIN

    yield DECLARATION
    yield start_tag(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"{-reach} {-reach} {width} {height}",
        font_family="DejaVu Sans Mono, Menlo, Consolas, monospace",
        font_size=15,
    )
    yield element("title", "The ring of a cacd overlay")
    yield element("rect", x=-reach, y=-reach, width=width, height=height, fill="white")
    yield from _chords(peers, kinds)
    yield from _segments(_longest(peers, MAX_SEGMENTS))
    yield from _labels(labelled, labels, font)
    yield from _legend(Counter(kinds.values()), captions, top=reach + _LINE // 2)
    yield "</svg>"


def _longest(peers: list[PlacedPeer], count: int) -> list[PlacedPeer]:
    """Ties are drawn by lot, because equal peers would otherwise all come from one side."""
    lots = Random(0)
    return sorted(nlargest(count, peers, lambda peer: (peer["length"], lots.random())), key=_middle)


def _chords(peers: list[PlacedPeer], kinds: dict[Pair, str]) -> Iterator[str]:
    middles = {peer["name"]: _middle(peer) for peer in peers}
    drawn = Random(0).sample(list(kinds), min(len(kinds), MAX_LINKS))
    ink = min(1, 6 / math.sqrt(len(drawn) or 1))  # the more chords, the fainter each
    pen = {"stroke_width": f"{0.6 + 1.8 * ink:.2f}", "stroke_opacity": f"{0.15 + 0.7 * ink:.2f}"}
    for kind, colour in LINK_COLOURS.items():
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


def _segments(peers: list[PlacedPeer]) -> Iterator[str]:
    radius = (_INNER + _OUTER) // 2
    yield start_tag("g", id="segments", fill="none", stroke_width=_OUTER - _INNER)
    yield element("circle", r=radius, stroke=_UNDRAWN_COLOUR)
    for index, peer in enumerate(peers):
        # A segment is drawn in two halves, since one arc cannot close a circle.
        turns = (peer["start"], _middle(peer), peer["start"] + peer["length"])
        path = "M" + f" A{radius},{radius} 0 0 1 ".join(_point(turn, radius) for turn in turns)
        meets_its_shade = index == len(peers) - 1 and index % 2 == 0
        colour = _SEGMENT_COLOURS[2 if meets_its_shade else index % 2]
        tip = f"{peer['name']}: {peer['length']:.3%} of the ring, codeword {peer['codeword']}"
        yield element("path", element("title", text(tip)), d=path, stroke=colour)
    yield "</g>"


def _labels(peers: list[PlacedPeer], labels: list[str], font: int) -> Iterator[str]:
    middles = [_middle(peer) for peer in peers]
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


def _captions(peers: int, links: int) -> list[str]:
    captions = [f"Peers: {peers:,}. Links: {links:,}. Segments are to scale, with 0 at the top."]
    if peers > MAX_LABELS:
        captions.append(f"The {MAX_LABELS} longest segments are named. Hover for the others.")
    if peers > MAX_SEGMENTS:
        captions.append(f"The {MAX_SEGMENTS:,} longest are drawn; the others are pale grey.")
    if links > MAX_LINKS:
        captions.append(f"A random {MAX_LINKS:,} of the links are drawn.")
    return captions


def _legend(counts: Counter[str], captions: list[str], top: int) -> Iterator[str]:
    yield start_tag("g", id="legend")
    for index, (kind, colour) in enumerate(LINK_COLOURS.items()):
        left = -_INNER + index * 2 * _INNER // len(LINK_COLOURS)
        yield element("rect", x=left, y=top - 7, width=28, height=4, fill=colour)
        yield element("text", f"{kind} {counts[kind]:,}", x=left + 36, y=top)
    for line, caption in enumerate(captions, 1):
        yield element("text", caption, x=-_INNER, y=top + line * _LINE, fill="#555555")
    yield "</g>"


def _middle(peer: PlacedPeer) -> float:
    return (peer["start"] + peer["length"] / 2) % 1


def _point(turn: float, radius: float) -> str:
    return f"{radius * math.sin(math.tau * turn):.2f},{-radius * math.cos(math.tau * turn):.2f}"
