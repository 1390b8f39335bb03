"""The files of an exported filter."""

import re
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import NamedTuple

import torch
from torch import Tensor

from torchipf import __version__
from torchipf.checks.shapes import check_shapes
from torchipf.compiler.codegen.statements import literal
from torchipf.exporting.inputs import input_widths, made_up
from torchipf.exporting.step import step_in_c
from torchipf.files import FileError, atomic_output
from torchipf.filters.kalman import KalmanBank
from torchipf.model.gaussian import Gaussian

_TEMPLATES = Path(__file__).parent / "templates"
_MARK = "Written by torchipf"


class Exported(NamedTuple):
    """The `files`, and the `columns` of a row: the width of y, and then of each input."""

    files: list[Path]
    columns: list[tuple[str, int]]


def export(
    bank: KalmanBank,
    folder: str | Path,
    *,
    inputs: Mapping[str, int] | None = None,
    prior: Gaussian | None = None,
    name: str = "filter",
) -> Exported:
    """Write a bank as C99: `filter.h`, `filter.c`, `filter_algebra.h` and a small `main.c`.

    Args:
        bank: a `UKFBank` or an `EKFBank` on the CPU. Its values as they are now are built in.
        folder: where the files go. They replace those of an earlier export, and no others.
        inputs: each input's width, as {"u": 2}. By default it is found by trying the model.
        prior: in place of the model's.
        name: that of the files, and the prefix of all that the header declares.
    """
    if not isinstance(bank, KalmanBank):
        raise ValueError(
            f"only a UKFBank or an EKFBank can be exported, and not {type(bank).__name__}. "
            "On the command line, give filter=ukf or filter=ekf"
        )
    if not (isinstance(name, str) and re.fullmatch("(?!main$)[a-z][a-z0-9_]*", name, re.I | re.A)):
        raise ValueError(f"name is {name!r}, but must be an identifier of C other than main")
    if not bank.model.prior_mean.is_cpu:
        raise ValueError(f"the bank is on {bank.model.prior_mean.device}: export bank.cpu()")

    with torch.no_grad():
        state = bank.initial_state(1, prior)
    row = made_up(input_widths(bank.model, state.mean, inputs or {}), state.mean)
    y = state.mean.new_full((1, check_shapes(bank.model.view, state.mean, row)), torch.nan)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        bank.step(state, y, row)  # For its trial of the model. The made-up values mean nothing.
    step = step_in_c(bank, state, y, row)

    widths = [value.shape[-1] for value in row.values()]
    fields = {
        "mark": f"{_MARK} {__version__}",
        "kind": "extended" if bank.needs_jacobians else "unscented",
        "name": name,
        "NAME": name.upper(),
        "real": step.number,
        "digits": 9 if step.number == "float" else 17,
        "states": state.mean.shape[-1],
        "freedom": state.root.shape[-1],
        "observations": y.shape[-1],
        "inputs": sum(widths),
        **_layout(name, state, y, row),
        "workspace": f"{step.workspace:,}",
        "mean": _numbers(state.mean),
        "root": _numbers(state.root),
        "algebra": step.header,
        "tables": step.tables,
        "body": step.body,
    }
    texts = {
        Path(folder).expanduser() / path.name.replace("filter", name): Template(
            path.read_text("utf-8")
        ).substitute(fields)
        for path in sorted(_TEMPLATES.glob("*.[ch]"))
    }
    _write(texts)
    return Exported(list(texts), [("y", y.shape[-1]), *zip(row, widths, strict=True)])


def _layout(name: str, state: Gaussian, y: Tensor, inputs: Mapping[str, Tensor]) -> dict[str, str]:
    """What lies where, for the header's comment; and a macro for the place of each input."""

    def entry(array: str, start: int, width: int, meaning: str) -> str:
        span = f"{start}..{start + width - 1}" if width > 1 else start
        return f" *   {f'{array}[{span}]':<18}{meaning}"

    lines = [entry("y", 0, y.shape[-1], "the observation; NaN marks a missing component")]
    macros, start = dict[str, int](), 0
    for key, value in inputs.items():
        safe = re.sub(r"\W+", "_", key, flags=re.A)[:40]
        while safe.upper() in macros:
            safe += f"_{start}"
        lines.append(entry("inputs", start, value.shape[-1], safe))
        macros[safe.upper()], start = start, start + value.shape[-1]
    size = state.root.shape[-1]
    lines += [
        *([] if inputs else [f" *   {'inputs':<18}none: pass NULL"]),
        entry("mean", 0, state.mean.shape[-1], "the state, as the model stores it"),
        entry("deviation", 0, size, "one for each of its degrees of freedom"),
        entry("root", 0, size * size, "by rows, the upper triangular U with the covariance U'U"),
    ]
    places = [f"#define {name.upper()}_INPUT_{key} {start}\n" for key, start in macros.items()]
    return {"layout": "\n".join(lines), "places": "".join(places)}


def _numbers(values: Tensor) -> str:
    text = ", ".join(map(literal, values.flatten().tolist()))
    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ").lstrip()


def _write(texts: Mapping[Path, str]) -> None:
    for path in texts:
        if path.is_file() and _MARK.encode() not in path.read_bytes()[:200]:
            raise FileError(f"cannot write {path}: no export wrote the file that is there")
    for path, text in texts.items():
        with atomic_output(path) as temporary:
            temporary.write_text(text, "ascii")
