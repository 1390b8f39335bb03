"""An estimate of a cell's memory, to leave out one that could not fit before it is started."""

from torchipf.benchmark.cells import Cell

# The numbers that a member needs within a step, and that autograd keeps of a step in torch, as
# multiples of the member's own. They are the largest that the benchmark's systems show.
_WORKING, _KEPT = 60, 36
# A compiled loop keeps only a row's state and draws.
_KEPT_FUSED = 4
# A sequence's observations, inputs and results in each row, for each component of the state.
_RESULTS = 12
# A graph's memory is its own, and cannot serve its neighbour.
_GRAPH = 1.5


def estimated_bytes(cell: Cell) -> int:
    """A generous bound on what the cell's tensors take on its device."""
    width = cell.size + 2
    each = width if cell.filter == "bootstrap" else width**2
    numbers = cell.members * each * (_WORKING + _kept(cell))
    numbers += cell.batch * cell.steps * width * _RESULTS
    spare = _GRAPH if cell.execution == "cuda_graph" else 1
    return int(spare * numbers * (4 if cell.dtype == "float32" else 8))


def _kept(cell: Cell) -> int:
    if not cell.backward:
        return 0
    fused = cell.execution == "fused" or (cell.execution, cell.device) == ("eager", "cpu")
    rows = min(cell.checkpoint_steps or cell.steps, cell.steps)
    return rows * (_KEPT_FUSED if fused else _KEPT) + cell.steps // rows * _KEPT_FUSED
