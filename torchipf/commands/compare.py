"""`torchipf compare`: run filters on the same simulated runs, and report on each."""

import math
import platform
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import hydra
import torch
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torchipf.checks.failures import collecting_divergences
from torchipf.commands.cli.current_run import claim_folder, plain
from torchipf.commands.cli.error_messages import check_targets
from torchipf.commands.cli.reports import REPORT, table, write_report
from torchipf.config import CONF
from torchipf.config.building import build_filter, build_system, check_dtype, checked_device, move
from torchipf.config.sources import seeded, simulated
from torchipf.evaluation.monte_carlo import Report, Runs, evaluate, warm_up
from torchipf.evaluation.plots import error_figure
from torchipf.filters import Filter
from torchipf.model import Gaussian, StateSpaceModel
from torchipf.model.gaussian import draw_point
from torchipf.model.tensors import check_count

_VERSION = 1
_HEADINGS = {"rmse_error": "±", "log_likelihood": "log_lik", "cpu_seconds": "cpu"}
_DIVERGED = """The column "lost" counts the runs that diverged to NaN, which are in no score.
Under bounded noise every particle can be impossible at once: then give that filter Gaussian noise,
or use uipf."""
# Random streams apart from the simulation's.
_START, _FILTER = range(2)


def run(cfg: DictConfig) -> None:
    config = plain(cfg)
    for key, least in (("runs", 1), ("steps", 1), ("burn_in", 0)):
        check_count(key, config[key], least)
    count, steps, burn_in, seed = (config[key] for key in ("runs", "steps", "burn_in", "seed"))
    if burn_in >= steps:
        raise ValueError(f"burn_in is {burn_in}, which leaves none of the {steps} steps to score")
    if not isinstance(config["filters"], list) or not config["filters"]:
        raise ValueError(f"filters is {config['filters']!r}, but must be a list, as [ukf,uipf:100]")

    runs = _simulate(config)
    filters: dict[str, Filter] = {}
    routes: dict[str, list[str]] = {}
    for entry in config["filters"]:
        label, filter = _build(entry, config)
        if label in filters:
            raise ValueError(f"filters has {label!r} twice. Give one of them another label")
        try:
            routes.setdefault(warm_up(filter, runs), []).append(label)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
        filters[label] = filter
    claim_folder(cfg, [*REPORT, "rmse.png"])

    reports, causes = {}, []
    for label, filter in filters.items():
        generators = [seeded(seed, _FILTER, i, device=config["device"]) for i in range(count)]
        with (
            tqdm(desc=label, total=count * steps, unit="step", leave=False) as bar,
            collecting_divergences() as divergences,
        ):
            reports[label] = evaluate(filter, runs, generators, burn_in, bar.update)
        if cause := next((each.cause for each in divergences if each.cause), None):
            causes.append(f"{label} diverged in a run where {cause}.")
    _report(config, filters, reports, causes)
    for route, labels in routes.items():
        print(f"Route of {', '.join(labels)}  {route}")


def _system(config: dict[str, Any], changes: dict[str, Any]) -> StateSpaceModel:
    return build_system(_merged(config["system"], changes), config["dtype"], config["seed"]).eval()


def _simulate(config: dict[str, Any]) -> Runs:
    """The runs that every filter sees. They are drawn on the CPU, so any device gets the same."""
    start, device = config["start"], checked_device(config["device"])
    if start is None and config["spin_up"]:
        raise ValueError("spin_up leaves the prior behind. Give start={bias:0,variance:1} with it")
    if start is not None and not (isinstance(start, dict) and set(start) == {"bias", "variance"}):
        raise ValueError(f"start is {start!r}, but must be null or as {{bias:1,variance:1}}")
    options = {key: config[key] for key in ("spin_up", "inputs", "seed")}
    extra = int(start is not None)
    system = _system(config, {})
    check_dtype(system, device)
    batch = simulated(system, config["runs"], config["steps"] + extra, **options)
    assert batch.states is not None
    prior = None
    if start is not None:
        space, ones = system.view.space, batch.states.new_ones(system.degrees_of_freedom)
        variances = start["variance"] * ones
        around = Gaussian(space.plus(batch.states[:, 0], start["bias"] * ones), variances)
        around.check("start")
        mean = draw_point(space, around, seeded(config["seed"], _START))
        prior = Gaussian(mean, variances).to(device)
    inputs = {key: value.to(device) for key, value in batch.inputs.items()}
    runs = Runs(batch.y.to(device), batch.states.to(device), inputs, prior)
    return runs.part(slice(None), slice(extra, None))


def _build(entry: Any, config: dict[str, Any]) -> tuple[str, Filter]:
    """The label and the filter of NAME, of NAME:SIZE, or of {use: either of them, KEY: VALUE}."""
    changes = dict(entry) if isinstance(entry, dict) else {"use": entry}
    if "use" not in changes:
        raise ValueError(f"filters has {entry}, which names no filter. Add one, as use:uipf")
    use, label = str(changes.pop("use")), changes.pop("label", None)
    label = label or " ".join([use, *_mentions(changes)])
    name, _, size = use.partition(":")
    try:
        settings = plain(hydra.compose(f"filter/{name}").filter)
    except MissingConfigException:
        known = ", ".join(sorted(path.stem for path in (CONF / "filter").glob("*.yaml")))
        raise ValueError(f"filters has {name!r}, which is none of {known}") from None
    if size:
        key = next((key for key in ("num_particles", "num_members") if key in settings), None)
        if key is None or not size.isdecimal():
            raise ValueError(f"filters has {use!r}, but only a count of particles may follow ':'")
        settings[key] = int(size)
    own = changes.pop("system", {})
    if not isinstance(own, dict):
        raise ValueError(f"{use}'s system is {own!r}, but must hold changes, as {{noise:gaussian}}")
    model = _system(config, own)
    settings = _merged(settings, changes)
    check_targets(settings, use)
    filter = build_filter(settings, model)
    move(filter, config["device"])
    return str(label), filter


def _mentions(changes: dict[str, Any]) -> Iterator[str]:
    for key, value in changes.items():
        if isinstance(value, dict):
            yield from _mentions(value)
        elif key != "_target_":
            yield f"{key}={value}"


def _merged(settings: dict[str, Any], changes: dict[str, Any]) -> Any:
    return OmegaConf.to_container(OmegaConf.merge(settings, changes))


def _report(
    config: dict[str, Any],
    filters: dict[str, Filter],
    reports: dict[str, Report],
    causes: list[str],
) -> None:
    names = next(iter(reports.values())).scores
    rows: list[list[Any]] = [["filter", "N", *(_HEADINGS.get(name, name) for name in names)]]
    for label, report in reports.items():
        scores = [None if math.isnan(score) else score for score in report.scores.values()]
        rows.append([label, filters[label].member_count, *scores])
    text = table(rows)
    if any(report.scores["lost"] for report in reports.values()):
        text = "\n".join([text, "", _DIVERGED, *causes])
    print(text)

    document = {
        "version": _VERSION,
        "config": config,
        "machine": {
            "platform": platform.platform(),
            "torch": torch.__version__,
            "threads": torch.get_num_threads(),
        },
        "filters": {
            label: {"size": filters[label].member_count, **asdict(report)}
            for label, report in reports.items()
        },
    }
    figure = error_figure(reports, config["burn_in"], config["runs"])
    write_report(text, document, "rmse.png", figure)
