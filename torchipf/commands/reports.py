"""Writing the table, the JSON file and the plot of a command that measures things."""

import json
from typing import Any

from matplotlib.figure import Figure

from torchipf.commands.folders import run_folder
from torchipf.files import atomic_output

REPORT = ("table.txt", "results.json")


def write_report(
    text: str, document: dict[str, Any], plot_name: str, figure: Figure | None
) -> None:
    folder = run_folder()
    # JSON has no NaN or infinity, so they become null.
    document = json.loads(json.dumps(document), parse_constant=lambda _: None)
    for name, content in zip(REPORT, (text, json.dumps(document, indent=1)), strict=True):
        with atomic_output(folder / name) as path:
            path.write_text(content + "\n", encoding="utf-8")
    if figure is None:
        print(f"\nWrote table.txt and results.json in {folder}")
        return
    with atomic_output(folder / plot_name) as path:
        figure.savefig(path, dpi=110)
    print(f"\nWrote table.txt, results.json and {plot_name} in {folder}")


def write_figure(title: str, name: str, figure: Figure | None) -> None:
    if figure is not None:
        with atomic_output(run_folder() / name) as path:
            figure.savefig(path, dpi=110)
        print(f"{title}: {run_folder() / name}")
