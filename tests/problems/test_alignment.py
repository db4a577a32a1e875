"""Slides land where they belong, and say when they may not."""

from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import scgenot as sg
from benchmarks.spatial import alignment_cases as cases
from benchmarks.spatial.cases import read
from scgenot.checks.verdict import Evidence
from scgenot.cli import main
from scgenot.pl.methods import methods
from scgenot.problems.alignment.poses import similarity
from scgenot.problems.alignment.verdict import judge

# The simulated tissue's root mean square radius.
RADIUS = 930


def simulated(n_spots=500, n_slides=2, **options):
    return sg.datasets.simulate_slides(n_spots, n_slides=n_slides, n_genes=80, n_reference=2, **options).slides


def prepared(spots, **options):
    return sg.AlignmentProblem(spots).prepare("slide", **options)


def verdict_on_poses(problem):
    return judge(problem._state.stack, Evidence())


def errors(problem, spots, slide, truth="true_spatial"):
    chosen = spots[spots.obs["slide"] == slide]
    return np.linalg.norm(problem.move(chosen.obsm["spatial"], slide) - chosen.obsm[truth], axis=1)


@pytest.fixture(scope="module")
def fit():
    """The reference is cut. The second slide is mirrored, in other units, half as dense, and has no labels."""
    spots = simulated(2000)
    is_first = (spots.obs["slide"] == "slide 1").to_numpy()
    spots = spots[np.where(is_first, spots.obsm["true_spatial"][:, 0] < 550, np.arange(4000) % 2 == 0)].copy()
    is_second = (spots.obs["slide"] == "slide 2").to_numpy()
    spots.obsm["spatial"][is_second] *= [-0.2, 0.2]
    spots.obsm["spatial"] = np.column_stack([spots.obsm["spatial"], 10.0 * is_second])
    spots.obs["known"] = spots.obs["cell_type"].mask(is_second)
    spots.obs["height"] = np.where(is_second, np.nan, spots.obsm["true_spatial"][:, 1])
    problem = sg.tl.align(spots, "slide", label_key="known", n_comps=10, n_steps=150)
    return problem, spots, is_second


def test_a_mirrored_slide_in_other_units_lands_on_a_cut_reference(fit):
    problem, spots, is_second = fit
    aligned = spots.obsm["spatial_genot"]
    error = np.linalg.norm(aligned[:, :2] - spots.obsm["true_spatial"], axis=1)[is_second]
    assert error.mean() < 0.08 * RADIUS
    assert 0.4 < np.mean(error) / spots.obs["genot_position_uncertainty"][is_second].mean() < 2
    np.testing.assert_array_equal(aligned[~is_second], spots.obsm["spatial"][~is_second])
    np.testing.assert_array_equal(aligned[:, 2], spots.obsm["spatial"][:, 2])
    assert problem.diagnostics["verdict"] == "trusted"


def test_the_table_of_poses_and_move_give_the_written_positions(fit):
    problem, spots, is_second = fit
    pose = problem.poses().loc["slide 2"]
    assert pose["mirrored"] and not pose["warped"] and pose["scale"] == pytest.approx(5, rel=0.06)
    given = spots.obsm["spatial"][is_second, :2]
    matrix = similarity(np.radians(pose["degrees"]), pose["scale"], mirrored=True)
    aligned = spots.obsm["spatial_genot"][is_second, :2]
    np.testing.assert_allclose(given @ matrix + [pose["shift_x"], pose["shift_y"]], aligned, atol=1e-6)
    np.testing.assert_allclose(problem.move(pd.DataFrame(given), "slide 2"), aligned)
    with pytest.warns(sg.ScgenotWarning, match="far outside the slide"):
        problem.move(given + 1e4, "slide 2")


def test_spots_beyond_the_cut_have_no_counterpart_and_no_sure_label(fit):
    _, spots, is_second = fit
    x = spots.obsm["true_spatial"][:, 0]
    beyond = spots.obs[is_second & (x > 750)]
    within = spots.obs[is_second & (x < 450)]
    assert beyond["genot_unmatched"].mean() > 0.9 and within["genot_unmatched"].mean() < 0.15
    assert beyond["genot_confidence"].mean() < 0.45
    accuracy = np.mean(within["genot_label"].astype(str) == within["cell_type"].astype(str))
    assert accuracy > 0.8 and within["genot_confidence"].mean() < accuracy + 0.05


def test_partners_lie_near_and_annotations_follow_places(fit):
    problem, spots, is_second = fit
    within = is_second & (spots.obsm["true_spatial"][:, 0] < 450)
    places = problem.sample(spots[within], 10, space="position").mean(axis=1)
    assert np.linalg.norm(places - spots.obsm["true_spatial"][within], axis=1).mean() < 0.25 * RADIUS
    assert np.isnan(problem.sample(spots[:2], 3)).all() and problem.sample(spots[-2:], 3).shape == (2, 3, 10)

    assert np.mean((problem.transfer("region") == spots.obs["region"])[within]) > 0.75
    heights = problem.transfer("height")
    assert np.nanmean(np.abs(heights - spots.obsm["true_spatial"][:, 1])[within]) < 0.1 * RADIUS
    assert heights[spots.obsm["true_spatial"][:, 0] > 800].isna().all()
    with pytest.raises(ValueError, match="has no values of 'height'"):
        problem.transfer("height", source="slide 2")


def test_a_loaded_model_serves_its_own_slides_only(fit, tmp_path):
    problem, spots, _ = fit
    problem.save(tmp_path / "model.h5")
    loaded = sg.load(tmp_path / "model.h5")
    again = spots[-20:].copy()
    loaded.predict(again, key_added="again")
    np.testing.assert_allclose(again.obsm["spatial_again"], again.obsm["spatial_genot"])
    np.testing.assert_allclose(again.obs["again_position_uncertainty"], again.obs["genot_position_uncertainty"])
    again.write_h5ad(tmp_path / "again.h5ad")
    again.obs["slide"] = "slide 9"
    with pytest.raises(ValueError, match="never saw the slides 'slide 9'"):
        loaded.predict(again)


def test_the_plot_and_the_methods_show_the_alignment(fit):
    _, spots, _ = fit
    drawn = sg.pl.alignment(spots, "genot_unmatched").figure.axes[2].collections[-1].get_offsets()
    assert len(drawn) == spots.n_obs and KDTree(spots.obsm["spatial_genot"][:, :2]).query(drawn)[0].max() == 0
    paragraph = methods(spots.uns["genot"])
    assert "2 slides were aligned in sequence" in paragraph and "warp" not in paragraph


def test_a_sequence_leads_to_a_reference_in_its_middle():
    spots = simulated(200, 4, cells_per_spot=6)
    spots.obsm["spatial"] = (
        spots.obsm["true_spatial"] + 5000 * spots.obs["slide"].cat.codes.to_numpy(int)[:, None] - 5000
    )
    problem = prepared(spots, reference="slide 2", sequential=True, rescale=False, mirror=False, warp=False)
    assert problem.poses()["aligned_to"].tolist() == ["slide 2", "slide 2", "slide 2", "slide 3"]
    np.testing.assert_allclose(problem.poses()["scale"], 1)
    assert max(errors(problem, spots, slide).mean() for slide in ("slide 1", "slide 4")) < 0.08 * RADIUS


def test_symmetric_tissue_is_reported_and_keeps_its_side(rng):
    slide = simulated(3000, 1)
    slide.obsm["spatial"][:, 0] = np.abs(slide.obsm["spatial"][:, 0]) * rng.choice([-1, 1], 3000)
    slide = slide[slide.obsm["true_spatial"][:, 0] > 0]
    pair = cases.halves(slide, "turned", rng)
    problem = prepared(pair)
    verdict = verdict_on_poses(problem)
    assert verdict.word == "unchecked" and "may be symmetric" in verdict.warnings[0]
    assert errors(problem, pair, "moving", "given").mean() < 0.15 * RADIUS
    assert problem._state.stack.uncertainty(pair.obsm["spatial"][-50:], "moving").mean() > 0.5 * RADIUS


@pytest.mark.parametrize("fault", ["same tissue", "spatial pattern"])
def test_another_tissue_and_shuffled_spots_are_untrusted(fault, rng):
    other = simulated(300, 1, rng=int(fault == "same tissue"))
    if fault == "spatial pattern":
        other.obsm["spatial"] = rng.permutation(other.obsm["spatial"])
    verdict = verdict_on_poses(prepared(cases.pair_of(simulated(320, 1), other, "turned", rng)))
    assert verdict.word == "untrusted"
    assert [check.name for check in verdict.checks if check.status == "failed"] == [fault]


def test_bad_input_is_refused_before_the_fit():
    spots = simulated(100)
    apart = spots[100:].copy()
    apart.var_names = "other " + apart.var_names
    volume = spots.copy()
    volume.obsm["spatial"] = np.column_stack([spots.obsm["spatial"], np.arange(200)])
    for given, options, message in [
        (spots[:100].copy(), {}, "needs two"),
        (spots[:110].copy(), {}, "has 10 spots"),
        (ad.concat([spots[:100], apart], join="outer"), {}, "same kind of"),
        (volume, {}, "third column"),
        (spots, {"reference": "slide 3"}, "Did you mean 'slide"),
        (spots, {"warp": "rigid"}, "warp must be"),
        (spots, {"composition": "estimate"}, "Leave composition out"),
        (spots, {"spatial_key": "spatial_genot"}, "replace their own input"),
    ]:
        with pytest.raises(ValueError, match=message):
            sg.tl.align(given, "slide", **options)
        assert "spatial_genot" not in given.obsm


@pytest.mark.slow
def test_the_command_writes_positions_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated(300, cells_per_spot=4).write_h5ad("slides.h5ad")
    line = "align slides.h5ad --slide-key slide --no-mirror --warp --n-steps 150 -o out.h5ad --report out.html"
    assert main(line.split()) == 0
    spots = sg.read("out.h5ad")
    assert np.abs(spots.obsm["spatial_genot"] - spots.obsm["true_spatial"]).mean() < 0.05 * RADIUS
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "as they were given" in page and "A smooth warp" in page and "reflections" not in page


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("change", ["cut to 70%", "bent"])
def test_real_cells_lie_within_their_uncertainty_and_only_bent_ones_are_warped(change, rng):
    pair = cases.halves(read("cortex/osmfish"), change, rng)
    problem = prepared(pair)
    error = errors(problem, pair, "moving", "given")
    uncertainty = problem._state.stack.uncertainty(pair.obsm["spatial"][cases.is_moving(pair)], "moving")
    assert np.mean(error < 2 * uncertainty) > 0.85 and uncertainty.mean() < 3 * error.mean()
    assert problem.poses()["warped"].any() == (change == "bent")


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
def test_mirrored_sections_of_a_heart_land_in_their_regions(rng):
    shares = []
    for fixed, moving in pairwise(cases.slides_of("heart")[2:6]):
        pair = cases.pair_of(fixed, moving, "mirrored", rng)
        moved = prepared(pair).move(pair.obsm["spatial"][cases.is_moving(pair)], "moving")
        shares.append(cases.landing_share(pair, moved, "region"))
    assert np.mean(shares) > 0.83


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore:.*outer join")
def test_a_pancreas_against_a_breast_is_untrusted(rng):
    pair = cases.pair_of(cases.slides_of("breast")[0], read("pdac/st"), "turned", rng)
    with pytest.warns(sg.ScgenotWarning, match="cannot be trusted: held-out genes"):
        problem = sg.tl.align(pair, "slide", n_steps=150)
    assert problem.diagnostics["verdict"] == "untrusted"
