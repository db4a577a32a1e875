"""sci-Plex 3: whether predicted cells keep their cell line, and whether uncertainty knows when they do not."""

import argparse

import numpy as np

import scgenot as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stand-in", action="store_true", help="run on a simulation")
parser.add_argument("--perturbation-key", default="perturbation")
parser.add_argument("--control", default="control")
parser.add_argument("--dose-key", default="dose_value")
parser.add_argument("--label-key", default="cell_line")
arguments = parser.parse_args()

if arguments.stand_in:
    cells = sg.datasets.simulate_screen(2500, n_drugs=3, doses=(10,))
    cells.obs = cells.obs.rename(columns={"drug": "perturbation", "dose": "dose_value", "cell_type": "cell_line"})
    cells.obs["perturbation"] = cells.obs["perturbation"].cat.rename_categories({"DMSO": "control"})
else:
    cells = sg.datasets.fetch("sciplex3")
kept_back = np.random.default_rng(0).random(cells.n_obs) < 0.4
keys = {"dose_key": arguments.dose_key, "label_key": arguments.label_key}
problem = sg.PerturbationProblem(cells[~kept_back].copy())
problem.prepare(arguments.perturbation_key, arguments.control, n_comps=50, **keys)
for tau in (1.0, 0.9):
    scores = problem.solve(tau_a=tau).evaluate(cells[kept_back], key_added=None).scores
    print(f"tau_a={tau}, means over conditions:\n{scores.groupby('method').mean().round(3).to_string()}")
    print(
        f"{(scores['calibration'] > 0.999).sum()} of {scores['calibration'].count()} scorable conditions are "
        "perfectly calibrated\n"
    )
