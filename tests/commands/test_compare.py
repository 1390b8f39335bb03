import json
import math
import runpy
import sys
from pathlib import Path

import pytest
from pytest import approx

from torchipf.config import CONF

WALK = """
import torch, torchipf as ipf

def model(r=1.0, cliff=1e9):
    f = lambda x: torch.where(x > cliff, torch.nan, x)
    return ipf.StateSpaceModel(f, torch.clone, [1.0], [r], ipf.Gaussian([0.0], [1.0]))
"""


@pytest.fixture
def compare(torchipf):
    def run(words, *arguments):
        Path("walk.py").write_text(WALK)
        printed = torchipf(f"compare hydra.run.dir=out {words}", *arguments)
        assert Path("out/table.txt").read_text().strip() in printed.out
        results = json.loads(Path("out/results.json").read_text(), parse_constant=pytest.fail)
        assert results["version"] == 1
        return results["filters"]

    return run


def test_a_random_walk_scores_as_the_kalman_filter_must(compare):
    found = compare(
        "system=walk.py runs=100 steps=70 burn_in=10 filters=[ukf,{use:ekf,system:{r:9}}]"
    )
    scores, steady = found["ukf"]["scores"], math.sqrt((math.sqrt(5) - 1) / 2)
    assert scores["spread"] == approx(steady, rel=1e-4)
    assert scores["rmse"] == approx(steady, abs=3 * scores["rmse_error"])
    assert 0.005 < scores["rmse_error"] < 0.012
    assert scores["step_rmse"] == approx(steady * math.sqrt(2 / math.pi), rel=0.04)
    assert scores["coverage"] == approx(0.9, abs=0.015)
    assert scores["ess"] is None
    assert len(found["ukf"]["rmse_mean"]) == len(found["ukf"]["rmse_deviation"]) == 70
    assert found["ekf r=9"]["scores"]["nis"] < 0.4
    assert Path("out/rmse.png").read_bytes().startswith(b"\x89PNG")


def test_a_score_depends_on_the_seed_alone(compare):
    def rmse(words):
        return compare(f"system=growth runs=3 steps=5 {words}")["bootstrap:20"]["scores"]["rmse"]

    alone = rmse("filters=[bootstrap:20]")
    assert alone == rmse("filters=[uipf,bootstrap:20]") != rmse("filters=[bootstrap:20] seed=1")


def test_a_biased_start(compare):
    found = compare(
        "system=walk.py runs=300 steps=1 spin_up=50 start={bias:30,variance:1} filters=[ekf]"
    )
    # The gain is 2/3, so a third of the bias is left.
    assert found["ekf"]["rmse_mean"] == approx([10], abs=0.2)


def test_diverged_runs_are_counted_and_left_out(compare):
    entries = (
        "filters=[{use:ekf,label:some,system:{cliff:3}},{use:ekf,label:all,system:{cliff:-9}}]"
    )
    found = compare(f"system=walk.py runs=20 steps=60 {entries}")
    assert 0 < found["some"]["scores"]["lost"] < 20
    assert found["some"]["scores"]["rmse"] < 1
    assert (found["all"]["scores"]["lost"], found["all"]["scores"]["rmse"]) == (20, None)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "comparison").glob("*.yaml")))
def test_every_shipped_comparison_runs(compare, name):
    found = compare(f"comparison={name} runs=1 steps=2 burn_in=0 spin_up=0")
    assert all(each["scores"]["rmse"] > 0 for each in found.values())


@pytest.mark.slow
@pytest.mark.parametrize("system", ["squared_drift", "folded_well", "mirrored_spring"])
def test_every_shipped_filter_runs(compare, system):
    names = sorted(path.stem for path in (CONF / "filter").glob("*.yaml"))
    found = compare(f"system={system} runs=2 steps=2 dtype=float64 filters=[{','.join(names)}]")
    assert [name for name, each in found.items() if each["scores"]["rmse"] > 0] == names


@pytest.mark.slow
def test_the_script_uses_the_papers_particle_counts(torchipf, monkeypatch):
    settings = ["--quick", "steps=1", "burn_in=0", "spin_up=0", "hydra.run.dir=out"]
    monkeypatch.setattr(sys, "argv", ["reproduce_paper.py", *settings])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(
            str(Path(__file__).parents[2] / "scripts/reproduce_paper.py"), None, "__main__"
        )
    results = json.loads(Path("out/results.json").read_text())
    assert [each["size"] for each in results["filters"].values()][:5] == [1000, 1000, 100, 100, 10]
    assert results["config"]["runs"] == 2


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("filters=[ufk]", "'ufk', which is none of bootstrap"),
        ("filters=ukf", "must be a list"),
        ("filters=[ukf:10]", "only a count of particles"),
        ("filters=[uipf:ten]", "only a count of particles"),
        ("filters=[ukf,ukf]", "'ukf' twice"),
        ("filters=[{alpha:1}]", "names no filter"),
        ("filters=[{use:ukf,system:growth}]", "system is 'growth'"),
        ("filters=[ukf,iipf]", "iipf: IterativeImplicitFilter minimises"),
        ("filters=[bootstrap:1000000000]", "past the limit"),
        ("burn_in=2", "leaves none of the 2 steps"),
        ("spin_up=5", "Give start="),
        ("start=1", "start is 1"),
        ("start={bias:0,variance:-1}", "covariance of start"),
        ("runs=0", "runs is 0"),
    ],
)
def test_config_errors_are_named(torchipf, setting, message):
    assert message in torchipf("compare steps=2", setting, status=1).err


def test_the_part_that_loses_a_run_is_named(torchipf):
    Path("root.py").write_text(
        "import torchipf as ipf\n"
        "def model(spread=0.0):\n"
        "    prior = ipf.Gaussian([1.0], [spread])\n"
        "    return ipf.StateSpaceModel(lambda x: x, lambda x: x.sqrt(), [0.0], [1.0], prior)\n"
    )
    words = "compare system=root.py runs=2 filters=[{use:ukf,label:wide,system:{spread:9.0}}]"
    assert "wide diverged in a run where observation returned NaN" in torchipf(words).out
