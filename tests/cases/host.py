"""Runs with a Python fitness."""

import jaxga
from jaxga import problems

GA = jaxga.SGA(4, 0.1)


def run(function, generations=30, trials=2, options=None, **host):
    return jaxga.run(
        GA,
        problems.from_host(function, 8, **host),
        trials=trials,
        generations=generations,
        **options or {},
    )


def scripted(values, space=1, **settings):
    """A problem that returns these values in turn, and then the last for ever."""
    values = iter(values)

    def function(genome, last=[None]):  # noqa: B006
        last[0] = next(values, last[0])
        return last[0]

    return problems.from_host(function, space, **settings)
