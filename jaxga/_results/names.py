"""Refusing, before a run, any name that would mean two things in its results."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from jaxga._common.checks import InputError
from jaxga._results import variables
from jaxga._results.trials import Trials

_RESERVED = re.compile(
    r"trial|generation|recorded_generation|locus|genome|staircase|stage|step|instance|length|"
    r"evaluations|generations_run|stop_reason|mean_fitness|nan_count|"
    r"final_population|(one|stage|step)_frequency|best_(fitness|violation|rank|genome.*)"
)
"""No measure, reported value or feature may have these names, which `analysis` looks for."""

_COLUMNS = re.compile(r"trial|member|genome|(genome|extras)\..*")


def check_names(
    empty: Trials,
    chosen: Sequence[str],
    swept: Collection[str],
    features: Collection[str],
    objectives: Collection[str],
) -> None:
    """Make the variables of no trials, and look at their names and dimensions.

    Args:
        chosen: the names of the measures, the reported values and the algorithm's entries.
        swept: the coordinates of the sweep, and `features` those of the algorithm.
        objectives: their names, each of which is a column of `analysis.front_table`.
    """
    usual = [*variables.by_trial(empty, ""), *variables.improvement_texts(empty)]
    named = [
        *usual,
        *variables.final_fields(empty),
        *variables.by_generation(empty, range(0), swept),
    ]
    own = [name for name, _ in named if name != "length"]  # Only a sweep over lengths keeps that.
    own += ["minimised"] * (len(empty.form.layout.encodings) > 1)
    dims = {"trial", *(dim for _, variable in named for dim in variable.dims)}
    clashes = [name for name in (*chosen, *features) if _RESERVED.fullmatch(name)]
    for names in (chosen, [*own, *swept, *features], [*own, *swept, *dims]):
        clashes += [name for name, count in Counter(names).items() if count > 1]
    clashes += [dim for _, variable in usual for dim in variable.dims if dim in features]
    clashes += dims & {"length", *["objective"] * ("minimised" not in own)}
    clashes += [name for name in objectives if _COLUMNS.fullmatch(name) or name in swept]
    if clashes:
        raise InputError(
            f"A measure, reported value, feature, axis, objective or setting cannot be called "
            f"{clashes[0]!r}, as that would mean two things in the results. Choose another name."
        )
    _check_sizes(dict(named))


def _check_sizes(named: Mapping[str, variables.Variable]) -> None:
    sizes: dict[str, int] = {}
    for name, (dims, values, _) in named.items():
        for dim, size in zip(dims, values.shape[1:], strict=True):
            if ("trial", *dims).count(dim) > 1:
                raise InputError(
                    f"An axis of {name} cannot be called {dim!r}, as it has another of that name. "
                    f"Call one 'other_{dim}'."
                )
            if sizes.setdefault(dim, size) != size:
                raise InputError(
                    f"An axis of {name} cannot be called {dim!r}: it has {size} entries along "
                    f"{dim!r}, and the results have {sizes[dim]}. Choose another name."
                )
