"""The protocol between problems and everything that uses them."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxga import _bits
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.node import Node, is_traced, static
from jaxga._core.scores import Scores, decode


def as_genomes(name: str, genomes: Any, length: int) -> Any:
    """Check that `genomes` holds rows of `length` bits, and return them as booleans."""
    if not is_traced(genomes):
        genomes = np.asarray(genomes)
        if genomes.dtype != bool and not np.isin(genomes, (0, 1)).all():
            raise InputError(f"{name} must hold only booleans, or 0 and 1.")
    if genomes.ndim != 2 or genomes.shape[1] != length or not len(genomes):
        raise InputError(
            f"{name} must have the shape (n, {length}), not {genomes.shape}. "
            "For one genome, pass genome[None]."
        )
    return genomes.astype(bool)


class Problem(Node):
    """A fitness function on bitstrings of one length. The functions of `jaxga.problems` make them.

    Attributes:
        length: the number of loci in a genome.
    """

    length: int = static()

    _on_host: ClassVar[bool] = False
    _recipe: ClassVar[tuple[Callable[..., "Problem"], dict[str, Any]] | None] = None
    """The call that made this problem. Sweeps repeat it, and results describe it."""

    def evaluate(self, genomes: Any, key: random.Key | None = None) -> Any:
        """The fitness of each genome: bool[n, length] -> [n]. Only a noisy problem needs a key.

        Values that need 64 bits come back as a NumPy array when JAX has those types off.
        """
        if key is None and self._is_noisy():
            raise InputError("This problem is noisy. Pass a key: evaluate(genomes, key=0).")
        scores = self._score_genomes(genomes, 0 if key is None else key)
        return decode(scores.words, scores.codec)

    def violation(self, genomes: Any) -> Array:
        """How far each genome breaks the constraints: bool[n, length] -> [n], 0 if feasible."""
        return self._score_genomes(genomes, 0).violation()

    def __repr__(self) -> str:
        if self._recipe is None:
            return f"<problem of length {self.length}>"
        build, arguments = self._recipe
        plain = (f"{k}={v!r}" for k, v in arguments.items() if isinstance(v, int | float | str))
        return f"<{build.__name__}({', '.join(plain)}) on {self.length} loci>"

    def _score_genomes(self, genomes: Any, key: random.Key) -> Scores:
        population = _pack(as_genomes("genomes", genomes, self.length))
        return score_population(self, random.raw(key), population)

    def _scores(self, noise: random.Stream, population: Array) -> Scores:
        """Score packed genomes, uint32[n, words]."""
        raise NotImplementedError

    def _is_noisy(self) -> bool:
        return False

    def _workspace(self, population_size: int) -> int:
        """Roughly the bytes that `_scores` needs. The default allows for unpacked genomes."""
        return 8 * population_size * self.length

    def _counters(self) -> dict[str, tuple[tuple[str, ...], Callable[[Array], Array]]]:
        """What a run can record: name -> (dimensions, packed population -> counts of genomes)."""
        return {"one_frequency": (("locus",), lambda rows: count_ones(rows, self.length))}


def count_ones(population: Array, length: int) -> Array:
    """int32[length]: how many genomes have a 1 at each locus."""
    return _bits.stored(_bits.count_columns(population).T.reshape(-1)[:length])


def score_population(problem: Problem, key: Any, population: Array) -> Scores:
    """Score packed genomes, compiled unless the problem runs on the host."""
    return (_score if problem._on_host else _compiled_score)(problem, key, population)


def _score(problem: Problem, key: Array, population: Array) -> Scores:
    noise, _ = random.split(random.Stream(key), 2)  # The second is for the algorithm.
    return problem._scores(noise, population)


_compiled_score = jax.jit(_score)
_pack = jax.jit(_bits.pack)
