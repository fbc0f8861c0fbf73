from math import pi

import jaxga
from jaxga import problems, spaces


def vessel(genome):  # Sandgren's pressure vessel: its cost, and three limits.
    shell, head, radius, length = genome
    cost = shell * (0.6224 * radius * length + shell * (3.1661 * length + 19.84 * radius))
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]
    return jaxga.Outcome(cost + 1.7781 * head * radius**2, violation=limits)


plate, size = spaces.Reals(1 / 16, 2, step=1 / 16), spaces.Reals(10, 200)
problem = problems.from_host(vessel, [plate, plate, size, size], minimise=True)
found = jaxga.solve(problem, steps=20_000)
print(found.genome, found.value)
assert found.feasible and found.value < 6100  # The best that is known costs 6,059.71.
