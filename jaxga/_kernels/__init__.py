"""Fast, exact array code: packed bits, counting, floats and random numbers. No genetics."""

from jaxga._kernels.counting import (
    COUNTED_ROWS,
    SUMMED_ROWS,
    column_sums,
    count_columns,
    count_ones,
    count_rows,
    weigh_columns,
)
from jaxga._kernels.floats import divided, exact_sum, power_of_two, rounded, without_gradient
from jaxga._kernels.fusion import (
    MOST_PAIRED,
    apart,
    in_one_row,
    kept_in_loop,
    largest,
    one_kernel,
    reduced,
    running,
    stored,
    total,
)
from jaxga._kernels.masks import bernoulli, bernoulli_columns
from jaxga._kernels.packing import (
    LANES,
    WORD,
    byte_planes,
    columns_at,
    pack,
    prefix,
    transpose,
    unpack,
    unstripe,
    words_for,
)
from jaxga._kernels.platforms import by_platform, current_platform, for_platform
from jaxga._kernels.pooling import pooled
from jaxga._kernels.sorting import ascending, count_below

__all__ = [
    "COUNTED_ROWS",
    "LANES",
    "MOST_PAIRED",
    "SUMMED_ROWS",
    "WORD",
    "apart",
    "ascending",
    "bernoulli",
    "bernoulli_columns",
    "by_platform",
    "byte_planes",
    "column_sums",
    "columns_at",
    "count_below",
    "count_columns",
    "count_ones",
    "count_rows",
    "current_platform",
    "divided",
    "exact_sum",
    "for_platform",
    "in_one_row",
    "kept_in_loop",
    "largest",
    "one_kernel",
    "pack",
    "pooled",
    "power_of_two",
    "prefix",
    "reduced",
    "rounded",
    "running",
    "stored",
    "total",
    "transpose",
    "unpack",
    "unstripe",
    "weigh_columns",
    "without_gradient",
    "words_for",
]
