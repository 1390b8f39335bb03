"""`torchipf benchmark`: time the filters, beside their peers where those are installed."""

import math
import os
import platform
from dataclasses import asdict
from importlib import metadata, util
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from tqdm import tqdm

from torchipf.benchmark.cells import PEERS, Cell, Measurement, sweep
from torchipf.benchmark.chart import speed_figure
from torchipf.benchmark.runner import run_cells
from torchipf.commands.cli.current_run import claim_folder, plain
from torchipf.commands.cli.reports import REPORT, table, write_report
from torchipf.config.building import checked_device
from torchipf.model.tensors import check_choice, check_count

_VERSION = 2
_LIMITS = ("time_limit", "total_time_limit", "memory_limit")


def run(cfg: DictConfig) -> None:
    settings = plain(cfg)
    cases, peers, device, beside_cpu, seconds, rounds = (
        settings.pop(key) for key in ("cases", "peers", "device", "beside_cpu", "seconds", "rounds")
    )
    limits = {key: _limit(key, settings.pop(key)) for key in _LIMITS}
    check_count("rounds", rounds)
    check_choice("beside_cpu", beside_cpu, (True, False))
    device = _device(device)
    peers = _installed(peers if isinstance(peers, list) else [peers])
    ours = [cell for case in cases for cell in sweep(settings | case, device)]
    comparisons = _comparisons(ours, peers, beside_cpu and device != "cpu")
    cells = list(dict.fromkeys(each for cell in comparisons for each in (cell, *comparisons[cell])))
    if limits["total_time_limit"] < math.inf:
        cells.sort(key=lambda cell: cell.library != "torchipf")
    claim_folder(cfg, [*REPORT, "speed.png"])

    # Rounds interleave the libraries, so that a busy spell of the machine favours none of them.
    found = run_cells(tqdm(cells * rounds, unit="cell", leave=False), seconds, **limits)
    _report(comparisons, found, device, peers)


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


def _installed(peers: list[str]) -> list[str]:
    for peer in peers:
        check_choice("peers", peer, PEERS)
        if not util.find_spec(_package(peer)):
            print(f"{peer} is not installed, and is left out. The extra [peers] installs it.")
    return [peer for peer in peers if util.find_spec(_package(peer))]


def _package(peer: str) -> str:
    return "torch" if peer == "gru" else peer


def _hardware(device: str) -> str:
    if device != "cpu":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    return f"{name}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"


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
        "packages": {
            name: metadata.version(name) for name in ("torchipf", "torch", *map(_package, peers))
        },
        "cells": [asdict(cell) | asdict(result) for cell, result in found.items()],
    }
    write_report(text, document, "speed.png", speed_figure(times, hardware))
