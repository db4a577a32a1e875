"""The one-call tools."""

import inspect
from typing import Any, TypeVar

from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator
from scgenot._keys import Keys
from scgenot.core.options import Options, check_names
from scgenot.problems.perturbation.problem import PerturbationProblem
from scgenot.problems.shares import estimates
from scgenot.problems.temporal.problem import TemporalProblem
from scgenot.problems.translation.problem import TranslationProblem

_Problem = TypeVar("_Problem")


def translate(source: Any, target: Any = None, *, rng: Seed = 0, **options: Any) -> TranslationProblem:
    """Place each cell of `source` among the cells of `target`, another assay of other cells.

    Takes the options of :meth:`~scgenot.TranslationProblem.prepare`, such as ``genes`` and ``label_key``, of
    :class:`scgenot.GENOT`, and of :meth:`~scgenot.TranslationProblem.predict`, which lists the slots that are written
    into both objects. Returns the fitted problem.
    """
    return _run(TranslationProblem(source, target), options, rng)


def temporal(adata: AnnData, time_key: str, *, rng: Seed = 0, **options: Any) -> TemporalProblem:
    """Find each cell's descendants at the next time point, and its growth.

    Takes the options of :meth:`~scgenot.TemporalProblem.prepare`, such as ``label_key``, of :class:`scgenot.GENOT`, and
    of :meth:`~scgenot.TemporalProblem.predict`, which lists the slots that are written. Returns the fitted problem.
    """
    return _run(TemporalProblem(adata), options | {"time_key": time_key}, rng)


def perturb(
    adata: AnnData, perturbation_key: str, control: Any, *, rng: Seed = 0, **options: Any
) -> PerturbationProblem:
    """Learn every perturbation, and predict the control cells' response to one, by default the strongest.

    Takes the options of :meth:`~scgenot.PerturbationProblem.prepare`, such as ``dose_key``, of :class:`scgenot.GENOT`,
    and of :meth:`~scgenot.PerturbationProblem.predict`, which lists the slots that are written. Returns the problem.
    """
    return _run(PerturbationProblem(adata), options | {"perturbation_key": perturbation_key, "control": control}, rng)


def _run(problem: _Problem, options: dict[str, Any], rng: Seed) -> _Problem:
    """Give each step its options, all of which are checked before any work starts."""
    steps: Any = problem
    names = {step: _keywords(getattr(steps, step)) for step in ("prepare", "solve", "predict")}
    check_names(options, [*names["prepare"], *names["solve"], *names["predict"], *Options.names()])
    given = {step: {name: options[name] for name in known if name in options} for step, known in names.items()}
    solver = {name: options[name] for name in Options.names() if name in options}
    Options.parse(solver)
    estimates(options.get("composition", "auto"), solver, "")
    Keys(options.get("key_added", "genot"))
    as_count(options.get("n_samples", 2), "n_samples", least=2)
    as_generator(rng)
    steps.prepare(**given["prepare"])._check_prediction(given["predict"])
    steps.solve(rng=rng, **given["solve"] | solver).predict(rng=rng, **given["predict"])
    return problem


def _keywords(method: Any) -> list[str]:
    parameters = inspect.signature(method).parameters.values()
    return [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in ("adata", "rng")]
