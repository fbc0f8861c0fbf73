"""Spaces: what a genome is. A dict or a list of spaces is a space too."""

from jaxga.spaces._around import Around
from jaxga.spaces._bits import Bits, Subsets
from jaxga.spaces._box import Box
from jaxga.spaces._choices import Choices
from jaxga.spaces._dict import Dict
from jaxga.spaces._integers import Integers
from jaxga.spaces._list import List
from jaxga.spaces._permutations import Permutations
from jaxga.spaces._perturbations import Perturbations
from jaxga.spaces._reals import Reals
from jaxga.spaces._space import Packed, Space
from jaxga.spaces._trees import Tree, Trees

__all__ = [
    "Around",
    "Bits",
    "Box",
    "Choices",
    "Dict",
    "Integers",
    "List",
    "Packed",
    "Permutations",
    "Perturbations",
    "Reals",
    "Space",
    "Subsets",
    "Tree",
    "Trees",
]
