"""What a command prints and writes of its results: tables, JSON files, plots and warnings."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from torchipf.commands.cli.current_run import run_folder
from torchipf.files import atomic_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = ("table.txt", "results.json")


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as aligned text. Floats get four digits, and None is left blank."""
    cells = [
        ["" if c is None else f"{c:.4g}" if isinstance(c, float) else str(c) for c in row]
        for row in rows
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in cells
    )


def write_report(
    text: str, document: dict[str, Any], plot_name: str, figure: "Figure | None"
) -> None:
    folder = run_folder()
    # JSON has no NaN or infinity, so they become null.
    document = json.loads(json.dumps(document), parse_constant=lambda _: None)
    for name, content in zip(REPORT, (text, json.dumps(document, indent=1)), strict=True):
        with atomic_output(folder / name) as path:
            path.write_text(content + "\n", encoding="utf-8")
    written = list(REPORT)
    if figure is not None:
        with atomic_output(folder / plot_name) as path:
            figure.savefig(path, dpi=110)
        written.append(plot_name)
    print(f"\nWrote {', '.join(written[:-1])} and {written[-1]} in {folder}")


def write_figure(title: str, name: str, figure: "Figure | None") -> None:
    if figure is not None:
        with atomic_output(run_folder() / name) as path:
            figure.savefig(path, dpi=110)
        print(f"{title}: {run_folder() / name}")


def print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
