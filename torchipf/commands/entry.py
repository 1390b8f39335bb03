"""The command's front door. It imports little, so that `--help` answers at once."""

import os
import sys
from collections.abc import Sequence

from torchipf import __version__
from torchipf.commands import signals
from torchipf.commands.manual import COMMANDS, manual, overview


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `torchipf <command> key=value ...`, and return the exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(overview())
        return 0
    if "--version" in (command, *rest):
        print(f"torchipf {__version__}")
        return 0
    if command not in COMMANDS:
        print(f"torchipf: {command!r} is no command. Use {', '.join(COMMANDS)}", file=sys.stderr)
        return 2
    if {"-h", "--help"} & set(rest):
        print(manual(command))
        return 0

    try:
        with signals.stopping():
            with signals.postponed():
                from torchipf.commands.launch import launch
            return launch(command, rest)
    except signals.Stopped as stop:
        advice = stop.advice
        if command == "train":
            advice = advice or "This run saved nothing, so repeat the command as it was"
        # Of a run's processes, the first speaks for all.
        if command != "train" or os.environ.get("LOCAL_RANK", "0") == "0":
            print(f"torchipf {command}: {stop}{advice and '. '}{advice}", file=sys.stderr)
        return stop.status
