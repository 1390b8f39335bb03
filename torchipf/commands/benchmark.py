"""`torchipf benchmark`: time filtering or learning, beside the peers that are installed."""

import math
import os
import platform
from collections.abc import Collection
from dataclasses import asdict, astuple
from importlib import metadata, util
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from tqdm import tqdm

from torchipf.benchmark import identification
from torchipf.benchmark.cells import PEERS, Cell, Measurement, sweep
from torchipf.benchmark.chart import identification_figure, speed_figure
from torchipf.benchmark.identification import IDENTIFICATION_PEERS, Run, Score
from torchipf.benchmark.runner import run_cells
from torchipf.commands.cli.current_run import claim_folder, given_settings, plain
from torchipf.commands.cli.reports import REPORT, table, write_report
from torchipf.config.building import checked_device
from torchipf.model.tensors import check_choice, check_count

_VERSION = 2
# Its results have other keys, so a reader of version 2 must not take them for its own.
_IDENTIFICATION_VERSION = 3
_LIMITS = ("time_limit", "total_time_limit", "memory_limit")
_IDENTIFICATION_SETTINGS = ("data", "budgets", "states", "seed")


def run(cfg: DictConfig) -> None:
    settings = plain(cfg)
    learning = {key: settings.pop(key) for key in _IDENTIFICATION_SETTINGS if key in settings}
    if settings["problem"] == "silverbox":
        _refuse(settings.keys() - {"problem", "peers", "time_limit"}, "has no effect on")
        _time_identification(cfg, settings | learning)
    else:
        _refuse(learning.keys(), "is only for")
        _time_filters(cfg, settings)


def _refuse(keys: Collection[str], relation: str) -> None:
    for key in given_settings():
        if key.partition(".")[0] in keys:
            raise ValueError(f"{key} {relation} suite=silverbox")


def _time_filters(cfg: DictConfig, settings: dict[str, Any]) -> None:
    cases, peers, device, beside_cpu, seconds, rounds = (
        settings.pop(key) for key in ("cases", "peers", "device", "beside_cpu", "seconds", "rounds")
    )
    limits = {key: _limit(key, settings.pop(key)) for key in _LIMITS}
    check_count("rounds", rounds)
    check_choice("beside_cpu", beside_cpu, (True, False))
    device = _device(device)
    peers = _installed(_listed(peers), PEERS)
    ours = [cell for case in cases for cell in sweep(settings | case, device)]
    comparisons = _comparisons(ours, peers, beside_cpu and device != "cpu")
    cells = list(dict.fromkeys(each for cell in comparisons for each in (cell, *comparisons[cell])))
    if limits["total_time_limit"] < math.inf:
        cells.sort(key=lambda cell: cell.library != "torchipf")
    claim_folder(cfg, [*REPORT, "speed.png"])

    # Rounds interleave the libraries, so that a busy spell of the machine favours none of them.
    found = run_cells(tqdm(cells * rounds, unit="cell", leave=False), seconds, **limits)
    _report(comparisons, found, device, peers)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _limit(name: str, value: Any) -> float:
    if value is not None and not (isinstance(value, int | float) and value > 0):
        raise ValueError(f"{name} is {value!r}, but must be a positive number or null")
    return value or math.inf


def _device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    check_choice("device", name.partition(":")[0], ("cpu", "cuda"))
    if name != "cpu" and not torch.cuda.is_available():
        raise ValueError(f"device is {name!r}, but torch finds no CUDA device")
    checked_device(name)
    return name


def _comparisons(ours: list[Cell], peers: list[str], beside_cpu: bool) -> dict[Cell, list[Cell]]:
    """Each of our cells with its peers' cells, and after its work on the CPU if that is wanted."""
    comparisons: dict[Cell, list[Cell]] = {}
    for cell in ours:
        if beside_cpu:
            comparisons.setdefault(cell.on_cpu, [])
        comparisons[cell] = list(filter(None, map(cell.for_peer, peers)))
    return comparisons


def _installed(peers: list[str], choices: Collection[str]) -> list[str]:
    for peer in peers:
        check_choice("peers", peer, choices)
        if not util.find_spec(_package(peer)):
            extra = "jax-sysid" if peer == "jax_sysid" else "peers"
            print(f"{peer} is not installed, and is left out. The extra [{extra}] installs it.")
    return [peer for peer in peers if util.find_spec(_package(peer))]


def _package(peer: str) -> str:
    return "torch" if peer == "gru" else peer


def _versions(peers: list[str]) -> dict[str, str]:
    return {name: metadata.version(name) for name in ("torchipf", "torch", *map(_package, peers))}


def _hardware(device: str) -> str:
    if device != "cpu":
        return torch.cuda.get_device_name(device)
    return f"{_processor()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _label(cell: Cell, device: str) -> str:
    words = [
        cell.problem,
        cell.filter,
        f"{cell.batch}×{cell.particles}" if cell.has_particles else str(cell.batch),
        f"n={cell.size} T={cell.steps} {cell.dtype}",
        cell.model if cell.problem == "lorenz96" else "",
        "" if cell.execution == "eager" else cell.execution,
        "" if cell.device == device else "on the CPU",
        "backward" if cell.backward else "",
        f"checkpoint={cell.checkpoint_steps}" if cell.checkpoint_steps else "",
    ]
    return " ".join(filter(None, words))


def _ratios(slow: Measurement, fast: Measurement) -> str:
    pairs = (slow.forward, fast.forward), (slow.with_backward, fast.with_backward)
    return ", ".join(f"{a / b:.1f}×" for a, b in pairs if a and b)


def _report(
    comparisons: dict[Cell, list[Cell]],
    found: dict[Cell, Measurement],
    device: str,
    peers: list[str],
) -> None:
    beside_cpu = any(cell.device != device for cell in comparisons)
    headings = ["work", "library", "forward µs", "+ backward µs", "first call s", "peak MB"]
    rows: list[list[Any]] = [[*headings, "ours is", *["against the CPU"] * beside_cpu, ""]]
    times: dict[str, dict[str, float]] = {}
    for cell, others in comparisons.items():
        per_step, label = 1e6 / (cell.members * cell.steps), _label(cell, device)
        times[label] = {}
        for each in (cell, *others):
            result = found[each]
            gains = [_ratios(result, found[cell]) if each != cell else None]
            if beside_cpu:
                gains.append(_ratios(found[cell.on_cpu], result) if each.device != "cpu" else None)
            rows.append(
                [
                    label if each == cell else "",
                    each.library,
                    *(time and time * per_step for time in (result.forward, result.with_backward)),
                    result.first_call,
                    result.peak_bytes and round(result.peak_bytes / 1e6),
                    *gains,
                    result.failure or result.route,
                ]
            )
            if result.seconds:
                times[label][each.library] = result.seconds * per_step

    hardware = _hardware(device) + (f", beside {_hardware('cpu')}" if beside_cpu else "")
    text = f"{hardware}. Times are for one member's predict and update.\n\n{table(rows)}"
    print(text)
    document = {
        "version": _VERSION,
        "hardware": hardware,
        "packages": _versions(peers),
        "cells": [asdict(cell) | asdict(result) for cell, result in found.items()],
    }
    write_report(text, document, "speed.png", speed_figure(times, hardware))


# Error against training time


def _time_identification(cfg: DictConfig, settings: dict[str, Any]) -> None:
    if settings["data"]["path"] is None:
        raise ValueError("no file to learn from: give data.path=silverbox.csv")
    path, time_limit = str(settings["data"]["path"]), _limit("time_limit", settings["time_limit"])
    budgets = _budgets(settings["budgets"], time_limit)
    check_count("states", settings["states"])
    check_count("seed", settings["seed"], 0)
    peers = _installed(_listed(settings["peers"]), IDENTIFICATION_PEERS)
    identification.read_silverbox(path)  # A wrong file is refused once, and not by every process.
    claim_folder(cfg, [*REPORT, "speed.png"])

    runs = [
        Run(library, budget, settings["states"], settings["seed"])
        for budget in budgets
        for library in dict.fromkeys(["torchipf", *peers])
    ]
    scores = {
        each: identification.measure_apart(each, path, time_limit)
        for each in tqdm(runs, unit="run", leave=False)
    }
    _report_identification(scores, peers)


def _budgets(value: Any, time_limit: float) -> list[float]:
    budgets = _listed(value)
    if not budgets or not all(type(b) in (int, float) and 0 < b < math.inf for b in budgets):
        raise ValueError(f"budgets is {value!r}, but must be positive seconds, as in [15,45]")
    if max(budgets) >= time_limit:
        raise ValueError(
            f"a budget of {max(budgets):g} s cannot end within time_limit={time_limit:g}: "
            "raise that, or set it to null"
        )
    return sorted(set(budgets))


def _report_identification(scores: dict[Run, Score], peers: list[str]) -> None:
    rows: list[list[Any]] = [["library", "budget s", "CPU s", "multisine mV", "arrow mV", ""]]
    rows += [[each.library, each.budget, *astuple(score)] for each, score in scores.items()]
    hardware = f"{_processor()}, one thread"
    text = f"{hardware}. RMSE of free runs on the Silverbox's test records.\n\n{table(rows)}"
    print(text)
    document = {
        "version": _IDENTIFICATION_VERSION,
        "problem": "silverbox",
        "hardware": hardware,
        "packages": _versions(peers),
        "runs": [asdict(each) | asdict(score) for each, score in scores.items()],
    }
    write_report(text, document, "speed.png", identification_figure(scores, hardware))
