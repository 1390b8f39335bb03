"""The files of an exported filter. Its step is traced from the same torch code that Python runs."""

import re
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchipf import __version__, compiler
from torchipf.checks.probe import check_shapes
from torchipf.compiler import policy
from torchipf.compiler.backends import c99
from torchipf.compiler.codegen.statements import literal
from torchipf.exporting.inputs import input_widths, made_up
from torchipf.files import FileError, atomic_output
from torchipf.filters.base import Filter
from torchipf.model.gaussian import Gaussian
from torchipf.results import fields_of

_TEMPLATES = Path(__file__).parent / "templates"
_MARK = "Written by torchipf"


class Exported(NamedTuple):
    """The `files`, and the `columns` of a time step: the width of y, and then of each input."""

    files: list[Path]
    columns: list[tuple[str, int]]


def export(
    bank: Filter[Gaussian],
    folder: str | Path,
    *,
    inputs: Mapping[str, int] | None = None,
    prior: Gaussian | None = None,
    name: str = "filter",
) -> Exported:
    """Write a bank as C99: `filter.h`, `filter.c`, `filter_algebra.h` and a small `main.c`.

    Args:
        bank: a `UKFBank`, an `EKFBank` or a bank of your own, on the CPU. Its values as they are
            now are built in.
        folder: where the files go. They replace those of an earlier export, and no others.
        inputs: each input's width, as {"u": 2}. By default it is found by trying the model.
        prior: in place of the model's.
        name: that of the files, and the prefix of all that the header declares.
    """
    if not getattr(bank, "can_export", False):
        raise ValueError(
            f"only a bank, such as UKFBank or EKFBank, can be exported, and not "
            f"{type(bank).__name__}. On the command line, give filter=ukf or filter=ekf"
        )
    if not (isinstance(name, str) and re.fullmatch("(?!main$)[a-z][a-z0-9_]*", name, re.I | re.A)):
        raise ValueError(f"name is {name!r}, but must be an identifier of C other than main")
    if not bank.model.prior_mean.is_cpu:
        raise ValueError(f"the bank is on {bank.model.prior_mean.device}: export bank.cpu()")

    with torch.no_grad():
        state = bank.initial_state(1, prior)
    example = made_up(input_widths(bank.model, state.mean, inputs or {}), state.mean)
    y = state.mean.new_full((1, check_shapes(bank.model.view, state.mean, example)), torch.nan)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        bank.step(state, y, example)  # For its model check. The made-up values mean nothing.
    step = _step_in_c(bank, state, y, example)

    widths = [value.shape[-1] for value in example.values()]
    fields = {
        "mark": f"{_MARK} {__version__}",
        "kind": type(bank).__name__,
        "name": name,
        "NAME": name.upper(),
        "real": step.number,
        "digits": 9 if step.number == "float" else 17,
        "states": state.mean.shape[-1],
        "freedom": state.root.shape[-1],
        "observations": y.shape[-1],
        "inputs": sum(widths),
        **_layout(name, state, y, example),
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
    return Exported(list(texts), [("y", y.shape[-1]), *zip(example, widths, strict=True)])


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
        entry("root", 0, size * size, "by rows, the upper Cholesky factor U of the covariance U'U"),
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


# What filter.c calls the arrays that a step reads beside the inputs, and those that it writes.
_READS = "state->mean", "state->root", "y"
_WRITES = "next->mean", "next->root", "deviation", "(&estimate->log_likelihood)", "(&estimate->nis)"


def _step_in_c(
    bank: Filter[Gaussian], state: Gaussian, y: Tensor, inputs: Mapping[str, Tensor]
) -> c99.Step:
    """From one time step, y (1, m) and inputs (1, k), of which only the shapes matter."""

    def step(state: Gaussian, now: Any, _: Any) -> tuple[Gaussian, Any]:
        y, inputs = now
        # A time step without a reading may also lack the inputs that only the observation takes.
        unseen = y.isnan().all(-1, True)
        needed = {k for k in inputs for model in bank.models() if model.view.dynamics.takes(k)}
        inputs = {k: u if k in needed else torch.where(unseen, 1, u) for k, u in inputs.items()}
        following, evidence = bank.advance(state, y, inputs, None)
        state = following.held_like(state)
        fields = fields_of(bank.summarise(state, False)) | fields_of(evidence)
        if fields["mean"] is not state.mean:
            raise compiler.NotCompilable("it reports another mean than that of its state")
        scores = [torch.where(unseen[:, 0], 0, fields[name]) for name in ("log_likelihood", "nis")]
        return state, (fields["variance"].sqrt(), *scores)

    series = y.unsqueeze(1), {name: value.unsqueeze(1) for name, value in inputs.items()}
    route = policy.for_an_export(bank, state, inputs)
    try:
        program = route.with_values_built_in(compiler.Scan(("the filter",), step, state, series))
    except compiler.NotCompilable as reason:
        raise ValueError(f"the model cannot be exported: {reason}") from None
    widths = [value.shape[-1] for value in inputs.values()]
    places = [f"(inputs + {sum(widths[:i])})" for i in range(len(widths))]
    return c99.generate(program, y.dtype, [*_READS, *places], _WRITES)
