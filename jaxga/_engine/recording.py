"""What a run records beyond the usual: its snapshots, with a user's own measures."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._engine.carry import Carry, rewrapped
from jaxga._fitness.active import padded_with_first, tallies_rows
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import exact_divide
from jaxga._results.trials import Field
from jaxga._results.variables import numbered_axes
from jaxga._tracing.batching import batch_invariant_call
from jaxga._tracing.carry import type_of
from jaxga._tracing.guard import trace_guarded
from jaxga._tracing.node import Node, replace, static
from jaxga._tracing.schedules import at_generation
from jaxga.algorithms._protocol import Algorithm, report_of
from jaxga.algorithms._state import State
from jaxga.problems import Problem
from jaxga.problems._context import context_names
from jaxga.spaces import Packed
from jaxga.spaces._bits import Booleans
from jaxga.typing import PyTree

MeasureLike: TypeAlias = Callable[..., PyTree] | tuple[str | Sequence[str], Callable[..., PyTree]]

_ANCESTRY = {"parents": ("genome", "parent"), "survivors": ("survivor",)}
_GENOMES = re.compile(r".|_.*|xs|genome|pop|population")
"""Other names that a measure's only argument may have, and still get the genomes."""


class Measure(Node, trusted=True):
    """A user's function of the genomes and their fitness, or of what its arguments name.

    Attributes:
        axes: the user's names for the axes of its arrays, if any.
    """

    name: str = static()
    function: Callable[..., PyTree]
    axes: tuple[str, ...] = static()

    @classmethod
    def of(cls, name: str, given: Unchecked) -> "Measure":
        """From a function, or from a pair of names for its axes and a function."""
        is_pair = isinstance(given, tuple) and len(given) == 2
        axes, function = given if is_pair else ((), given)
        axes = (axes,) if isinstance(axes, str) else axes
        are_names = isinstance(axes, tuple | list) and all(str(a).isidentifier() for a in axes)
        if not callable(function) or not are_names:
            raise InputError(
                "measure must be a dict of names and functions f(genomes, fitness). To name the "
                'axes of one, give a pair such as (("locus", "other_locus"), f).'
            )
        return cls(name, function, tuple(axes))

    @property
    def what(self) -> str:
        """What errors call it."""
        return f"measure {self.name}" if self.name else "rule for stop"

    def arguments(self, known: Collection[str]) -> list[str]:
        """What to pass it. Without a known name, the first two are the genomes and the fitness."""
        usual = ["genomes", "fitness"]
        try:
            parameters = list(inspect.signature(self.function).parameters.values())
        except ValueError:  # It has no signature.
            return usual
        plain = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        names = [p.name for place, p in enumerate(plain) if place < 2 or p.default is p.empty]
        if any(p.kind == p.VAR_POSITIONAL for p in parameters):
            names += usual[len(names) :]
        if len(names) == 1 and names[0] not in known and not _GENOMES.fullmatch(names[0]):
            raise InputError(
                f"The {self.what} takes {names[0]!r}, and an argument gets what its name "
                f"says. It may take: {', '.join(sorted(known))}."
            )
        return [own if own in known or k > 1 else usual[k] for k, own in enumerate(names)]


class Recording(Node, trusted=True):
    """What a run keeps.

    Attributes:
        names: the frequencies and the algorithm's arrays to put in each snapshot.
        keeps_population: whether the last population is kept.
        keep_best: how many of the best genomes are kept.
        follows_front: whether stagnation needs to know when the front changes.
        has_tolerance: whether the best of an earlier generation is kept to compare with.
        counts_hit: whether the carry notes which genome reached the target.
        history: whether each generation is recorded.
        stop: the user's own rule for stopping a trial.
    """

    names: tuple[str, ...] = static()
    measures: tuple[Measure, ...]
    keeps_population: bool
    keep_best: int = static()
    follows_front: bool
    has_tolerance: bool
    counts_hit: bool
    history: bool
    stop: Measure | None


def snapshot(
    recording: Recording,
    algorithm: Algorithm,
    problem: Problem,
    before: Carry,
    after: Carry,
    fitness: Fitness,
) -> dict[Field, Array]:
    """What is recorded of the generation that led from `before` to `after`."""
    state, bred = rewrapped((before.state, after.state), fitness.layout)
    frequencies, entries = problem.frequencies(), {n: bred.memory[n] for n in algorithm.in_results}
    offered: dict[str, dict[Field, Array]] = {}
    for name in frequencies.keys() & recording.names:
        (dims, counter), words = frequencies[name], state.population
        if before.active is None:
            offered[name] = {Field(name, name, dims, "counts"): counter(words)}
        else:
            offered[name] = {Field(name, name, dims): _shares(counter, words, before.active)}
    if set(recording.names) - set(frequencies):
        report = report_of(
            at_generation(algorithm, state.generation), replace(state, memory=bred.memory)
        )
        if isinstance(state.space, Booleans):  # Any run on bits may record it.
            clamped = report.pop("clamped", jnp.zeros(state.length, bool))
            offered["clamped"] = {Field("clamped", "clamped", ("locus",), "flags"): clamped}
        if state.objectives > 1 and after.archive:
            field = Field("recorded_front", "front", ("recorded_member",), "front")
            offered["front"] = {field: after.archive[1][:, : fitness.layout.ranked]}
        for name, array in report.items():  # Single numbers are recorded anyway.
            usual = _ANCESTRY.get(name, ()) if "parents" in state.recorded else ()
            usual = usual if len(usual) == array.ndim else numbered_axes(name, array.ndim)
            dims = tuple(algorithm.dimensions.get(name, usual))
            offered[name] = {Field(name, name, dims): array} if array.ndim else {}
        if "parents" in offered:
            offered["parents"] |= offered.get("survivors", {})
        for name, entry in entries.items():
            field = entry_field(algorithm, name, entry)._replace(name=f"recorded_{name}")
            offered[name] = {field: jax.tree.leaves(entry)[0]}
    if state.context is not None:
        arrays = context_fields(before, state)
        offered["context"] = {f._replace(name=f"recorded_{f.name}"): arrays[f] for f in arrays}
    if unknown := set(recording.names) - set(offered):
        valid = dict.fromkeys([*frequencies, *offered, "final_population"])
        raise checks.unknown("record for this problem", min(unknown), valid)
    taken = [offered[name] for name in recording.names]
    seen = algorithm, state, bred, fitness, before.active
    taken += [_measured(measure, *seen) for measure in recording.measures]
    return {field: array for own in taken for field, array in own.items()}


def _shares(counter: Callable[[Array], Array], words: Array, active: Array) -> Array:
    """A frequency among the first rows. The others are counted as the first, and taken off."""
    counts = counter(padded_with_first(words, active))
    counts -= (len(words) - active) * counter(words[:1])
    return exact_divide(counts.astype(jnp.float32), active.astype(jnp.float32))


def should_stop(rule: Measure, *seen: PyTree) -> Array:
    """bool[]: what the user's rule says of a generation. See `_measured`."""
    found, *others = _measured(rule, *seen).values()
    if others or found.size != 1 or found.dtype != bool:
        raise InputError(
            f"stop must return one bool, not {type_of(found)}. Compare, and then use .all()."
        )
    return found.reshape(())


def entry_field(algorithm: Algorithm, name: str, entry: object) -> Field:
    """The field for one of the algorithm's `in_results`."""
    dims = tuple(algorithm.dimensions.get(name, ()))
    return Field(name, name, dims, "genomes" if isinstance(entry, Packed) else "fitness")


def context_fields(carry: Carry, state: State) -> dict[Field, PyTree]:
    """The arrays of the context, by their fields. `state` is the carry's own, `rewrapped`."""
    arrays, names = jax.tree.leaves(carry.state.context), context_names(state.context)
    return {Field(n, n, numbered_axes(n, a.ndim)): a for n, a in zip(names, arrays, strict=True)}


def _measured(
    measure: Measure,
    algorithm: Algorithm,
    state: State,
    bred: State,
    fitness: Fitness,
    active: Array | None,
) -> dict[Field, Array]:
    """A measure's array, for a generation that led from `state` to `bred`.

    If it returns a dict, each entry is called `name.key`.
    """
    name, what = measure.name or "stop", f"the {measure.what}"
    entries = {own: bred.memory[own] for own in algorithm.in_results}
    entries |= {} if state.context is None else {"context": state.context}
    entries["active"] = jnp.int32(len(fitness)) if active is None else active
    entries["generation"] = state.generation
    wanted = measure.arguments({*entries, "genomes", "fitness", "extras", "centre"})
    rows = {"fitness": fitness.values, "extras": fitness.extras}
    rows["genomes"] = state.genomes if "genomes" in wanted else None
    if active is not None:
        rows = jax.tree.map(lambda own: padded_with_first(own, active), rows)
    offered = rows | entries
    for own in wanted:  # An argument with another name gets the extras, if there are any.
        if own not in offered and (own == "centre" or not fitness.layout.extras):
            mend = "Only OpenES, PGPE, SNES and CMAES have a centre. " * (own == "centre")
            raise InputError(
                f"The {measure.what} takes {own!r}, which this run lacks. {mend}"
                f"It may take: {', '.join(sorted(offered))}."
            )

    def call(*args: PyTree) -> dict[str, Array]:
        given = (x.space.whole(x.genomes) if isinstance(x, Packed) else x for x in args)
        return dict(_named_arrays(name, measure.function(*given)))

    arguments = [offered.get(own, offered["extras"]) for own in wanted]
    try:
        traced = trace_guarded(what, call, *arguments, watch=measure)
    except AttributeError as error:
        if "extras" not in str(error):
            raise
        raise InputError(
            f"In {what}, fitness is an array. For the extras, write f(genomes, fitness, extras)."
        ) from error
    if active is not None and "active" not in wanted and tallies_rows(traced, len(fitness)):
        raise InputError(
            f"Only the first rows of this population count, and {what} adds up or sorts all. Give "
            "it the argument active, as in fitness.mean(where=jnp.arange(len(fitness)) < active)."
        )
    found: dict[str, Array] = batch_invariant_call(traced, *arguments)
    if measure.axes and (most := max(array.ndim for array in found.values())) != len(measure.axes):
        raise InputError(f"The measure {name} has {most} axes, and names for {len(measure.axes)}.")
    axes = measure.axes
    return {Field(n, n, axes[: a.ndim] or numbered_axes(n, a.ndim)): a for n, a in found.items()}


def _named_arrays(name: str, found: Unchecked) -> Iterator[tuple[str, Array]]:
    if isinstance(found, Mapping) and found and all(str(key).isidentifier() for key in found):
        for key, part in found.items():
            yield from _named_arrays(f"{name}.{key}", part)
        return
    try:
        yield name, jnp.asarray(found)
    except (TypeError, ValueError):
        raise InputError(
            f"The measure {name} must return an array, or a dict of arrays with names such as "
            f"'mass', not {type(found).__name__}."
        ) from None
