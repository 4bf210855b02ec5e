"""The routes that packets take while every link is up that can be expected to."""

from collections.abc import Iterator, Mapping

from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Membership
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import DIRECT, ordered


class Routes(Mapping[str, set[str]]):
    """It maps each peer to those links. They lack punches that have not come up, and may never."""

    def __init__(self, members: Membership, epochs: Epochs) -> None:
        self._members = members
        self._epochs = epochs

    def __len__(self) -> int:
        return len(self._epochs.overlay.places)

    def __iter__(self) -> Iterator[str]:
        return iter(self._epochs.overlay.places)

    def __getitem__(self, name: str) -> set[str]:
        links = self._epochs.overlay.topology.adjacent[name].items()
        return {other for other, kinds in links if kinds != DIRECT or self._is_up(name, other)}

    def _is_up(self, *pair: str) -> bool:
        a, b = ordered(*pair)
        control = self._members[a].control
        return not self._epochs.overlay.needs_punch(a, b) or bool(control and b in control.linked)

    def route(self, src: str, dst: str) -> list[str] | None:
        overlay = self._epochs.overlay
        if src not in overlay.places or dst not in overlay.places:
            return None
        return Model(overlay.topology, overlay.head.routing, live=self).route(src, dst)
