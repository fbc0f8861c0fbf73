"""Problems from any Python function, which runs between compiled steps."""

import inspect
from collections import OrderedDict, deque
from collections.abc import MutableMapping, Sequence
from concurrent.futures import Executor
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from jaxga._common import calls, checks
from jaxga._common.calls import Check, Function, Pool, Task
from jaxga._common.checks import InputError
from jaxga._common.digests import difference
from jaxga._fitness import outcomes
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import Objectives
from jaxga._kernels import random
from jaxga._tracing.node import has_tracers, static
from jaxga.problems._building import checked_noisy, recipe, users_settings
from jaxga.problems._fingerprint import Fingerprint, Paths, folded
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed
from jaxga.spaces._conversion import SpaceLike
from jaxga.spaces._python import Kind, checked_kind, for_python

CACHE_BYTES = 2**27
_ENTRY_BYTES = 300  # What Python needs for an entry, apart from the genome and the extras.


class HostProblem(Problem):
    """See `from_host`."""

    objectives: Objectives = static()
    minimise: tuple[bool, ...] = static()
    function: Function = static()
    violation_function: Function | None = static()
    batched: bool = static()
    dtype: Kind = static()
    cache: bool | MutableMapping[bytes, object] = static()
    executor: Executor | Pool | None = static()
    noisy: bool | str = static(default=False)

    on_host: ClassVar[bool] = True

    def score(self, key: random.Key, population: Packed) -> Fitness:
        if has_tracers(population):
            raise InputError(
                "A from_host problem cannot run inside jit, vmap or scan. Use jaxga.run, "
                "or call step outside them."
            )
        words, n = np.asarray(population.words), len(population)
        return self.fitness_of(Caller(self).results(words, n, seeds=self.seeds(key, n)))

    def seeds(self, key: random.Key, n: int) -> np.ndarray | None:
        """If it is noisy, uint32[n, 4]: a seed for each genome that is scored with this key."""
        if not self.noisy:
            return None
        stream, seeds = random.stream_of(key, random.NOISE), np.empty((n, 4), np.uint32)
        seeds[:, :3] = *np.asarray(stream.key), stream.path
        seeds[:, 3] = 0 if self.noisy == "shared" else np.arange(n)
        return seeds

    def fitness_of(self, results: Sequence[object], constrained: bool = False) -> Fitness:
        """The fitness of a population, from its `Caller.results`."""
        return outcomes.from_results(results, self.objectives, self.minimise, constrained)

    def arguments(self) -> dict[str, object]:
        # A function is known by its fingerprint and its values, and how it is called is free.
        described = {
            name: "host" if callable(value) else value
            for name, value in super().arguments().items()
            if name not in ("cache", "executor")
        }
        return described | ({"dtype": str(self.dtype)} if "dtype" in described else {})


class _Shelf:
    """One problem's part of a user's own cache, which may serve other functions and spaces too.

    Attributes:
        prefix: what the names of its genomes start with.
    """

    _claimed: ClassVar = deque[tuple[bytes, Paths]](maxlen=256)

    def __init__(self, problem: HostProblem) -> None:
        self._code: Fingerprint | None = Fingerprint(problem=problem)
        self._kind = {"space": f"{problem.space.described()} {problem.dtype} {problem.batched}"}
        own = self._code.first | self._kind
        known = (prefix for prefix, paths in self._claimed if not difference(paths, own))
        self.prefix = next(known, folded(own).encode())

    def claim(self) -> None:
        """After a first call: let later runs find this part, even if the function counts calls."""
        if self._code:
            self._claimed.append((self.prefix, self._code.settled() | self._kind))
            self._code = None


class Caller:
    """Calls a problem's functions during one run. With `cache=True`, the cache ends with it."""

    def __init__(self, problem: HostProblem) -> None:
        self.problem = problem
        self._recent: OrderedDict[bytes, object] = OrderedDict()
        self._shelf = None if isinstance(problem.cache, bool) else _Shelf(problem)

    def results(
        self, words: np.ndarray, n: int, check: Check | None = None, seeds: np.ndarray | None = None
    ) -> list[object]:
        """A value or an `Outcome` for each row of words. A batch has at most n genomes."""
        cache = self.problem.cache
        if cache is False:
            return self.fresh_results(words, n, check, seeds)
        known = self._recent if cache is True else cache
        names = [(self._shelf.prefix if self._shelf else b"") + row.tobytes() for row in words]
        found = {name: known[name] for name in names if name in known}
        if new := {name: place for place, name in enumerate(names) if name not in found}:
            results = self.fresh_results(words[list(new.values())], n, check)
            if check:  # After a Ctrl-C, a result may be the penalty of a killed simulator.
                check()
            fresh = dict(zip(new, results, strict=True))
            known.update(fresh)
            if self._shelf:
                self._shelf.claim()
            found |= fresh
        if cache is True:
            self._forget_oldest(found)
        return [found[name] for name in names]

    def _forget_oldest(self, used: dict[bytes, object]) -> None:
        for name in used:
            self._recent.move_to_end(name)
        name, result = next(iter(used.items()))
        extras = outcomes.as_outcome(result).extras
        size = len(name) + _ENTRY_BYTES
        if isinstance(extras, dict):
            size += sum(_ENTRY_BYTES + getattr(value, "nbytes", 0) for value in extras.values())
        while len(self._recent) > CACHE_BYTES // size:
            self._recent.popitem(last=False)

    def fresh_results(
        self, words: np.ndarray, n: int, check: Check | None = None, seeds: np.ndarray | None = None
    ) -> list[object]:
        """The same, whatever the cache holds."""
        problem = self.problem
        size = len(words)
        if problem.batched:
            size = n
        elif problem.executor is not None:
            size = calls.task_size(len(words))
        blocks = [words[start : start + size] for start in range(0, len(words), size)]
        functions = [f for f in (problem.function, problem.violation_function) if f is not None]
        tasks = [  # Each function gets genomes of its own.
            Task(
                function,
                for_python(problem.space, block, problem.dtype, problem.batched),
                problem.batched,
                None if seeds is None or turn else seeds[place * size : (place + 1) * size],
            )
            for turn, function in enumerate(functions)
            for place, block in enumerate(blocks)
        ]
        if problem.executor is None:
            done = [calls.call(task, check) for task in tasks]
        else:
            done = calls.call_on(problem.executor, tasks, check)

        found: list[object] = []
        for (results, has_changed), block in zip(done, blocks * len(functions), strict=True):
            if has_changed:
                raise InputError(
                    "The function changed its genome, so its value may be another genome's. To "
                    "mend genomes, pass repair= to the algorithm. Otherwise, change a copy."
                )
            if problem.batched:
                what = "With batched=True the function must return"
                results = outcomes.by_genome(results[0], len(block), what)
            found += results
        if problem.violation_function is None:
            return found
        values, amounts = found[: len(words)], found[len(words) :]
        if any(amount is None for amount in amounts):
            raise InputError("A violation must be a number or an array of numbers, not None.")
        return list(map(outcomes.as_outcome, values, amounts))


@recipe(
    optional=("space", "objectives", "dtype", "cache", "executor", "noisy", "name"),
    shared=("cache",),
)
def from_host(
    function: Function,
    length: SpaceLike | None = None,
    *,
    batched: bool = False,
    minimise: bool | Sequence[bool] = False,
    violation: Function | None = None,
    space: SpaceLike | None = None,
    objectives: int | Sequence[str] = 1,
    dtype: DTypeLike | None = None,
    cache: bool | MutableMapping[bytes, object] = False,
    executor: Executor | Pool | None = None,
    noisy: bool | str = False,
    name: str | None = None,
) -> Problem:
    """A problem from any Python function. It is called once for each genome in each generation.

    Floats keep 64 bits, and integers are exact up to 2**64. A value may also be a `Decimal`, or
    come alone in a tuple or an array. A masked value counts as NaN.

    Args:
        function: `f(genome)`, which returns a number or a `jaxga.Outcome`. The genome is a NumPy
            array, or a dict or list for a dict or list of spaces.
        length: the number of loci, for genomes that are bits.
        batched: whether the functions take a population, with a row for each genome.
        minimise: as in `from_function`.
        violation: as in `from_function`.
        space: as in `from_function`.
        objectives: as in `from_function`.
        dtype: the type in which bits arrive. Pass `int` for code written for 0 and 1. None is bool,
            which `+` and `np.dot` count as 0 and 1.
            With `list`, any array arrives as a plain list, and bits as 0 and 1.
        cache: whether to score a genome once in each run, by keeping the latest 128 MB of results.
            Leave it off if the function is noisy. To keep results between runs, pass a dict of
            your own. Each function and space has its own entries there. Clear it if a file that the
            function reads has changed.
        executor: what makes the calls: a `concurrent.futures.Executor`, or any pool with a method
            `map`, such as `multiprocessing.Pool`.
        noisy: whether the function is `f(genome, rng)`, with a NumPy `Generator` that is fresh at
            each evaluation and follows the run's seed. With "shared", all genomes of a generation
            get equal ones. A batched function gets one for the whole population.
        name: as in `from_function`.

    Returns:
        A `Problem` for `run` or `solve`. It cannot be evaluated inside `jit`.

    Raises:
        InputError: if the space or an argument is not valid.

    >>> import numpy as np
    >>> from jaxga import problems
    >>> problems.from_host(lambda x: np.dot(x, x), 8, dtype=int).evaluate(np.ones((1, 8))).tolist()
    [8.0]
    """
    settings = users_settings(function, violation, length, space, objectives, minimise, name)
    is_pool = hasattr(executor, "submit") or hasattr(executor, "map")
    if executor is not None and (isinstance(executor, type) or not is_pool):
        raise InputError(
            f"executor must be a concurrent.futures.Executor such as ProcessPoolExecutor(), or a "
            f"pool with a method map, not {executor!r}. For Dask, pass client.get_executor()."
        )
    if not isinstance(cache, MutableMapping):
        cache = checks.flag("cache", cache)
    batched, noisy = checks.flag("batched", batched), checked_noisy(noisy)
    if noisy and cache is not False:
        raise InputError("A cache would keep a noisy function's first value. Leave cache out.")
    if noisy and not _takes_two(function):
        raise InputError("With noisy=True the function must be f(genome, rng). Draw from that rng.")
    return HostProblem(
        *settings, function, violation, batched, checked_kind(dtype), cache, executor, noisy
    )


def _takes_two(function: Function) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except ValueError:  # It has no signature.
        return True
    except TypeError:
        return False
    return True
