"""The ring [0, 1) as integers, its segments, and their Shannon-Fano-Elias codewords."""

from typing import NamedTuple, Self

# Every position is exact as a float and as a msgpack integer.
BITS = 48
RING = 1 << BITS
MASK = RING - 1


class Codeword(NamedTuple):
    """A string of `width` bits. It stands for the points of which it is a prefix."""

    bits: int
    width: int

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(int(text, 2), len(text))

    def __str__(self) -> str:
        return format(self.bits, f"0{self.width}b")

    def then(self, other: "Codeword") -> "Codeword":
        return Codeword(self.bits << other.width | other.bits, self.width + other.width)

    def suffix(self, width: int) -> "Codeword":
        return Codeword(self.bits & ((1 << width) - 1), width)

    @property
    def point(self) -> int:
        """The first point with this prefix. Bits finer than the ring cross no boundary."""
        return (self.bits << BITS) >> self.width


class Segment(NamedTuple):
    """The points from `start` on, `length` of them. It may wrap past zero."""

    start: int
    length: int

    def covers(self, point: int) -> bool:
        return (point - self.start) & MASK < self.length

    def meets(self, other: "Segment") -> bool:
        gap = other.start - self.start
        return gap & MASK < self.length or -gap & MASK < other.length

    @property
    def codeword(self) -> Codeword:
        """The first ceil(log2(1 / share)) + 1 bits of the midpoint."""
        width = BITS - self.length.bit_length() + 2
        midpoint = (self.start + self.length // 2) & MASK
        return Codeword((midpoint << width) >> BITS, width)

    def halved(self, top_bit: int) -> list["Segment"]:
        """The image under x -> (x + top_bit) / 2: two arcs if the segment wraps."""
        end = self.start + self.length
        arcs = [(self.start, end)] if end <= RING else [(self.start, RING), (0, end - RING)]
        return [
            Segment((top_bit * RING + first) // 2, (stop - 1) // 2 - first // 2 + 1)
            for first, stop in arcs
        ]
