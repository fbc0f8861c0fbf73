"""Genocliques: small sets of loci whose alleles pay together, and so fix together."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from jaxga.analysis._fixing import Fixing, fixing_in, together
from jaxga.analysis._interaction import Probe
from jaxga.analysis._reading import is_minimised

_COLUMNS = ["loci", "alleles", "generation", "spread", "support"]
_TESTED = ["signal", "sum_of_loci", "p_value"]


def genocliques(results: xr.Dataset, problem: Any = None) -> pd.DataFrame:  # noqa: ANN401 (this layer does not know problems)
    """The sets of loci that fix together, with a row for each, in the order in which they fix.

    It needs `record=["one_frequency"]` from 8 trials or more, on one instance and from random
    starts. A locus has fixed once an allele stays at 80% or more. It counts if the trials agree on
    that allele beyond chance. Loci form a set if they fix close together and in no steady order.

    Args:
        problem: the problem, which is then evaluated. That parts sets which fix at once but do not
            interact, and tests each set. Its structure is never read.

    Returns:
        A table. `loci` and `alleles` are tuples. `generation` is the median time of fixing, and
        `spread` the median time from the set's first locus to its last. `support` is the share of
        trials in which all of it fixed. With the problem, `signal` is what the set gained over
        random alleles at that time, and `sum_of_loci` is what its loci gained alone. `p_value` is
        that of a one-sided t-test over the trials that the first is larger.

    >>> import jaxga
    >>> stairs = jaxga.problems.staircase(height=3, order=3, increment=1.0, noise=1.0, span=30)
    >>> options = {"trials": 20, "generations": 80, "record": ["one_frequency"]}
    >>> results = jaxga.run(jaxga.SGA(200, 0.003), stairs, **options)
    >>> jaxga.analysis.genocliques(results).loci.tolist()
    [(0, 1, 2), (3, 4, 5), (6, 7, 8)]
    """
    fixing = fixing_in(results)
    probe = None if problem is None else Probe(problem, fixing, is_minimised(results))
    groups = probe.linked() if probe else [np.arange(len(fixing.loci))]
    sets = [group[rows] for group in groups for rows in together(fixing.times[group])]
    found = [(*_described(fixing, rows), *(_tested(probe, rows) if probe else ())) for rows in sets]
    table = pd.DataFrame(found, columns=_COLUMNS + (_TESTED if probe else []))
    return table.sort_values("generation", kind="stable", ignore_index=True)


def _described(fixing: Fixing, rows: np.ndarray) -> tuple[object, ...]:
    times = fixing.times[rows]
    return (
        tuple(fixing.loci[rows].tolist()),
        tuple(fixing.alleles[rows].astype(int).tolist()),
        np.median(times),
        np.median(np.ptp(times, 0)),
        fixing.has_fixed[rows].all(0).mean(),
    )


def _tested(probe: Probe, rows: np.ndarray) -> tuple[float, float, float]:
    whole, alone = probe.signals(rows)
    extra = whole - alone
    error = max(stats.sem(extra), 1e-5 * abs(whole).mean(), 1e-300)  # Rounding is no evidence.
    return whole.mean(), alone.mean(), stats.t.sf(extra.mean() / error, len(extra) - 1)
