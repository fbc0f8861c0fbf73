"""The rules by which a trial stops, as a user gives them. Each cell of a sweep may have its own."""

import math
from typing import NamedTuple

import numpy as np

from jaxga._common import checks
from jaxga._common.checks import Unchecked
from jaxga._common.names import NEVER


class StopRules(NamedTuple):
    """These arguments of `run`. None is no limit."""

    generations: int | None
    target: float | None
    stagnation: int | None
    max_evaluations: int | None
    tolerance: float | None

    def checked(self) -> "StopRules":
        """The same, as plain Python numbers."""

        def whole(name: str, high: int = NEVER) -> int | None:
            value = getattr(self, name)
            return None if value is None else checks.whole(name, value, 1, high)

        target: Unchecked = checks.plain(self.target)  # An int stays an int, however large.
        if target is not None:
            checks.real("target", target)
        return StopRules(
            whole("generations"),
            target,
            whole("stagnation"),
            whole("max_evaluations", 2**63),
            None if self.tolerance is None else checks.real("tolerance", self.tolerance, 0),
        )

    def budget_words(self) -> np.ndarray:
        """`max_evaluations`, as a high and a low word."""
        return np.array(divmod(self.max_evaluations or 2**63, 2**32), np.uint32)

    def affordable(self, population_size: int) -> int:
        """The generations that the budget of evaluations allows."""
        budget = self.max_evaluations
        return int(min(math.inf if budget is None else budget // population_size, NEVER))
