"""The verdict on time courses and screens."""

import re

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import scgenot as sg
from scgenot.pl.methods import methods
from tests.helpers import blobs

TOKEN = {"n_steps": 20, "cost": "sq_euclidean"}


def of_the_samples(problem):
    """The verdict that the samples alone would give, which needs no fit."""
    return problem._data("").evidence.conclude("This")


def two_samples(first, second):
    obs = pd.DataFrame({"day": np.repeat([0, 1], [len(first), len(second)])}).rename(index=str)
    var = pd.DataFrame(index=[f"Gene{i}" for i in range(first.shape[1])])
    return AnnData(np.vstack([first, second]).astype("float32"), obs=obs, var=var)


def tissue(design, rng=0):
    cells = sg.datasets.simulate_screen(2000, n_genes=250, design=design, rng=rng)
    return cells.X[(cells.obs["drug"] == "DMSO").to_numpy()].toarray()


def spoilt(fault, rng):
    first, second = tissue(0), tissue(int(fault == "unrelated"), rng=1)
    if "depth" in fault:
        second = rng.binomial(second.astype(int), 0.15)
    if fault == "missing":
        second[:, ::4] = 0
    cells = two_samples(first, second)
    if "logged" in fault:
        cells.X = np.log1p(1e4 * cells.X / cells.X.sum(axis=1, keepdims=True))
    return cells


@pytest.mark.filterwarnings("ignore:.*(the depth of|outer join)")
@pytest.mark.parametrize("kind", ["temporal", "perturbation"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("unrelated", "seem unrelated"),
        ("depth", "times the depth"),
        ("depth, logged", "times the depth"),
        ("missing", "all zero"),
    ],
)
def test_unrelated_samples_and_batches_are_not_trusted(kind, fault, words, rng):
    cells = spoilt(fault, rng)
    problem = (
        sg.TemporalProblem(cells).prepare("day")
        if kind == "temporal"
        else sg.PerturbationProblem(cells).prepare("day", 0)
    )
    verdict = of_the_samples(problem)
    if (kind, fault) == ("perturbation", "missing"):
        # The fit leaves these features out, and then rightly finds no effect to doubt.
        assert verdict.word == "unchecked" and "no effect was detected" in verdict.text
    else:
        assert verdict.word == "untrusted" and words in verdict.text


@pytest.mark.filterwarnings("ignore:Generated cells")
@pytest.mark.parametrize("tool", [sg.tl.temporal, lambda *a, **k: sg.tl.perturb(*a, control=0, **k)])
def test_the_verdict_is_in_the_warning_the_summary_and_the_report(tool, rng, tmp_path):
    cells = spoilt("unrelated", rng)
    with pytest.warns(sg.ScgenotWarning, match="cannot be trusted.*unrelated"):
        problem = tool(cells, "day", **TOKEN)
    problem.report(tmp_path / "fit.html")
    assert (
        cells.uns["genot"]["diagnostics"]["verdict"] == "untrusted"
        and "cannot be trusted" in problem.summary()["verdict"]
    )
    assert "seem unrelated" in (tmp_path / "fit.html").read_text()


def test_sound_fits_are_trusted(temporal, perturbation):
    assert temporal.diagnostics["verdict"] == perturbation.diagnostics["verdict"] == "trusted"


def test_a_course_that_turns_back_is_not_trusted(rng):
    places = np.repeat([2.5, 0, 3], 300)[:, None] * [1, 0] + rng.normal(size=(900, 2))
    cells = AnnData(places.astype("float32"), pd.DataFrame({"day": np.repeat([0, 1, 2], 300)}, map(str, range(900))))
    assert "cells turn back" in of_the_samples(sg.TemporalProblem(cells).prepare("day")).text


def test_times_in_the_wrong_order_are_missed_when_left_out(time_course):
    time_course.obs["day"] = time_course.obs["day"].map({0: 0, 2: 5, 3.5: 3.5, 5: 2})
    assert "time 2 does not lie between" in of_the_samples(sg.TemporalProblem(time_course).prepare("day")).text


def test_a_match_that_changes_between_halves_is_not_trusted(rng):
    # Each sample varies along axes of its own, so only chance decides which end goes to which.
    first, second = (rng.normal(size=(300, 12)) * np.roll(np.repeat([1, 0.02], 6), shift) for shift in (0, 6))
    assert "halves of the cells" in of_the_samples(sg.TemporalProblem(two_samples(first, second)).prepare("day")).text


@pytest.mark.parametrize("name", ["kang2018_ifnb", "bodenmiller2012_cytof"])
def test_a_strong_real_effect_is_trusted(name, data_folder):
    cells = sg.read(data_folder / f"perturbation/{name}.h5ad")
    cells = cells[:: 1 + cells.n_obs // 8000].copy()
    key = "donor" if "donor" in cells.obs else None
    problem = sg.PerturbationProblem(cells).prepare("perturbation", "control", replicate_key=key)
    assert of_the_samples(problem).word == "trusted"


@pytest.mark.filterwarnings("ignore:Generated cells")
@pytest.mark.parametrize("tool", [sg.tl.temporal, lambda *a, **k: sg.tl.perturb(*a, control=0, **k)])
def test_a_plan_that_says_nothing_is_never_trusted(tool, rng):
    cells = two_samples(*(blobs(3 * np.eye(3) + shift, 60, rng)[0] for shift in (0, 1)))
    with pytest.warns(sg.ScgenotWarning, match="nearly independent"):
        problem = tool(cells, "day", epsilon=100.0, **TOKEN)
    assert (
        problem.diagnostics["verdict"] == "untrusted" and problem.checks().loc["informative plan", "status"] == "failed"
    )
    assert "These failed: informative plan" in methods(cells.uns["genot"])


@pytest.mark.filterwarnings("ignore:.*the depth of")
def test_depth_is_checked_beside_the_users_own_coordinates_or_said_not_to_be(rng):
    cells = spoilt("depth", rng)
    cells.obsm["X_own"] = sg.pp.pca(cells).transform(cells)
    verdict = of_the_samples(sg.PerturbationProblem(cells).prepare("day", 0, use_rep="X_own"))
    assert verdict.word == "unchecked" and "your own coordinates may hold that too" in verdict.text
    bare = AnnData(obs=cells.obs, obsm={"X_own": cells.obsm["X_own"]})
    verdict = of_the_samples(sg.PerturbationProblem(bare).prepare("day", 0, use_rep="X_own"))
    assert {check.name: check.status for check in verdict.checks}["depth"] == "not run"


@pytest.mark.parametrize("kind", ["translation", "temporal", "perturbation"])
def test_a_verdict_claims_just_the_checks_that_passed(kind, request):
    problem = request.getfixturevalue(kind)
    claimed, _, rest = problem.diagnostics["verdict_text"].partition(": ")[2].partition(".")
    statuses = problem.checks()["status"]
    assert claimed.split(", ") == statuses.index[statuses == "passed"].tolist()
    assert all(name in rest for name in statuses.index[statuses == "not run"])


def test_a_fit_that_turns_a_type_into_another_says_so(rng):
    centres = np.array([[0.0, 0, 0], [2, 0, 0], [0, 9, 0]])
    (x, before), (y, after) = blobs(centres, [300, 6, 100], rng), blobs(centres, [20, 300, 100], rng)
    cells = two_samples(x, y)
    cells.obs["kind"] = np.array(["resident", "visitor", "other"])[np.concatenate([before, after])]
    problem = sg.tl.perturb(cells, "day", 0, label_key="kind", use_rep="X", composition="same")
    assert problem.diagnostics["verdict"] == "unchecked"
    assert re.search(r"turns \d+% of resident into other types, mostly visitor.*match_labels=True", repr(problem))
    matched = sg.tl.perturb(cells, "day", 0, label_key="kind", use_rep="X", match_labels=True)
    assert matched.checks().loc["types kept", "status"] == "passed"
    assert cells.obs["genot_growth"][:300].mean() < 0.2 < 5 < cells.obs["genot_growth"][300:306].mean()
