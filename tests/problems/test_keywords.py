"""Names and keywords mean what the user meant, or are refused."""

import multiprocessing
import sys

import mudata
import numpy as np
import pytest

import scgenot as sg
from scgenot.problems.perturbation.design import Design, combined_parts


@pytest.mark.parametrize("name", ["+-", "++", "Dox+", "CD4+ CD8-", "CD4+CD8-", "Dox+/Tam+", "(+)-JQ1", "Dox+ 24h"])
def test_a_plus_as_a_sign_joins_nothing(name):
    assert combined_parts(name) == [name]


def test_conditions_named_by_signs_stay_apart(screen):
    assert combined_parts("B + IL-2+A") == ["B", "IL-2", "A"]
    screen = screen[:400].copy()
    screen.obs["arm"] = np.resize(["Dox", "Dox+", "-+", "+-"], 400)
    assert set(sg.PerturbationProblem(screen).prepare("arm", "Dox").rank_perturbations().index) == {"Dox+", "-+", "+-"}


@pytest.mark.parametrize("keyword", [{"times": [0, 2]}, {"time_unit": "hour"}, {"growth_prior": "doubling"}])
def test_a_description_of_a_fit_is_no_option(keyword, time_course):
    with pytest.raises(ValueError, match=f"{next(iter(keyword))} is no option"):
        sg.tl.temporal(time_course[:300].copy(), "day", **keyword)


@pytest.mark.parametrize("missing", ["NONE", "Na", "NAN", "", None, -(2**31)])
def test_a_missing_dose_may_be_spelt_in_any_case(missing, screen):
    screen.obs["dose"] = screen.obs["dose"].astype(object).mask(screen.obs["drug"] == "drug 1", missing)
    design = Design.fit(screen, "drug", "DMSO", "dose")
    assert np.isnan(design.doses[design.names == "drug 1"]).tolist() == [True]


def test_params_of_one_course_serve_another(temporal, time_course):
    cells = time_course[time_course.obs["day"] > 2][:200].copy()
    assert sg.tl.temporal(cells, **temporal.params | {"n_steps": 20}).params["times"] == ["3.5", "5"]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::scgenot.ScgenotWarning")
def test_params_name_the_direction_of_a_mudata(multiome):
    both = mudata.MuData({"rna": multiome[1], "atac": multiome[0]})
    names = {"source_modality": "rna", "target_modality": "atac"}
    assert names.items() < sg.tl.translate(both, genes=multiome[4], n_steps=20, **names).params.items()
    with pytest.raises(ValueError, match="source_modality is no option"):
        sg.tl.translate(both, genes=multiome[4], source_modality="rna")


def test_the_control_has_no_table_of_tau(perturbation):
    with pytest.raises(ValueError, match="'DMSO' has none"):
        perturbation.choose_tau("DMSO")


def test_a_loaded_translation_is_scored_and_keeps_its_precision(translation, multiome, tmp_path):
    translation.save(tmp_path / "model.h5")
    loaded = sg.load(tmp_path / "model.h5")
    assert loaded.evaluate(*multiome[2:4]).to_dict() == translation.evaluate(*multiome[2:4]).iloc[:1].to_dict()
    assert loaded.model.fitted.flow.precision == translation.params["precision"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_says_why_it_cannot_predict(temporal, time_course):
    def predict():
        with pytest.raises(RuntimeError, match="spawn"):
            temporal.predict(time_course[:20].copy())

    worker = multiprocessing.get_context("fork").Process(target=predict)
    worker.start()
    worker.join(60)
    worker.kill()
    assert worker.exitcode == 0
