"""Discrete entropic optimal transport, and the training pairs that are drawn from its plans.

The modules have four roles, as in ott-jax:

Geometry
    `costs` and `geodesic` compute cost matrices. `geometry` binds a cost to cells and scales it. `quadratic` factorises
    a cost for the Gromov-Wasserstein term.
Problem
    `problem` joins geometries, marginals and epsilon into the objective that a plan minimises.
Solver
    `sinkhorn` solves a linear problem, by the `iterations` of `numpy_sinkhorn` or of `ott_sinkhorn`, and
    `gromov_wasserstein` a quadratic one. `plans` applies them to successive minibatches of a subproblem. `potential`
    stands in for plans that are too sharp for a minibatch.
Output
    `output` is one plan. `coupling` is what training keeps of it, and `pairs` gathers the couplings of a whole fit.
"""
