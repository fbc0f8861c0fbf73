"""Asking the problem itself whether loci interact. It is only ever evaluated."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxga._common.checks import InputError
from jaxga.analysis._fixing import Fixing

_NEIGHBOURS, _BACKGROUNDS, _SAMPLES = 12, 3, 8
_BATCH = 256


class Probe:
    """Evaluates genomes that differ from a population of the run at a few loci.

    Calls of one size draw the same noise, so that the noise cancels in their differences.
    """

    def __init__(self, problem: Any, fixing: Fixing, minimise: bool) -> None:  # noqa: ANN401 (this layer does not know problems)
        if getattr(problem, "length", None) != fixing.ones.shape[-1]:
            raise InputError(f"Pass the problem that these results are from, not {problem!r}.")
        self.problem, self.fixing, self.sign = problem, fixing, -1 if minimise else 1
        self.rng = np.random.default_rng(0)

    def _values(self, genomes: np.ndarray) -> np.ndarray:
        """Higher is better. A JAX function gets batches of one size, and so compiles once."""
        found = []
        for start in range(0, len(genomes), _BATCH):
            rows = genomes[start : start + _BATCH]
            spare = 0 if self.problem.on_host else _BATCH - len(rows)
            batch = np.pad(rows, ((0, spare), (0, 0))) if spare else rows
            found.append(np.asarray(self.problem.evaluate(batch, key=start), float)[: len(rows)])
        return self.sign * np.concatenate(found)

    def of_pairs(self, pairs: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """By how much the alleles of each of [n, 2] rows gain more together than apart.

        The background is the commonest genome of each pair's trial, once both had fixed. A value
        that could be an error of rounding is 0.
        """
        fixing, found = self.fixing, [np.zeros(0)]
        for start in range(0, len(pairs), _BATCH):
            own, trial = pairs[start : start + _BATCH], trials[start : start + _BATCH]
            records = fixing.records_at(fixing.times[own, trial[:, None]].max(1))
            genomes, corners = fixing.ones[trial, records] > 0.5, []
            for flips in ((False, False), (True, False), (False, True), (True, True)):
                np.put_along_axis(genomes, fixing.loci[own], fixing.alleles[own] ^ flips, 1)
                corners.append(self._values(genomes))
            extra = corners[0] - corners[1] - corners[2] + corners[3]
            found.append(np.where(abs(extra) > 2e-6 * np.abs(corners).max(0), extra, 0))
        return np.concatenate(found)

    def linked(self) -> list[np.ndarray]:
        """The rows, in groups between which no loci that fix at about one time interact."""
        times = self.fixing.times
        if len(times) < 2:
            return []
        near = KDTree(times).query(times, min(_NEIGHBOURS + 1, len(times)), p=1)[1]
        pairs = np.c_[np.repeat(np.arange(len(times)), near.shape[1]), near.ravel()]
        pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
        interacts = np.zeros(len(pairs), bool)
        for _ in range(_BACKGROUNDS):
            trials = self.rng.integers(times.shape[1], size=(~interacts).sum())
            interacts[~interacts] = self.of_pairs(pairs[~interacts], trials) != 0
        graph = coo_array((np.ones(interacts.sum()), tuple(pairs[interacts].T)), (len(times),) * 2)
        count, labels = connected_components(graph, directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def signals(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each trial, a set's signal and the sum of its loci's, as it was fixing.

        A signal is what an allele, or the whole set, gains over random ones at the set's loci. All
        other loci are drawn from the one-frequencies of that time.
        """
        fixing, trials = self.fixing, np.repeat(np.arange(len(self.fixing.ones)), _SAMPLES)
        loci, alleles = fixing.loci[rows], fixing.alleles[rows]
        ones = fixing.ones[trials, fixing.records_at(np.median(fixing.times[rows], 0))[trials]]
        genomes = self.rng.random(ones.shape, np.float32) < ones
        genomes[:, loci] = drawn = self.rng.random((len(trials), len(loci))) < 0.5
        base, alone = self._values(genomes), np.zeros(len(trials))
        for locus, allele, own in zip(loci, alleles, drawn.T, strict=True):
            genomes[:, locus] = allele
            alone += self._values(genomes) - base
            genomes[:, locus] = own
        genomes[:, loci] = alleles
        whole = self._values(genomes) - base
        return whole.reshape(-1, _SAMPLES).mean(1), alone.reshape(-1, _SAMPLES).mean(1)
