"""Places in one block of memory, which is reused so that it stays in the cache."""

from torchipf.compiler.codegen.arrays import Place


class Workspace:
    """Counted in vectors. The code sees it as vectors through `w`, and as numbers by its `name`."""

    def __init__(self, lanes: int, name: str = "s") -> None:
        self.lanes, self.name = lanes, name
        self.size, self.taken = 0, dict[Place, tuple[int, int]]()

    def take(self, entries: int, wide: bool) -> Place:
        # An array of numbers has a vector to spare, into which its last row may spill.
        length = max(entries, 1) if wide or self.lanes == 1 else -(-entries // self.lanes) + 1
        start = 0
        for low, high in sorted(self.taken.values()):
            if low - start >= length:
                break
            start = high
        place = Place("w", start, True) if wide else Place(self.name, start * self.lanes, False)
        self.taken[place] = start, start + length
        self.size = max(self.size, start + length)
        return place

    def release(self, place: Place) -> None:
        self.taken.pop(place, None)
