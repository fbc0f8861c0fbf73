"""The steps of a GA as pure functions, and the operators that they can use.

The paper's five steps are `evaluate`, `sigma_scale`, `sus`, `crossover` and `mutate`. Each takes
an explicit key where it is random, and works under `jit`, `vmap` and `scan`. The classes are also
exported by `jaxga`.
"""

from jaxga._kernels.random import split
from jaxga.operators._clamping import Clamping
from jaxga.operators._crossover import (
    BiasedUniformCrossover,
    Crossover,
    KPointCrossover,
    OnePointCrossover,
    TwoPointCrossover,
    UniformCrossover,
)
from jaxga.operators._host import on_host
from jaxga.operators._lexicase import LexicaseSelection
from jaxga.operators._mutation import BitFlipMutation, Mutation, ResetMutation, SingleFlipMutation
from jaxga.operators._numbers import (
    BlendCrossover,
    CreepMutation,
    GaussianMutation,
    IsoLineCrossover,
    PolynomialMutation,
    SBXCrossover,
)
from jaxga.operators._orders import (
    CycleCrossover,
    InsertionMutation,
    InversionMutation,
    MixedMoveMutation,
    OrderCrossover,
    PMXCrossover,
    SubsetCrossover,
    SwapMutation,
)
from jaxga.operators._parsimony import fittest
from jaxga.operators._repeats import novel, repeats
from jaxga.operators._sampling import sigma_scale, sus
from jaxga.operators._selection import (
    ProportionalSelection,
    RankSelection,
    RouletteSelection,
    Selection,
    SelectionLike,
    SUSSelection,
    TournamentSelection,
    TruncationSelection,
    select,
)
from jaxga.operators._trees import (
    ConstantMutation,
    HoistMutation,
    PointMutation,
    SubtreeCrossover,
    SubtreeMutation,
    TreeMutation,
)
from jaxga.operators._variation import (
    CrossoverLike,
    MutationLike,
    RepairLike,
    check,
    crossover,
    mutate,
    partners,
    repair,
)
from jaxga.problems._problem import evaluate

__all__ = [
    "BiasedUniformCrossover",
    "BitFlipMutation",
    "BlendCrossover",
    "Clamping",
    "ConstantMutation",
    "CreepMutation",
    "Crossover",
    "CrossoverLike",
    "CycleCrossover",
    "GaussianMutation",
    "HoistMutation",
    "InsertionMutation",
    "InversionMutation",
    "IsoLineCrossover",
    "KPointCrossover",
    "LexicaseSelection",
    "MixedMoveMutation",
    "Mutation",
    "MutationLike",
    "OnePointCrossover",
    "OrderCrossover",
    "PMXCrossover",
    "PointMutation",
    "PolynomialMutation",
    "ProportionalSelection",
    "RankSelection",
    "RepairLike",
    "ResetMutation",
    "RouletteSelection",
    "SBXCrossover",
    "SUSSelection",
    "Selection",
    "SelectionLike",
    "SingleFlipMutation",
    "SubsetCrossover",
    "SubtreeCrossover",
    "SubtreeMutation",
    "SwapMutation",
    "TournamentSelection",
    "TreeMutation",
    "TruncationSelection",
    "TwoPointCrossover",
    "UniformCrossover",
    "check",
    "crossover",
    "evaluate",
    "fittest",
    "mutate",
    "novel",
    "on_host",
    "partners",
    "repair",
    "repeats",
    "select",
    "sigma_scale",
    "split",
    "sus",
]
