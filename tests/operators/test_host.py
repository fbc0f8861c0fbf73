import numpy as np
import pytest
from cases.host import scripted

import jaxga
from jaxga import on_host, problems, spaces
from jaxga.spaces import Around, Integers, Reals


def flip(rng, genome):
    genome[rng.integers(len(genome))] ^= 1
    return (genome,)


def splice(rng, a, b):
    cut = rng.integers(len(a))
    return a[:cut] + b[cut:], b[:cut] + a[cut:]


@pytest.mark.thorough
def test_operators_in_python_repeat_and_resume(tmp_path):
    ga = jaxga.GA(
        8,
        crossover=on_host(splice, dtype=list),
        mutation=on_host(flip, dtype=list),
        repair=on_host(lambda genome: [0, *genome[1:]], dtype=list),
        selection=on_host(lambda rng, merit, count: rng.choice(np.argsort(merit)[-4:], count)),
    )
    problem = problems.from_host(lambda genome: genome.count(1), 12, dtype=list)
    whole = jaxga.run(ga, problem, trials=2, generations=30)
    assert whole.best_genome.values.tolist() == [[0] + [1] * 11] * 2
    assert (whole.mean_fitness[0] != whole.mean_fitness[1]).any()
    jaxga.run(ga, problem, trials=2, generations=9, checkpoint=tmp_path, batch_size=1)
    resumed = jaxga.run(ga, problem, trials=2, generations=30, checkpoint=tmp_path, batch_size=1)
    assert resumed.identical(whole)


@pytest.mark.thorough
@pytest.mark.parametrize("problem", [problems.onemax(4), problems.from_host(sum, 4)])
def test_an_operators_exception_arrives_as_it_is_and_nothing_is_lost(problem, tmp_path, caplog):
    error, rates = KeyError("mine"), []

    def mutate(rng, genome, rate):
        rates.append(rate)
        if len(rates) in (7, 99):
            raise error
        return genome

    ga = jaxga.SGA(2, 0.25, mutation=on_host(mutate))
    with pytest.raises(KeyError) as caught:
        jaxga.run(ga, problem, generations=9, checkpoint=tmp_path)
    assert (caught.value, caplog.text, rates[0]) == (error, "", 0.25)
    jaxga.run(ga, problem, generations=9, checkpoint=tmp_path)
    assert len(rates) == 7 + 2 * 6
    rates += [0] * (98 - len(rates))
    with pytest.raises(KeyError):
        ga.tell(0, ga.init(0, 4), [1, 2])


def test_a_changed_list_is_refused():
    with pytest.raises(jaxga.InputError, match="changed its genome"):
        problems.from_host(lambda g: g.sort() or 0, 2, dtype=list).evaluate([[1, 0]])


def repaired(function):
    return jaxga.GA(2, repair=on_host(function)).init(0, Reals(0, 1, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.from_host(sum, [[1, 2], [4, 5]]), "bounds as tuples.*Choices"),
        (lambda: problems.from_host(sum, [(0, None)]), "spaces.Around"),
        (lambda: problems.from_host(sum, [Reals(0, 1), (0, 1)]), "Item 1"),
        (lambda: problems.from_host(sum, 3, dtype=tuple), "or list"),
        (lambda: problems.from_function(sum, Reals(0, 1, 2, dtype="float64")), "from_host"),
        (lambda: jaxga.DE().init(0, Reals(0, 1, 2, dtype="float64")), "jax_enable_x64"),
        (lambda: Reals(0, 1, step=0.25).pack([0.3]), "steps of 0.25"),
        (lambda: Reals(0, 1, step=0.25).pack([1.25]), "steps of 0.25"),
        (lambda: Reals(0, 1e6, step=1e-3), "too fine"),
        (lambda: Reals(1, 2, step=0.5, log=True), "not both"),
        (lambda: Integers(0, 9, log=True), "1 or more"),
        (lambda: Around([1, 2], low=[0, 3]), "between low and high"),
        (lambda: Around([1, 2], high=[5, 5, 5]), "form of the start"),
        (lambda: spaces.List([Reals(0, 1)] * 2).pack(list(np.eye(2))), "by genome or by gene"),
        (lambda: jaxga.NSGA3(directions=[[0, 0]]), "not all 0"),
        (lambda: jaxga.run(jaxga.GA(), scripted([]), tolerance=-1), "tolerance must be"),
        (lambda: jaxga.run(jaxga.GA(), scripted([]), target=1, callback_every=1), "callback="),
        (lambda: repaired(lambda genome: None), "returned None"),
        (lambda: repaired(lambda genome: genome + 1), "this repair is not legal"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()
