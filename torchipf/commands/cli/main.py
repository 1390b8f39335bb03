"""The entry point, and the text of `--help`, which comes from the comments of the configs.

It imports little, so that `--help` answers at once.
"""

import os
import sys
from collections.abc import Sequence

from torchipf import __version__
from torchipf.commands.cli import signals
from torchipf.config import CONF

COMMANDS = ("fit", "train", "filter", "export", "simulate", "compare", "benchmark")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `torchipf <command> key=value ...`, and return the exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(_overview())
        return 0
    if "--version" in (command, *rest):
        print(f"torchipf {__version__}")
        return 0
    if command not in COMMANDS:
        print(f"torchipf: {command!r} is no command. Use {', '.join(COMMANDS)}", file=sys.stderr)
        return 2
    if {"-h", "--help"} & set(rest):
        print(_help(command))
        return 0

    try:
        with signals.stopping():
            with signals.postponed():
                from torchipf.commands.cli.hydra_app import launch
            return launch(command, rest)
    except signals.Stopped as stop:
        advice = stop.advice
        if command == "train":
            advice = advice or "This run saved nothing, so repeat the command as it was"
        # Of a run's processes, the first speaks for all.
        if command != "train" or os.environ.get("LOCAL_RANK", "0") == "0":
            print(f"torchipf {command}: {stop}{advice and '. '}{advice}", file=sys.stderr)
        return stop.status


def _overview() -> str:
    lines = ["usage: torchipf <command> [key=value ...]", ""]
    for command in COMMANDS:
        heading, _ = _heading(command)
        examples = [line.strip() for line in heading if line.startswith("  torchipf ")]
        lines += [f"  {command:<11}{heading[0]}", *[f"{'':<15}{e}" for e in examples[:1]]]
    footer = "torchipf <command> --help lists its settings, and torchipf --version the version."
    return "\n".join([*lines, "", footer])


def _help(command: str) -> str:
    heading, settings = _heading(command)
    lines = [f"usage: torchipf {command} [key=value ...]", "", *heading, "", settings]
    for group in sorted(path for path in CONF.iterdir() if path.is_dir()):
        if f"- {group.name}:" in settings:
            lines.append(f"{group.name}= {', '.join(sorted(p.stem for p in group.glob('*.yaml')))}")
    footer = "--cfg job shows every setting, --multirun sweeps, and --config-dir adds your configs."
    return "\n".join([*lines, "", footer])


def _heading(command: str) -> tuple[list[str], str]:
    """The comment that opens a command's config, as lines, and the settings that follow it."""
    text = (CONF / f"{command}.yaml").read_text(encoding="utf-8")
    heading, _, settings = text.partition("\n\n")
    return [line[2:] for line in heading.splitlines()], settings
