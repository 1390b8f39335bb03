"""What `--help` prints, taken from the comments of the configs."""

from pathlib import Path

COMMANDS = ("fit", "train", "filter", "export", "simulate", "compare", "benchmark")

PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a checkout beside it.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def overview() -> str:
    lines = ["usage: torchipf <command> [key=value ...]", ""]
    for command in COMMANDS:
        heading, _ = _heading(command)
        examples = [line.strip() for line in heading if line.startswith("  torchipf ")]
        lines += [f"  {command:<11}{heading[0]}", *[f"{'':<15}{e}" for e in examples[:1]]]
    footer = "torchipf <command> --help lists its settings, and torchipf --version the version."
    return "\n".join([*lines, "", footer])


def manual(command: str) -> str:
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
