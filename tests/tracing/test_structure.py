import jax
import numpy as np
from helpers import traced

import jaxga
from jaxga import problems


def test_tracing_a_users_code_again_gives_an_equal_program():
    class Own(jaxga.NSGA2):
        def report(self, state):
            return {
                "most": jax.lax.reduce(state.population, np.uint32(0), lambda a, b: a | b, (0, 1))
            }

    first, second = (traced(Own(4), problems.lotz(3), generations=1) for _ in "12")
    assert first.functions[1].program is not second.functions[1].program
    assert first.functions[1].program == second.functions[1].program
