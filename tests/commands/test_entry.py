import re
import shlex
import warnings
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

from torchipf.commands.cli.current_run import plain
from torchipf.commands.cli.error_messages import one_line_warnings
from torchipf.commands.cli.overrides import for_hydra
from torchipf.config import CONF
from torchipf.config.building import build_filter, build_system
from torchipf.training import Objective

COMMANDS = ["train", "filter", "simulate"]


def composed(command, *arguments, **options):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(command, for_hydra(arguments), **options)


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml") if path.stem != "own")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_examples_that_compose(torchipf, command):
    assert f"torchipf {command}" in torchipf("--help").out
    examples = re.findall(rf"^  torchipf {command}(.*)", torchipf(f"{command} --help").out, re.M)
    assert examples
    for example in examples:
        plain(composed(command, *shlex.split(example)))


@pytest.mark.parametrize("name", options("system"))
def test_every_system_builds(name):
    sizes = ["system.states=2", "system.observations=1", "system.inputs=null"] * (name == "neural")
    config = plain(composed("simulate", f"system={name}", *sizes))
    assert build_system(config["system"]).state_size > 0


@pytest.mark.parametrize("name", options("filter"))
def test_every_filter_builds(name):
    config = plain(composed("filter", "system=lorenz96", f"filter={name}"))
    model = build_system(config["system"])
    assert build_filter(config["filter"], model).model is model


@pytest.mark.parametrize(
    "choice",
    [f"{group}={name}" for group in ("experiment", "objective") for name in options(group)],
)
def test_every_experiment_and_objective_builds(choice):
    config = plain(composed("train", choice, "data.path=log.csv"))
    assert config.keys() == composed("train").keys()
    Objective(**config["objective"])
    assert list(build_filter(config["filter"], build_system(config["system"])).parameters())


def test_the_slurm_launcher_asks_for_a_task_for_each_device():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    arguments = ("hydra/launcher=slurm", "hydra.launcher.partition=gpu", "trainer.devices=4")
    launcher = composed("train", *arguments, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert (launcher.partition, launcher.nodes, launcher.tasks_per_node) == ("gpu", 1, 4)


@pytest.mark.parametrize(
    "path",
    ["epoch=1-step=2.ckpt", "données (1),a.csv", "a,b.csv", "2024", "[1].csv", "it's", r"C:\a\b"],
)
def test_paths_arrive_as_they_were_typed(path):
    config = composed("filter", f"data.path={path}", f"checkpoint={path}")
    assert config.data.path == config.checkpoint == path


def test_column_names_need_no_quotes_of_hydras():
    arguments = ["data.observations=[Höhe (m), b]", "data.inputs={u: [x°]}", "data.decimal=,"]
    data = plain(composed("filter", *arguments, "data.time=Zeit [s]"))["data"]
    assert data["observations"] == ["Höhe (m)", "b"]
    assert (data["inputs"], data["decimal"], data["time"]) == ({"u": ["x°"]}, ",", "Zeit [s]")


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("[gyro_rad[0],p_x [m]]", ["gyro_rad[0]", "p_x [m]"]),
        ("[[m] x [s], a[1,2], 'b,]', it's]", ["[m] x [s]", "a[1,2]", "b,]", "it's"]),
        ("{u: [a[0], Speed (m/s)], v: b[1]}", {"u": ["a[0]", "Speed (m/s)"], "v": "b[1]"}),
        ("gyro_rad[0]", "gyro_rad[0]"),
        ("[m] x [s]", "[m] x [s]"),
        (" ", " "),
        ("\t", "\t"),
    ],
)
def test_brackets_and_blanks_arrive_as_they_were_typed(typed, value):
    assert plain(composed("filter", f"data.inputs={typed}"))["data"]["inputs"] == value


def test_a_sweep_over_names_with_brackets_has_a_job_for_each():
    assert for_hydra(["-m", "data.states=[a[0]],[a[1]]"])[0] == "data.states=['a[0]'],['a[1]']"


def test_an_added_setting_that_nothing_reads_is_reported(torchipf):
    with pytest.warns(UserWarning, match="stepz has no effect. Did you mean steps?") as caught:
        torchipf("simulate system=growth +stepz=1 +count=2 steps=${count}")
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("filter forcast=3", "no setting forcast. Did you mean forecast=3?"),
        ("filter filter=ukf filter.hubr=2", "Did you mean filter.huber=2?"),
        ("filter --data log.csv", "no option --data: settings are written as key=value. Did you"),
        ("filter --data=log.csv", "Did you mean data.path=log.csv?"),
        ("filter data=log.csv", "Did you mean data.path=log.csv?"),
        ("filter --smooth system=growth", "Did you mean smooth=true?"),
        ("filter system=growth filter.alpha=half", "filter.alpha is 'half', but must be a number"),
        ("train lr=0.1", "Did you mean optimizer.lr=0.1?"),
        ("train --max-epochs 2", "Did you mean trainer.max_epochs=2?"),
        ("train optimizer.lr=fast", "must be a number, as in optimizer.lr=0.001"),
        ("train optimizer.weight_dekay=1", "Did you mean optimizer.weight_decay?"),
        ("train trainer.max_step=2", "Did you mean trainer.max_steps?"),
        ("train trainer.enable_progress_bar=no", "must be true or false"),
        ("train schedule.floor=low", "schedule.floor is 'low', but must be a number"),
        ("train test=no", "test is 'no'"),
        ("compare rusn=3", "Did you mean runs=3?"),
        ("compare runs=1 steps=1 filters=[{use:ukf,hubr:2}]", "Did you mean ukf.huber?"),
        ("benchmark zzz=3", "no setting zzz. torchipf benchmark --help lists the settings"),
        ("simulate system=model.py system.rate=0.5", "takes a +: +system.rate=0.5"),
        ("simulate system.forcing=high", "system.forcing is 'high', but must be a number"),
        ("simulate step=3", "no setting step. Did you mean steps=3?"),
        ("simulate system=lorenz", "lorenz96"),
        ("simulate steps=many", "steps is 'many'"),
        ("simulate steps=1000000000", "too large"),
        ("simulate output=a.xlsx", "must end in .csv"),
        ("simulate system=absent.py", "no such file"),
        ("simulate system=model.py:nothing", "defines no 'nothing'"),
        ("simulate system=model.py:Decay +system.rate=1.0", "must give a torchipf.StateSpaceModel"),
        ("simulate system=model.py:driven", "takes 'u'"),
        ("simulate system._target_=torchipf.systems.absent", "cannot find"),
        ("simulate log.csv", "key=value"),
        ("filter system=growth", "data.path=FILE"),
        ("filter data.path=log.csv", "checkpoint=FILE"),
        ("filter system=growth data.path=log.csv", "no such file"),
        ("filter checkpoint=model.py data.path=log.csv", "is no checkpoint"),
        ("train experiment=labyrinth", "data.path"),
        ("train system=model.py", "system@truth"),
    ],
)
def test_a_config_error_gets_a_short_message(torchipf, words, message):
    error = torchipf(words, status=1).err
    assert message in error
    assert error.startswith("torchipf ") and "Traceback" not in error and len(error) < 700


def test_an_unknown_command_lists_the_known_ones(torchipf):
    assert "train, filter" in torchipf("learn", status=2).err


@pytest.mark.parametrize("line", ["    return 1 / 0", "    return (1 +"])
def test_an_error_in_the_users_file_names_its_line(torchipf, line):
    Path("broken.py").write_text(f"def model():\n{line}\n")
    assert "broken.py, line 2" in torchipf("simulate system=broken.py", status=1).err


def test_the_traceback_is_there_on_request(torchipf, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="steps is 0"):
        torchipf("simulate steps=0")


def test_a_warning_is_one_line_that_comes_once_and_names_the_setting():
    with one_line_warnings():
        first, again, other = (
            warnings.formatwarning(text, RuntimeWarning, "model.py", 1)
            for text in ("off by 2.5: use float64", "off by 1e+02: use float64", "set decimal=,")
        )
    assert first == "warning: off by 2.5: use float64. The setting is dtype=float64\n"
    assert (again, other) == ("", "warning: set data.decimal=,\n")


@pytest.mark.parametrize("words", ["filter plot=false", "train trainer.max_steps=1 test=false"])
def test_a_clock_that_float32_rounds_is_warned_of(torchipf, words):
    Path("d.csv").write_text("t,y\n" + "".join(f"{1_700_000_000 + i},1\n" for i in range(20)))
    words += " system=model.py:clocked filter=ekf data.path=d.csv"
    with pytest.warns(RuntimeWarning, match=r"inputs\['t'\] is float64"):
        torchipf(f"{words} data.observations=y data.inputs={{t:t}}")


@pytest.mark.parametrize("path", sorted(CONF.glob("*.yaml")), ids=lambda path: path.stem)
def test_no_plain_setting_is_named_like_a_group(path):
    """Hydra would take `key=value` on the command line for a choice from that group."""
    keys = re.findall(r"^(\w+): *[^\s#]", path.read_text("utf-8"), re.MULTILINE)
    assert [key for key in keys if (CONF / key).is_dir()] == []
