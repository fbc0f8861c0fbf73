"""The operators, each a pure function or a small object that holds its settings.

The classes are also exported by `jaxga`. `sigma_scale` and `sus` are here for those who write
their own selection.
"""

from jaxga.operators._clamping import Clamping
from jaxga.operators._crossover import (
    BiasedUniformCrossover,
    KPointCrossover,
    OnePointCrossover,
    TwoPointCrossover,
    UniformCrossover,
)
from jaxga.operators._mutation import BitFlipMutation, SingleFlipMutation
from jaxga.operators._sampling import sigma_scale, sus
from jaxga.operators._selection import (
    RankSelection,
    RouletteSelection,
    SUSSelection,
    TournamentSelection,
    TruncationSelection,
)

__all__ = [
    "BiasedUniformCrossover",
    "BitFlipMutation",
    "Clamping",
    "KPointCrossover",
    "OnePointCrossover",
    "RankSelection",
    "RouletteSelection",
    "SUSSelection",
    "SingleFlipMutation",
    "TournamentSelection",
    "TruncationSelection",
    "TwoPointCrossover",
    "UniformCrossover",
    "sigma_scale",
    "sus",
]
