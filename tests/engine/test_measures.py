import jax.numpy as jnp
import numpy as np
import pytest
from cases.runs import ONEMAX, run

import jaxga
from jaxga import problems


def linkage(genomes, generation):
    x = genomes.astype("float32")
    return {"d": jnp.cov(x.T, bias=True), "p": x.mean(0), "when": generation}


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
def test_a_measure_names_its_axes():
    measure = {"ld": (("locus", "other_locus"), linkage), "f": ("genome", lambda fitness: fitness)}
    results = run(ONEMAX, generations=3, measure=measure, record=["final_population"])
    last = results.isel(recorded_generation=-1)
    assert last["ld.d"].dims == ("trial", "locus", "other_locus") and (last["ld.when"] == 2).all()
    assert (last.f == last.final_fitness).all() and last.f.dims == ("trial", "genome")
    np.testing.assert_allclose(last["ld.p"], last.final_population.mean("genome"), atol=1e-6)
    np.testing.assert_allclose(
        last["ld.d"][0], np.cov(last.final_population[0].T, bias=True), atol=1e-6
    )


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("locus", "2 axes, and names for 1"),
        (("locus", "other"), "30 entries along 'locus', and the results have 40"),
        (("row", "row"), "Call one 'other_row'"),
        (("trial", "locus"), "cannot be called 'trial'"),
        (("evaluations", "locus"), "cannot be called 'evaluations'"),
        ((1, 2), "give a pair"),
    ],
)
def test_names_that_do_not_fit_are_refused(axes, message):
    with pytest.raises(jaxga.InputError, match=message):
        run(ONEMAX, measure={"all": (axes, lambda genomes: genomes)})


def test_an_argument_gets_what_its_name_says_and_a_report_describes_its_own_generation():
    class Counting(jaxga.SGA):
        def report(self, state):
            return {"ones": state.genomes.sum(), "now": state.generation}

    measure = {"mean": lambda fitness, generation: fitness.sum() + 0 * generation}
    results = jaxga.run(Counting(4), problems.onemax(9), generations=3, measure=measure)
    assert (results["mean"].values == results.ones.values).all() and (
        results.now == [0, 1, 2]
    ).all()
    with pytest.raises(jaxga.InputError, match="takes 'children'"):
        jaxga.run(Counting(4), problems.onemax(9), generations=3, measure={"m": lambda children: 0})
