"""The `torchipf` command. Each subcommand is a module here, with `run(cfg)` and a config file."""

from torchipf.commands.cli.main import main

__all__ = ["main"]
