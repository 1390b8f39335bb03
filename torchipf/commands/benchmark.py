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
from torchipf.benchmark.figure import speed_figure
from torchipf.benchmark.runner import run_cell
from torchipf.commands.folders import claim_folder
from torchipf.commands.reports import REPORT, write_report
from torchipf.commands.shared import plain, table
from torchipf.model.tensors import check_choice, check_count

_VERSION = 2


def run(cfg: DictConfig) -> None:
    settings = plain(cfg)
    cases, peers, device, seconds, rounds, time_limit = (
        settings.pop(key) for key in ("cases", "peers", "device", "seconds", "rounds", "time_limit")
    )
    check_count("rounds", rounds)
    device = _device(device)
    peers = _installed(peers if isinstance(peers, list) else [peers])
    ours = dict.fromkeys(cell for case in cases for cell in sweep(settings | case, device))
    rivals = {cell: list(filter(None, map(cell.for_peer, peers))) for cell in ours}
    cells = list(dict.fromkeys(each for cell in ours for each in (cell, *rivals[cell])))
    claim_folder(cfg, [*REPORT, "speed.png"])

    # Rounds interleave the libraries, so that a busy spell of the machine favours none of them.
    found: dict[Cell, Measurement] = {}
    for cell in tqdm(cells * rounds, unit="cell", leave=False):
        tries = [run_cell(cell, seconds, time_limit), *filter(None, [found.get(cell)])]
        found[cell] = min(tries, key=lambda measurement: measurement.seconds or math.inf)
    _report(rivals, found, device, peers)


def _device(name: str) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    check_choice("device", name.partition(":")[0], ("cpu", "cuda"))
    if name != "cpu" and not torch.cuda.is_available():
        raise ValueError(f"device is {name!r}, but torch finds no CUDA device")
    return name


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


def _label(cell: Cell) -> str:
    words = [
        cell.system,
        cell.filter,
        f"{cell.batch}×{cell.particles}" if cell.has_particles else str(cell.batch),
        f"n={cell.size} T={cell.steps} {cell.dtype}",
        cell.model if cell.system == "lorenz96" else "",
        "" if cell.execution == "eager" else cell.execution,
        "backward" if cell.backward else "",
        f"checkpoint={cell.checkpoint_steps}" if cell.checkpoint_steps else "",
    ]
    return " ".join(filter(None, words))


def _report(
    rivals: dict[Cell, list[Cell]], found: dict[Cell, Measurement], device: str, peers: list[str]
) -> None:
    rows: list[list[Any]] = [
        ["work", "library", "forward µs", "+ backward µs", "first call s", "peak MB", "ours is", ""]
    ]
    times: dict[str, dict[str, float]] = {}
    for cell, others in rivals.items():
        per_step, own = 1e6 / (cell.members * cell.steps), found[cell]
        times[_label(cell)] = {}
        for each in (cell, *others):
            result = found[each]
            pairs = (result.forward, own.forward), (result.with_backward, own.with_backward)
            ratio = each != cell and ", ".join(f"{a / b:.1f}×" for a, b in pairs if a and b)
            rows.append(
                [
                    _label(cell) if each == cell else "",
                    each.library,
                    *(time and time * per_step for time in (result.forward, result.with_backward)),
                    result.first_call,
                    result.peak_bytes and round(result.peak_bytes / 1e6),
                    ratio or None,
                    result.failure or result.route,
                ]
            )
            if result.seconds:
                times[_label(cell)][each.library] = result.seconds * per_step

    hardware = _hardware(device)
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
