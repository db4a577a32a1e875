"""The steps of a fit, from subproblems to a fitted model."""

import time
from collections import Counter
from dataclasses import replace

from scgenot import _imports
from scgenot._messages import logger, warn
from scgenot._validation import Seed, as_generator, require_memory
from scgenot.core.checkpoint import Checkpoint
from scgenot.core.devices import claim_jax, has_accelerator, use_bfloat16
from scgenot.core.diagnostics import Diagnostics, summarise, with_warnings
from scgenot.core.fitted import Fitted
from scgenot.core.flow.fitting import Fitter, compile_ahead
from scgenot.core.options import Options
from scgenot.core.ot import sinkhorn
from scgenot.core.ot.pairs import Pairs, couple
from scgenot.core.shared import SharedCondition
from scgenot.core.subproblem import Subproblem
from scgenot.core.validation import settle_ode_steps, target_match

# Estimates of the memory of training. One call holds 20 minibatches of float32, up to three times over, and an example
# has about six arrays as wide as the target.
_BYTES_PER_EXAMPLE_VALUE = 240
_TARGET_ARRAYS_PER_EXAMPLE = 6
# The square layers, with their averages, gradients and Adam's moments.
_BYTES_PER_SQUARED_WIDTH = 160


def fit(
    subproblems: list[Subproblem],
    options: Options,
    rng: Seed,
    shared: SharedCondition | None = None,
) -> Fitted:
    """Solve the transport plans, train the networks on them, check the result, and warn of any doubt."""
    started = time.perf_counter()
    generator = as_generator(rng)
    _require_enough_cells(subproblems)
    _require_training_memory(subproblems[0], options)
    claim_jax()
    options = _for_this_hardware(options)
    seed = int(generator.integers(2**31))
    checkpoint = Checkpoint(options, subproblems, seed)
    n_context = len(subproblems[0].context)

    # The networks compile in the background while the plans are solved.
    _start_compiling(subproblems, options)
    pairs = _solve_plans(subproblems, options, seed, checkpoint)

    training_pairs = pairs if shared is None else shared.augment(pairs)
    fitter = Fitter(
        training_pairs,
        n_context=n_context,
        n_cells=_n_source_cells(subproblems),
        options=options,
        rng=generator,
        checkpoint=checkpoint,
    )
    flow, ode_error = settle_ode_steps(fitter.fit_flow(), pairs, options.ode_steps, generator)
    eta = None
    if _needs_eta(subproblems, options):
        eta = fitter.fit_reweighting(training_pairs.source, "source_weight")
    xi = None
    if _needs_xi(subproblems, options):
        xi = fitter.fit_reweighting(training_pairs.target, "target_weight")

    match = target_match(flow, xi, pairs, subproblems, generator)
    diagnostics = summarise(
        pairs,
        histories=fitter.histories,
        ode_steps=flow.ode_steps,
        ode_error=ode_error,
        match=match,
        seconds=time.perf_counter() - started,
    )
    diagnostics = _check_and_warn(diagnostics, pairs, subproblems, options)
    return Fitted(
        flow=flow,
        eta=eta,
        xi=xi,
        shared=shared,
        n_context=n_context,
        options=_with_chosen_values(options, pairs, fitter, diagnostics),
        diagnostics=diagnostics,
    )


def _require_enough_cells(subproblems: list[Subproblem]) -> None:
    for subproblem in subproblems:
        n_source = len(subproblem.source)
        n_target = len(subproblem.target)
        if n_source < 2 or n_target < 2:
            raise ValueError(
                f"A fit needs at least 2 cells in both the source and the target, but "
                f"{subproblem.name or 'the input'} has {n_source:,} and {n_target:,}."
            )


def _require_training_memory(subproblem: Subproblem, options: Options) -> None:
    source_dimensions = subproblem.source.points.shape[1]
    target_dimensions = subproblem.target.points.shape[1]
    values_per_example = source_dimensions + _TARGET_ARRAYS_PER_EXAMPLE * target_dimensions
    batch_bytes = _BYTES_PER_EXAMPLE_VALUE * options.pairs_per_step * values_per_example
    require_memory(batch_bytes, "Training", "Lower pairs_per_step or the dimensions.")
    if options.width is not None:
        network_bytes = _BYTES_PER_SQUARED_WIDTH * options.width**2
        require_memory(network_bytes, f"A network of width={options.width}", "Lower width.")


def _for_this_hardware(options: Options) -> Options:
    """Replace ``"auto"``, so that the model and its checkpoint keep their precision and solver on any machine."""
    _imports.load("jax")
    if options.solver == "auto":
        options = replace(options, solver="ott" if has_accelerator() else "numpy")
    # Imported now, and not by one of several threads.
    sinkhorn.implementation(options.solver)
    return replace(options, precision="bfloat16" if use_bfloat16(options.precision) else "float32")


def _n_source_cells(subproblems: list[Subproblem]) -> int:
    return sum(len(subproblem.source) for subproblem in subproblems)


def _needs_eta(subproblems: list[Subproblem], options: Options) -> bool:
    """Whether source cells are reweighted, by the plan or by their priors."""
    has_priors = any(subproblem.source.weights is not None for subproblem in subproblems)
    return options.tau_a < 1 or has_priors


def _needs_xi(subproblems: list[Subproblem], options: Options) -> bool:
    """Whether target cells are reweighted, by the plan or by priors that do more than correct proportions."""
    weighted = [subproblem for subproblem in subproblems if subproblem.target.weights is not None]
    has_priors = any(not subproblem.evened for subproblem in weighted)
    return options.tau_b < 1 or has_priors


def _start_compiling(subproblems: list[Subproblem], options: Options) -> None:
    first = subproblems[0]
    n_context = len(first.context)
    n_inputs = first.source.points.shape[1] + n_context
    n_outputs = first.target.points.shape[1]
    reweighting_inputs = []
    if _needs_eta(subproblems, options):
        reweighting_inputs.append(n_inputs)
    if _needs_xi(subproblems, options):
        reweighting_inputs.append(n_outputs + n_context)
    compile_ahead(n_inputs, n_outputs, reweighting_inputs, options, n_cells=_n_source_cells(subproblems))


def _solve_plans(subproblems: list[Subproblem], options: Options, seed: int, checkpoint: Checkpoint) -> Pairs:
    pairs = couple(subproblems, options, seed, checkpoint)
    if pairs.n_outliers:
        logger.info("Left %d far outliers out of the fit; they are still predicted.", pairs.n_outliers)
    return pairs


def _check_and_warn(
    diagnostics: Diagnostics, pairs: Pairs, subproblems: list[Subproblem], options: Options
) -> Diagnostics:
    names = [subproblem.name for subproblem in subproblems]
    diagnostics = with_warnings(diagnostics, pairs.stats, names, options)
    for message in diagnostics.warnings:
        warn(message)
    return diagnostics


def _with_chosen_values(options: Options, pairs: Pairs, fitter: Fitter, diagnostics: Diagnostics) -> Options:
    """The options that are saved, with the values that were chosen from the data. They reproduce the fit."""
    couplings_per_subproblem = Counter(stats.subproblem for stats in pairs.stats)
    return replace(
        options.without_code(),
        epsilon=diagnostics.epsilon,
        n_couplings=max(couplings_per_subproblem.values()),
        n_steps=fitter.n_steps,
        width=fitter.width,
        ode_steps=diagnostics.ode_steps,
    )
