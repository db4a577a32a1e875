import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import scgenot as sg
from scgenot.core import checkpoint
from scgenot.io import archive
from tests.helpers import blobs
from tests.io.make_models import SPATIAL, TREATMENT, spatial_results

MODELS = sorted((Path(__file__).parent / "models").glob("*.h5"))
SPATIAL_MODELS = sorted((Path(__file__).parent / "models" / "spatial").glob("*.h5"))


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_every_released_model_predicts_as_it_did(path, tmp_path):
    problem, kept, treatment = sg.load(path), np.load(path.with_suffix(".npz")), TREATMENT[path.stem.split("-")[1]]
    cells = AnnData(kept["counts"], var=pd.DataFrame(index=kept["features"].tolist()))
    # bfloat16 hardware rounds otherwise than the machine that wrote the file.
    np.testing.assert_allclose(problem.sample(cells, n_samples=2, **treatment), kept["samples"], atol=0.05)
    problem.predict(cells, **treatment)
    assert cells.obs["genot_label"].notna().all()
    cells.write_h5ad(tmp_path / "cells.h5ad")
    problem.report(tmp_path / "fit.html", cells)
    if "temporal" in path.stem:
        course = sg.datasets.simulate_time_course(360, times=(0, 2, 5), n_genes=30)
        assert problem.transition_table(0, 5, adata=course).notna().all(axis=None)
    if "perturbation" in path.stem:
        genes = problem.gene_changes("drug 2", label="T cell")
        assert np.isfinite(genes[["control", "change", "lower", "upper"]]).all(axis=None)
        assert problem.rank_perturbations()["detected"].any()
        assert path.stem.startswith("v1") or problem.composition()["treated"].sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("path", SPATIAL_MODELS, ids=lambda path: path.stem)
def test_every_released_model_of_slides_predicts_as_it_did(path):
    kept = np.load(path.with_suffix(".npz"))
    slide = AnnData(kept["counts"], obsm={"spatial": kept["spatial"]})
    slide.var_names = [f"Gene{index}" for index in range(slide.n_vars)]
    slide.obs["slide"] = kept["slide"].tolist()
    for name, values in spatial_results(sg.load(path), slide).items():
        assert np.abs(values - kept[name]).mean() < 0.01, name


def test_there_are_models_of_every_problem_from_both_sets_of_libraries():
    assert {path.stem for path in MODELS} >= {
        f"v{n}-{kind}-python{v}" for n in (1, 2) for kind in TREATMENT for v in (311, 312)
    } | {f"v3-{kind}-python{v}" for kind in TREATMENT for v in (311, 314)}
    assert {path.stem for path in SPATIAL_MODELS} >= {f"v3-{kind}-python{v}" for kind in SPATIAL for v in (311, 314)}


@pytest.mark.parametrize(
    ("name", "data"), [("translation", "multiome"), ("temporal", "time_course"), ("perturbation", "screen")]
)
def test_a_loaded_problem_writes_the_same_slots(name, data, request, tmp_path):
    problem, cells = request.getfixturevalue(name), request.getfixturevalue(data)
    cells = (cells[2] if data == "multiome" else cells)[:100]
    problem.save(tmp_path / "model")
    loaded, first, second = sg.load(tmp_path / "model"), cells.copy(), cells.copy()
    problem.predict(first)
    loaded.predict(second)
    pd.testing.assert_frame_equal(first.obs, second.obs)
    np.testing.assert_array_equal(first.obsm["X_genot"], second.obsm["X_genot"])
    assert repr(loaded) == repr(problem)
    genes = {"translation": lambda p: p.impute(cells), "temporal": lambda p: p.interpolate(1, n_cells=9)}
    in_genes = genes.get(name, lambda p: p.predict_expression(cells))
    np.testing.assert_array_equal(in_genes(loaded).X, in_genes(problem).X)
    with pytest.raises(ValueError, match="Pass the cells"):
        loaded.predict()


@pytest.mark.slow
def test_a_custom_cost_predicts_in_a_new_process(rng, tmp_path):
    x = blobs([[0, 0], [3, 0]], 160, rng)[0]
    model = sg.GENOT(cost=lambda p, q: jnp.abs(p - q).sum()).fit(x, x + 1)
    sg.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match="code was not saved"):
        sg.load(tmp_path / "model").fit(x, x)
    code = f"import scgenot as sg; print(sg.load({str(tmp_path / 'model')!r}).mean([[3, 0]])[0, 0])"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(model.mean([[3, 0]])[0, 0])


@pytest.mark.parametrize("damage", ["truncated", "flipped", "text", "data", "newer", "link"])
def test_an_unusable_file_says_why(damage, tmp_path, multiome):
    path, whole = tmp_path / "model", MODELS[0].read_bytes()
    path.write_bytes({"truncated": whole[: len(whole) // 2], "text": b"hello"}.get(damage, whole))
    if damage == "data":
        multiome[0].write_h5ad(path)
    elif damage in ("newer", "link", "flipped"):
        with h5py.File(path, "r+") as file:
            place = file["arrays/model/flow/frame/slopes"].id.get_chunk_info(0).byte_offset
            file.attrs["format_version"] += archive.FORMAT_VERSION * (damage == "newer")
            if damage == "link":
                del file["arrays/model"]
                file["arrays/model"] = h5py.ExternalLink(str(MODELS[0]), "arrays/model")
        if damage == "flipped":
            path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    message = {"text": "not a scgenot model", "data": "not a scgenot model", "newer": "Upgrade"}.get(
        damage, "truncated or damaged"
    )
    with pytest.raises(ValueError, match=message):
        sg.load(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")], ids=repr)
def test_an_interrupted_save_keeps_the_earlier_file(failure, tmp_path, monkeypatch):
    (tmp_path / "model").write_bytes(b"earlier")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        sg.load(MODELS[0]).save(tmp_path / "model")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"model": b"earlier"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files without a name")
@pytest.mark.parametrize(
    "fault", ["os.kill(os.getpid(), 9)", "resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))"]
)
def test_a_kill_or_a_full_disk_leaves_no_file(fault, tmp_path):
    code = f"""
import os, resource, numpy
from scgenot.io.hdf5 import write_hdf5
def fill(file):
    file["a"] = numpy.ones(9)
    {fault}
    file["b"] = numpy.ones(99_999)
write_hdf5("out", fill)
"""
    result = subprocess.run([sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == -9 if "kill" in fault else "Could not write" in result.stderr.splitlines()[-1]
    assert list(tmp_path.iterdir()) == []


LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | arrays.arrays("float32", arrays.array_shapes(min_side=0))
)


@given(
    st.dictionaries(
        st.text(), st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8)
    )
)
def test_any_contents_survive_the_file(tmp_path_factory, contents):
    path = tmp_path_factory.getbasetemp() / "contents"
    archive.write(path, contents)
    np.testing.assert_equal(archive.read(path), contents)


@pytest.mark.parametrize("stop_after", [2, 9])
def test_a_resumed_fit_ends_as_an_unbroken_one(stop_after, rng, tmp_path, monkeypatch):
    x, y = (blobs([[0, 0], [3, 0]], sizes, rng)[0] for sizes in (160, [100, 220]))
    expected, save, saved = sg.GENOT(n_steps=200).fit(x, y), checkpoint.Checkpoint.save, []

    def interrupt(self, name, arrays):
        save(self, name, arrays)
        saved.append(name)
        if len(saved) == stop_after:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sg.GENOT(n_steps=200, checkpoint=tmp_path).fit(x, y)
    resumed = sg.GENOT(n_steps=200, checkpoint=tmp_path).fit(x, y)
    np.testing.assert_array_equal(resumed.sample(x), expected.sample(x))
    assert saved.count("coupling-0-0-0") == 1 and saved.count("flow") == 10
    with pytest.raises(ValueError, match="other cells"):
        sg.GENOT(n_steps=200, checkpoint=tmp_path).fit(x + 1, y)
