import io
import os
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib.colors import to_hex

import scgenot as sg
from scgenot.cli import main
from scgenot.core.neighbors import nearest
from scgenot.pl.methods import methods
from scgenot.pl.places import drawn
from tests.helpers import round_trip

MARKUP = "<img src=x id=injected>$\\x$_<script>document.title='hacked'</script>"


def legend(ax):
    box = ax.get_legend()
    return {
        text.get_text(): to_hex(handle.get_color())
        for text, handle in zip(box.get_texts(), box.legend_handles, strict=True)
    }


def rows(points):
    return sorted(map(tuple, np.asarray(points, float).round(4)))


def test_translation_plots_use_the_targets_colours(translation, tmp_path):
    source, target = round_trip(translation.source.copy(), tmp_path), translation.target.copy()
    target.uns["cell_type_colors"] = [f"#00000{i}" for i in range(6)]
    target.uns["genot"] = source.uns["genot"]
    own = plt.subplots()[1]
    assert sg.pl.translation(source, target, ax=own) is own
    assert rows(own.collections[-1].get_offsets()) == rows(source.obsm["X_genot"][:, :2])
    assert legend(own)["Neuron A"] == "#000001"
    fewer = source[source.obs["genot_label"] != source.obs["genot_label"].cat.categories[0]]
    plain = legend(sg.pl.embedding(translation.target, "cell_type"))
    assert legend(sg.pl.embedding(fewer, "genot_label")).items() < plain.items()
    target.obsm["umap"] = np.arange(2.0 * target.n_obs).reshape(-1, 2)
    cloud = (
        sg.pl.samples(translation.sample(source[:1], n_samples=9), target, basis="X_umap").collections[-1].get_offsets()
    )
    assert len(cloud) == 9 and set(rows(cloud)) <= set(rows(target.obsm["umap"]))
    carried = translation.transfer("X_umap", source, target=target)
    assert rows(sg.pl.translation(source, target, basis="umap").collections[-1].get_offsets()) == rows(carried)
    labels = source.obs["genot_label"], source.obs["cell_type"]
    np.testing.assert_allclose(
        sg.pl.confusion(source, "cell_type").images[0].get_array(), sg.metrics.confusion_matrix(*labels)
    )
    expected = sg.metrics.reliability(source.obs["genot_confidence"], *labels).iloc[:, :2]
    np.testing.assert_allclose(sg.pl.calibration(source, "cell_type").collections[0].get_offsets(), expected)
    assert set(legend(sg.pl.training(source))) == {"flow", "means"}


def test_time_course_plots(temporal, tmp_path):
    cells = temporal.adata.copy()
    assert sum(bar.get_height() for bar in sg.pl.sankey(cells).patches) == pytest.approx(4)
    unasked = sg.pl.transitions(cells, 2, 3.5)
    with pytest.raises(KeyError, match="Call cell_transition first"):
        sg.pl.sankey(AnnData(obs=cells.obs, uns=cells.uns))
    tables = [temporal.cell_transition(*times, adata=cells) for times in ((0, 2), (2, 3.5), (3.5, 5), (0, 5))]
    temporal.push(2, 5, "cell_type", "Alpha", adata=cells)
    temporal.pull(2, 5, "cell_type", "Alpha", adata=cells)
    cells = round_trip(cells, tmp_path)
    np.testing.assert_allclose(sg.pl.transitions(cells, 2, 3.5).images[0].get_array(), tables[1])
    names = ([text.get_text() for text in texts] for texts in (unasked.get_yticklabels(), unasked.get_xticklabels()))
    shares = pd.DataFrame(unasked.images[0].get_array(), *names)
    assert (shares - tables[1]).loc["Intermediate"].abs().max() < 0.06
    sankey = sg.pl.sankey(cells)
    assert [label.get_text() for label in sankey.get_xticklabels()] == ["0", "2", "3.5", "5"]
    assert sum(bar.get_height() for bar in sankey.patches) == pytest.approx(4)
    plots = {
        "uncertainty": sg.pl.uncertainty,
        "growth": sg.pl.growth,
        "push": sg.pl.descendants,
        "pull": sg.pl.ancestors,
    }
    for slot, plot in plots.items():
        shown = plot(cells, basis="X_state").collections[-1].get_array()
        np.testing.assert_allclose(np.sort(shown), np.sort(cells.obs[f"genot_{slot}"].dropna()))
    lines = sg.pl.streamlines(cells, use_rep=temporal.transform(cells), basis="X_state").collections[-1].get_segments()
    assert np.mean([line[-1, 0] > line[0, 0] for line in lines]) > 0.7  # Cells mature.
    curve = {"n_macrostates": np.arange(1, 4), "found": np.array([1, 1, 2]), "best": np.array([1, 2, 2])}
    cells.uns["genot"]["metrics"] = {"tsi": 0.8, "tsi_curve": curve}
    assert sg.pl.tsi(cells).lines[1].get_ydata().tolist() == [1, 1, 2]


def test_plots_of_fates_and_their_genes_work_after_a_default_fit(temporal, tmp_path):
    cells = temporal.adata.copy()
    fates = temporal.fate_probabilities(adata=cells)
    drivers = temporal.driver_genes("Alpha", adata=cells)
    trends = temporal.gene_trends(drivers.index[0], adata=cells)
    cells = round_trip(cells, tmp_path)
    assert set(legend(sg.pl.fates(cells))) == set(fates.columns)
    for ax in (sg.pl.fates(cells, "Alpha"), sg.pl.embedding(cells, "Alpha")):
        np.testing.assert_allclose(np.sort(ax.collections[-1].get_array()), np.sort(fates["Alpha"]))
    assert drivers.index[0] in sg.pl.embedding(cells, drivers.index[0]).get_title()
    widths = [bar.get_width() for bar in sg.pl.drivers(drivers, n_top=2).patches]
    assert widths == drivers["correlation"].iloc[[0, -1]].tolist()
    line = sg.pl.gene_trends(cells, fates="Alpha").figure.axes[-1].lines[0]
    np.testing.assert_allclose(line.get_ydata(), trends.query("fate == 'Alpha'")["mean"])

    assert sg.pl.streamlines(cells).collections[-1].get_segments()
    growth = sg.pl.growth(cells)
    assert "no value" in {text.get_text().strip() for text in growth.get_legend().get_texts()}
    assert growth.collections[-1].colorbar.ax.get_ylim()[1] <= 1.01 * cells.obs["genot_growth"].max()


def test_cellrank_projects_our_kernel_forward(temporal):
    pytest.importorskip("cellrank")
    cells = temporal.adata[:500].copy()
    cells.obsm["X_state"] = cells.obsm["X_state"][:, :2]
    temporal.kernel(cells).plot_projection(basis="X_state", stream=False, show=False)
    assert (cells.obsm["T_fwd_state"][cells.obs["day"] < 5, 0] > 0).mean() > 0.7  # Cells mature.


def test_perturbation_plots(perturbation, screen, tmp_path):
    perturbation.predict(screen)
    result = perturbation.evaluate(screen[screen.obs["dose"] != 0.3].copy(), perturbations="drug 1")
    screen.uns["genot"]["metrics"]["changes"] = result.changes
    cells, table = round_trip(screen, tmp_path), perturbation.rank_perturbations()
    assert (
        sg.pl.dose_response(cells, "drug 2").lines[0].get_xydata().tolist()
        == table.loc[["drug 2 at 0.3", "drug 2 at 10"], ["dose", "effect"]].to_numpy().tolist()
    )
    assert [bar.get_width() for bar in sg.pl.effects(cells, n_top=3).patches] == table["effect"][:3].tolist()
    np.testing.assert_allclose(
        sg.pl.changes(cells).collections[0].get_offsets(), result.changes["drug 1 at 10"][["observed", "predicted"]]
    )


def test_a_stored_umap_is_used_unasked_and_one_is_computed_on_request(translation, monkeypatch):
    source, target = translation.source, translation.target.copy()
    kinds = target.obs["cell_type"].cat
    target.obsm["X_umap"] = np.column_stack([kinds.codes, kinds.codes]).astype(float)
    ax = sg.pl.translation(source, target)
    assert ax.get_xlabel() == "UMAP 1"
    placed = ax.collections[-1].get_offsets()[np.argsort(drawn(source.n_obs)), 0]
    assert np.mean(placed == kinds.categories.get_indexer(source.obs["genot_label"])) > 0.85
    calls = []
    monkeypatch.setattr("scanpy.pp.neighbors", lambda *_, **__: calls.append(1))
    monkeypatch.setattr("scgenot.pl.places._UMAPS", {})
    monkeypatch.setattr("scanpy.tl.umap", lambda cells: cells.obsm.update(X_umap=cells.obsm["own"][:, 2:4]))
    for plot in (
        sg.pl.translation(source, translation.target, basis="umap"),
        sg.pl.partners(translation, 0, basis="umap"),
    ):
        assert rows(plot.collections[0].get_offsets()) == rows(target.obsm["X_genot"][:, 2:4])
    assert calls == [1] and "X_umap" not in translation.target.obsm


@pytest.mark.slow
def test_a_computed_umap_keeps_cell_types_together(multiome):
    places = sg.pl.embedding(rna := multiome[1], "cell_type", basis="umap").collections[-1].get_offsets()
    kinds = rna.obs["cell_type"].to_numpy()[drawn(rna.n_obs)]
    assert np.mean(kinds[nearest(np.array(places), np.array(places), 2)[0][:, 1]] == kinds) > 0.8


def test_one_cells_partners_in_every_problem(translation, temporal, perturbation):
    surest = translation.source.obs["genot_confidence"].idxmax()
    assert next(iter(legend(sg.pl.partners(translation, surest)))) == translation.source.obs["genot_label"][surest]
    cells = temporal.adata
    row = int(np.argmax(cells.obs["day"] == 2))
    _, cloud, star = sg.pl.partners(temporal, row, basis="X_state").collections
    assert rows(star.get_offsets()) == rows(cells.obsm["X_state"][[row], :2]) and len(cloud.get_offsets()) == 300
    assert cloud.get_offsets()[:, 0].mean() > cells.obsm["X_state"][row, 0]
    with pytest.warns(sg.ScgenotWarning), pytest.raises(ValueError, match="no descendants"):
        sg.pl.partners(temporal, int(np.argmax(cells.obs["day"] == 5)))
    clouds = [sg.pl.partners(perturbation, 0, perturbation=name).collections[1] for name in ("drug 1", "drug 2")]
    assert rows(clouds[0].get_offsets()) != rows(clouds[1].get_offsets())


@pytest.mark.parametrize("n_types", [3, 40])
def test_legends_lie_beside_the_data(n_types, temporal, rng):
    cells, names = temporal.adata.copy(), [f"cell type number {i}" for i in range(n_types)]
    cells.obs["cell_type"] = pd.Categorical(rng.choice(names, cells.n_obs))
    cells.obsm["genot_probabilities"] = rng.dirichlet(np.ones(n_types), cells.n_obs)
    curve = {"n_macrostates": np.arange(1, 3), "found": np.ones(2), "best": np.ones(2)}
    cells.uns["genot"] |= {"labels": names, "metrics": {"tsi": 1.0, "tsi_curve": curve}}
    for ax in (sg.pl.embedding(cells, "cell_type"), sg.pl.sankey(cells), sg.pl.tsi(cells), sg.pl.training(cells)):
        ax.figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert not box.overlaps(ax.get_window_extent()) and ax.figure.bbox.padded(2).contains(*box.max)


def test_the_methods_paragraph_is_filled_from_the_fit(translation):
    record = translation.source.uns["genot"]
    assert all(part in methods(record) for part in ("α = 0.7", "ε = 0.021", "320 cells", "passed", "30 sampled"))
    other = methods(record | {"params": record["params"] | {"tau_a": 0.9}, "diagnostics": {"verdict": "untrusted"}})
    assert "unbalanced (τ = 0.9 and 1)" in other and "did not pass" in other


def test_a_million_cells_of_thirty_long_names_stay_legible(rng):
    names = [f"_a very long name of a cell type, with $\\odd$ signs, number {i}" for i in range(30)]
    kinds = pd.Categorical.from_codes(rng.integers(30, size=10**6), names)
    cells = AnnData(
        obs=pd.DataFrame({"kind": kinds, "genot_label": kinds}, np.arange(10**6).astype(str)),
        obsm={"umap": rng.normal(size=(10**6, 2))},
    )
    ax = sg.pl.embedding(cells, "kind")
    assert len(set(legend(ax).values())) == 30 and len(ax.collections[-1].get_offsets()) == 100_000
    for own in (ax, sg.pl.confusion(cells[:3000], "kind")):
        own.figure.savefig(io.BytesIO())
        assert own.get_window_extent().width > 200
        assert own.figure.bbox.padded(2).contains(*own.get_tightbbox().max)


@pytest.fixture
def marked_report(time_course, tmp_path):
    cells = time_course[time_course.obs["day"] > 3].copy()
    cells.obs[MARKUP.replace("/", "")] = cells.obs["cell_type"].cat.rename_categories({"Alpha": MARKUP})
    cells.obs["stage"] = pd.Categorical(np.where(cells.obs["day"] < 5, MARKUP, "late"), [MARKUP, "late"], ordered=True)
    problem = sg.tl.temporal(cells, "stage", label_key=MARKUP.replace("/", ""), cost="sq_euclidean")
    problem.cell_transition(MARKUP, "late")
    problem.ct_error({"Intermediate": ["Beta", "Delta"]})
    assert "<script>" not in problem._repr_html_() and "&lt;script&gt;" in problem._repr_html_()
    problem.report(tmp_path / "report.html")
    return tmp_path / "report.html"


def test_the_report_shows_markup_as_text_in_chromium(marked_report, tmp_path):
    assert "http" not in marked_report.read_text("utf-8").split("<body>")[1].split("base64")[0]
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", marked_report.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Time course: scgenot</title>" in page and "&lt;script&gt;document.title" in page
    assert "<script" not in page and 'id="injected"' not in page
    assert (
        page.count('<img src="data:image/png') == page.count("<img") == 6 and "CT error of random descendants" in page
    )


def test_reports_from_the_command_line(translation, perturbation, multiome, tmp_path):
    translation.predict(multiome[2])
    translation.evaluate(*multiome[2:4])
    multiome[2].write_h5ad(tmp_path / "result.h5ad")
    perturbation.save(tmp_path / "model.h5")
    for name, words in (
        ("result.h5ad", ["can be trusted", "independent coupling", "ott-jax"]),
        ("model.h5", ["detectable effect"]),
    ):
        assert main(["report", str(tmp_path / name), "-o", str(tmp_path / f"{name}.html")]) == 0
        assert all(word in (tmp_path / f"{name}.html").read_text("utf-8") for word in words)
