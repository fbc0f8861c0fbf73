"""Expression trees, for genetic programming."""

import functools
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._kernels import random
from jaxga._tracing.node import Node, has_tracers, namespace, static
from jaxga.spaces._formulas import Nested, Notation, from_nodes, nodes_of, shortest, value_of
from jaxga.spaces._machine import Machine
from jaxga.spaces._nodes import CONSTANT, Alphabet, as_words, size_of
from jaxga.spaces._space import Space
from jaxga.spaces._symbols import LOGICAL, Function, checked_functions, checked_names
from jaxga.typing import PyTree, Values

_MAX_FIRST_NODES = 20


class Trees(Space):
    """Formulas or programs of any size up to `max_nodes`. Your function gets a `Tree` to call.

    A value that is undefined, such as a quotient by 0 or the root of -1, is NaN. Random trees are
    ramped: their sizes run evenly from one node to 20.

    Args:
        functions: any of "+", "-", "*", "/", "**", "neg", "square", "sqrt", "exp", "log", "sin",
            "cos", "tan", "tanh", "abs", "min", "max", "and", "or", "not", "xor", "nand", "nor",
            "<", ">" and "if". Or JAX functions of your own, from some numbers to one number. A
            dict, such as `{"cube": lambda a: a**3}`, names those.
        inputs: their number, which calls them x0, x1 and so on, or their names.
        max_nodes: the most functions, inputs and constants in one tree.
        constants: the range of new constants, or None for none. "auto" is (-2, 2), but None if all
            the functions are logical. Mutation may take a constant out of that range.
        parsimony: against bloat. As `GA` and `MuPlusLambda` pick survivors, each node beyond 20
            sets a tree back by this share of the ranks. The best always survives. 0 turns it off.

    >>> import jaxga
    >>> tree = jaxga.spaces.Trees(["+", "*", "sin"], inputs=2).parse("2.5*x0 + sin(x1)")
    >>> str(tree), int(tree.size), tree([[2, 0], [4, 0]]).tolist()
    ('2.5 * x0 + sin(x1)', 6, [5.0, 10.0])
    """

    dtype = np.dtype(object)
    shape = ()
    rule = "a genome must be one whole tree, of this space's nodes"

    def __init__(
        self,
        functions: Unchecked = ("+", "-", "*", "/"),
        inputs: int | Sequence[object] = 1,
        max_nodes: int = 63,
        *,
        constants: tuple[float, float] | str | None = "auto",
        parsimony: float = 0.03,
    ) -> None:
        self.functions = checked_functions(functions)
        self.names = checked_names(inputs, self.functions)
        self.columns = list(inputs) if hasattr(inputs, "__iter__") else None
        self.length = self.words = checks.whole("max_nodes", max_nodes, 1, 255)
        self.parsimony = checks.real("parsimony", parsimony, 0, 1)
        self._given = functions, self.columns or len(self.names), max_nodes
        arities = tuple(own.arity for own in self.functions)
        self.alphabet = Alphabet(arities, len(self.names), self._range_of(constants))
        self.machine = Machine(self.functions, self.alphabet)
        self.notation = Notation(self.functions, self.names)

    def _range_of(self, constants: Unchecked) -> tuple[float, float] | None:
        if isinstance(constants, str) and constants == "auto":
            return None if {own.name for own in self.functions} <= LOGICAL else (-2.0, 2.0)
        if constants is None:
            return None
        if np.shape(constants) != (2,):
            raise InputError(
                f"constants must be a range such as (-1, 1), or None, not {constants!r}."
            )
        low = checks.real("The least constant", constants[0], -1e30, 1e30)
        return low, checks.real("The greatest constant", constants[1], low, 1e30)

    def settings(self) -> dict[str, object]:
        names, constants = [own.name for own in self.functions], self.alphabet.constants
        return {
            "functions": names,
            "inputs": self.names,
            "max_nodes": self.length,
            "constants": constants,
            "parsimony": self.parsimony,
        }

    def content(self) -> object:
        return super().content(), *(own.digest for own in self.functions)

    def __reduce__(self) -> tuple[object, ...]:
        options: PyTree = {"constants": self.alphabet.constants, "parsimony": self.parsimony}
        return functools.partial(type(self), **options), self._given

    def drop_of(self, words: Array) -> Array:
        """float32[n]: the share of the ranks that each tree loses for its size."""
        return self.parsimony * jnp.maximum(size_of(words) - _MAX_FIRST_NODES, 0).astype("float32")

    def parse(self, formula: str) -> "Tree":
        """The tree that prints as this formula. The text is never run."""
        return self.tree_of(self.notation.read(formula))

    def tree_of(self, nested: Nested) -> "Tree":
        """A tree from its nested form."""

        def word(node: Function | int | float) -> int:
            if isinstance(node, float):
                return int(as_words(np.array(node, np.float32)))
            return 1 + (
                len(self.functions) + node if isinstance(node, int) else self.functions.index(node)
            )

        words = np.array(list(map(word, nodes_of(nested))), np.uint32)
        if len(words) > self.length:
            raise InputError(f"This tree has {len(words)} nodes, and max_nodes is {self.length}.")
        return self.decode(np.pad(words, (0, self.length - len(words))))

    def draw(self, stream: random.Stream, count: int) -> Array:
        (sizing, growing), room = random.split(stream, 2), min(self.length, _MAX_FIRST_NODES)
        words = self.alphabet.grown(growing, 1 + random.integers(sizing, (count,), room), room)
        return jnp.pad(words, ((0, 0), (0, self.length - room)))

    def is_legal(self, words: Values) -> Values:
        xp, alphabet = namespace(words), self.alphabet
        is_over = xp.pad(alphabet.open_after(words) == 0, ((0, 0), (1, 0))).cumsum(1) > 0
        is_named = words <= np.uint32(len(self.functions) + len(self.names))
        is_known = is_named | ((words >= CONSTANT) & xp.isfinite(words.view("float32")))
        return is_over[:, -1] & ((is_over[:, :-1] == (words == 0)) & is_known).all(1)

    def is_one(self, genomes: PyTree) -> bool:
        return isinstance(genomes, str) or (isinstance(genomes, Tree) and genomes.words.ndim == 1)

    def checked(self, genomes: PyTree, name: str) -> "Tree":
        if isinstance(genomes, list | tuple | np.ndarray) and len(genomes):
            each = [self.parse(own) if isinstance(own, str) else own for own in genomes]
            if all(isinstance(own, Tree) and own.space == self for own in each):
                rows = [own.words for own in each]
                genomes = self.decode(namespace(*rows).stack(rows))
        if not isinstance(genomes, Tree) or genomes.space != self or genomes.words.ndim != 2:
            raise InputError(f"{name} must be a list of this space's trees, or of their formulas.")
        return genomes

    def read(self, genomes: PyTree, name: str) -> np.ndarray:
        return np.asarray(self.checked(genomes, name).words)

    def encode(self, genomes: PyTree) -> PyTree:
        return genomes.words

    def decode(self, words: PyTree) -> "Tree":
        return Tree(words, self)

    def for_results(self, words: np.ndarray) -> np.ndarray:
        rows = words.reshape(-1, self.length)
        texts = [str(self.decode(row)) if row[0] else "" for row in rows]
        return np.array(texts, object).reshape(words.shape[:-1])

    def from_results(self, values: np.ndarray) -> "Tree":
        return self.parse(values.item())


class Tree(Node, trusted=True):
    """One tree, to call like a function. `str` gives its formula, which Python and SymPy read.

    A population is a `Tree` too. Index it, loop over it, or call it for the values of each.
    """

    words: Array
    space: Trees = static()

    @property
    def size(self) -> Array:
        """The number of nodes."""
        return size_of(self.words)

    def __call__(self, x: Unchecked) -> Array:
        """[..., inputs] -> [...]. A DataFrame's columns go by the names of the inputs.

        Inside a JAX fitness function it computes in float32. Outside, NumPy's arrays get float64.
        """
        space = self.space
        x = x[space.columns] if space.columns and hasattr(x, "columns") else x
        xp = namespace(*jax.tree.leaves(x), *[self.words] * has_tracers(self))
        x = jnp.asarray(x, jnp.float32) if xp is jnp else np.asarray(x, float)
        if x.shape[-1:] != (len(space.names),):
            raise InputError(
                f"A tree takes [rows, {len(space.names)}] inputs, or one such row, not the shape "
                f"{x.shape}. For a single input, pass x[:, None]."
            )
        if has_tracers(self):
            compute = functools.partial(space.machine.values, x=x.reshape(-1, x.shape[-1]).T)
            values = jnp.vectorize(compute, signature="(nodes)->(rows)")(self.words)
            return values.reshape(self.words.shape[:-1] + x.shape[:-1])
        if self.words.ndim > 1:
            return xp.stack([own(x) for own in self])
        with np.errstate(all="ignore"):
            return value_of(self.nested, x, xp)

    @functools.cached_property
    def nested(self) -> Nested:
        """Each function in a tuple with its children. An input is an int, a constant a float."""
        words, named = (
            np.asarray(self.words),
            [None, *self.space.functions, *range(len(self.space.names))],
        )
        pairs = zip(words.tolist(), words.view(np.float32), strict=True)
        return from_nodes(named[word] if word < CONSTANT else shortest(own) for word, own in pairs)

    def __len__(self) -> int:
        if self.words.ndim == 1:
            raise TypeError("One tree has no length. Its number of nodes is its size.")
        return len(self.words)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, rows: PyTree) -> Self:
        len(self)  # One tree has no rows.
        return type(self)(self.words[rows], self.space)

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Tree) and other.space == self.space
        return is_alike and np.array_equal(self.words, vars(other)["words"])

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.words, self.space)

    def __hash__(self) -> int:
        return hash(np.asarray(self.words).tobytes())

    def __str__(self) -> str:
        if not isinstance(self.words, np.ndarray | Array) or has_tracers(self):
            return "..."
        return (
            self.space.notation.write(self.nested)
            if self.words.ndim == 1
            else str(list(map(str, self)))
        )

    def __repr__(self) -> str:
        return f"Tree({self})"
