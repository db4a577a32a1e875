"""Pancreatic development from E14.5 to E15.5: terminal states and forbidden transitions, under both costs."""

import argparse

import scgenot as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stand-in", action="store_true", help="run on a simulation")
parser.add_argument("--time-key", default="stage")
parser.add_argument("--label-key", default="cell_type")
parser.add_argument("--terminal-states", nargs="+", default=["Alpha", "Beta", "Delta", "Epsilon"])
parser.add_argument("--allowed", help="a table of allowed transitions (from, to), for the CT error")
parser.add_argument("--without", default="Acinar|Ductal", help="a pattern of the types outside the endocrine branch")
arguments = parser.parse_args()

allowed = None if arguments.allowed is None else sg.read_table(arguments.allowed, index=False)
if arguments.stand_in:
    cells = sg.datasets.simulate_time_course(700, times=(2, 3), n_genes=100)
    cells.obs["stage"] = cells.obs["day"].map({2: "E14.5", 3: "E15.5"})
    allowed, arguments.terminal_states = cells.uns["allowed_transitions"], cells.uns["terminal_states"]
else:
    cells = sg.datasets.fetch("pancreas")
if arguments.time_key in cells.obs:
    cells = cells[cells.obs[arguments.time_key].astype(str).str.contains(r"1[45]\.5")].copy()
if arguments.label_key in cells.obs:
    cells = cells[~cells.obs[arguments.label_key].astype(str).str.contains(arguments.without, case=False)].copy()
states = arguments.terminal_states
for cost in ("geodesic", "sq_euclidean"):
    problem = sg.tl.temporal(cells, arguments.time_key, label_key=arguments.label_key, cost=cost)
    error = "not scored" if allowed is None else f"{problem.ct_error(allowed, terminal_states=states):.3f}"
    score = problem.tsi(states)
    by_chance = cells.uns["genot"]["metrics"]["tsi_independent"]
    print(f"{cost}: TSI {score:.3f} (random descendants {by_chance:.3f}), CT error {error}")
