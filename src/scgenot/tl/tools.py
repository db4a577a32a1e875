"""The one-call tools."""

import inspect
from typing import Any, TypeVar

from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator
from scgenot._keys import Keys
from scgenot.core.options import Options, check_names
from scgenot.problems.translation import TranslationProblem

_Problem = TypeVar("_Problem")


def translate(source: AnnData, target: AnnData, *, rng: Seed = 0, **options: Any) -> TranslationProblem:
    """Place each cell of `source` among the cells of `target`, another assay of other cells.

    Takes the options of :meth:`~scgenot.TranslationProblem.prepare`, such as ``genes`` and ``label_key``, of
    :class:`scgenot.GENOT`, and of :meth:`~scgenot.TranslationProblem.predict`, which lists the slots that are written
    into both objects. Returns the fitted problem.
    """
    return _run(TranslationProblem(source, target), options, rng)


def _run(problem: _Problem, options: dict[str, Any], rng: Seed) -> _Problem:
    """Give each step its options, all of which are checked before any work starts."""
    steps: Any = problem
    names = {step: _keywords(getattr(steps, step)) for step in ("prepare", "solve", "predict")}
    check_names(options, [*names["prepare"], *names["solve"], *names["predict"], *Options.names()])
    given = {step: {name: options[name] for name in known if name in options} for step, known in names.items()}
    solver = {name: options[name] for name in Options.names() if name in options}
    Options.parse(solver)
    Keys(options.get("key_added", "genot"))
    as_count(options.get("n_samples", 2), "n_samples", least=2)
    as_generator(rng)
    steps.prepare(**given["prepare"]).solve(rng=rng, **given["solve"] | solver).predict(rng=rng, **given["predict"])
    return problem


def _keywords(method: Any) -> list[str]:
    parameters = inspect.signature(method).parameters.values()
    return [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in ("adata", "rng")]
