"""A resume, `merge`, `jaxga run` and `compare` all know whether a problem is the same."""

import functools
import json
import operator

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import finish, invoke, start
from scipy import sparse, stats
from sklearn.ensemble import RandomForestRegressor

import jaxga
from jaxga import analysis, problems, spaces
from jaxga._common.digests import difference
from jaxga.problems import _fingerprint
from jaxga.problems._fingerprint import Fingerprint

pytestmark = pytest.mark.usefixtures("lenient")
GA = jaxga.SGA(4)


def closure(scale):
    return lambda genome: scale * genome.sum()


def scaled(scale, genome):
    return scale * genome.sum()


class Model:
    def __init__(self, scale):
        self.calls, self.settings = 0, {"scale": scale}

    def __call__(self, genome):
        self.calls += 1
        return self.settings["scale"] * genome.sum()


def from_table(scale):
    table = pd.DataFrame({"name": ["a"], "scale": [scale]})
    return lambda genome: table.scale[0] * genome.sum()


def from_long_list(scale):
    rows = [[1] * 9 for _ in range(300)] + [[scale]]
    return lambda genome: rows[-1][0] * genome.sum()


def from_sparse(scale):
    matrix = scale * sparse.eye_array(9, format="csr")
    return lambda genome: (matrix @ genome).sum()


def from_distribution(scale):
    normal = stats.norm(scale)
    return lambda genome: normal.mean() * genome.sum()


def from_forest(scale):
    forest = RandomForestRegressor(2, random_state=0).fit(np.eye(9), scale * np.arange(1, 10))
    return lambda genome: forest.predict(genome[None])[0]


KINDS = {
    "closure": closure,
    "partial": lambda scale: functools.partial(scaled, scale),
    "object": Model,
    "method": lambda scale: Model(scale).__call__,
    "default": lambda scale: lambda genome, scale=scale: scale * genome.sum(),
    "literal": lambda scale: eval(f"lambda genome: {scale} * genome.sum()"),
    "global": lambda scale: eval("lambda genome: k * genome.sum()", {"k": scale}),
    "jit": lambda scale: jax.jit(closure(scale)),
    "table": from_table,
    "list": from_long_list,
    "sparse": from_sparse,
    "distribution": from_distribution,
    "forest": from_forest,
}


def run(function, make=problems.from_host, **options):
    return jaxga.run(GA, make(function, 9), **{"generations": 3, "trials": 2} | options)


@pytest.mark.parametrize("made", KINDS.values(), ids=KINDS)
def test_another_value_in_a_python_function_refuses_a_resume_and_a_merge(made, tmp_path):
    first = run(made(1), checkpoint=tmp_path)
    with pytest.raises(jaxga.InputError, match="another value"):
        run(made(100), checkpoint=tmp_path)
    assert run(made(1), checkpoint=tmp_path, generations=5).equals(run(made(1), generations=5))
    same, other = (run(made(scale), trials=range(2, 4)) for scale in (1, 100))
    assert jaxga.merge([first, same]).identical(run(made(1), trials=4))
    with pytest.raises(jaxga.InputError, match=r"code or data of problem\.function.*same_code"):
        jaxga.merge([first, other])
    assert jaxga.merge([first, other], same_code=True).sizes["trial"] == 4


def test_each_kind_of_function_differs_from_each_other():
    functions = [np.sum, np.any, sum, max, operator.neg, *(made(1) for made in KINDS.values())]
    paths = [Fingerprint(it=function).first for function in functions]
    assert all(difference(own, other) for k, own in enumerate(paths) for other in paths[:k])


def test_a_function_that_counts_its_calls_is_the_same_one_again(tmp_path):
    model = Model(2)
    parts = [run(model, checkpoint=tmp_path), run(model, trials=range(2, 4))]
    assert jaxga.merge(parts).identical(run(model, trials=4))
    assert run(model, checkpoint=tmp_path, generations=5).identical(run(model, generations=5))


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("make", [problems.from_host, problems.from_function])
def test_a_resume_goes_by_the_values_of_an_edited_function(make, tmp_path):
    options = {"generations": 200, "checkpoint": tmp_path}
    assert (run(lambda g: g.sum(), make, **options).best_genome_fitness == 9).all()
    with pytest.raises(jaxga.InputError, match="first generation"):  # The best keeps its value.
        run(lambda g: g.cumprod().sum(), make, **options)
    assert run(lambda g: 9 - (~g).sum(), make, **options).sizes["generation"] == 200


@pytest.mark.thorough
def test_after_an_upgrade_a_resume_goes_by_the_values(tmp_path, monkeypatch):
    run(closure(1), problems.from_function, checkpoint=tmp_path)
    monkeypatch.setattr(_fingerprint, "_TRACER", "a later JAX")
    with pytest.raises(jaxga.InputError, match="another value"):
        run(closure(2), problems.from_function, checkpoint=tmp_path)
    run(closure(1), problems.from_function, checkpoint=tmp_path, generations=4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("made", "problem"),
    [
        (lambda k: jaxga.GA(4, repair=jaxga.on_host(lambda g: g | (k > 1))), problems.onemax(9)),
        (lambda k: jaxga.OpenES(4, optax.adam(k / 10)), problems.sphere(3)),
        (lambda k: jaxga.SGA(4, optax.linear_schedule(0.1, 0, k)), problems.onemax(9)),
    ],
)
def test_another_operator_optimiser_or_schedule_is_another_run(made, problem, tmp_path):
    first = jaxga.run(made(1), problem, generations=2, checkpoint=tmp_path)
    with pytest.raises(jaxga.InputError, match="code or data of algorithm"):
        jaxga.run(made(2), problem, generations=3, checkpoint=tmp_path)
    jaxga.run(made(1), problem, generations=3, checkpoint=tmp_path)
    with pytest.raises(jaxga.InputError, match="code or data of algorithm"):
        jaxga.merge([first, jaxga.run(made(2), problem, generations=2, trials=range(1, 2))])


@pytest.mark.thorough
def test_swept_schedules_keep_their_cells_or_an_old_checkpoint_is_refused(tmp_path):
    def swept(*rates, **options):
        sweep = {"mutation_rate": [optax.linear_schedule(rate, 0, 9) for rate in rates]}
        return jaxga.run(GA, problems.onemax(9), generations=5, sweep=sweep, **options)

    swept(0.1, 0.2, checkpoint=tmp_path)
    with np.load(path := tmp_path / "checkpoint.npz") as archive:
        arrays = dict(archive)
    assert swept(0.5, 0.1, 0.2, checkpoint=tmp_path).identical(swept(0.5, 0.1, 0.2))
    assert jaxga.merge([swept(0.5), swept(0.1, 0.2)]).equals(swept(0.5, 0.1, 0.2))
    unmarked = jaxga._results.study._CODE_MARK.sub("", arrays["header"].tobytes().decode())
    np.savez(path, **arrays | {"header": np.frombuffer(unmarked.encode(), np.uint8)})
    with pytest.raises(jaxga.InputError, match="which is which"):
        swept(0.5, 0.1, 0.2, checkpoint=tmp_path)
    assert swept(0.1, 0.2, checkpoint=tmp_path).identical(swept(0.1, 0.2))


@pytest.mark.thorough
def test_parts_with_other_problems_or_starts_are_refused():
    def part(problem, trial, **options):
        return jaxga.run(GA, problem, generations=1, trials=range(trial, trial + 1), **options)

    plain, cost = problems.from_host(np.sum, 9), problems.from_host(np.sum, 9, minimise=True)
    negated = problems.from_host(lambda genome: -genome.sum(), 9)
    rates = [{"sweep": {"mutation_rate": [rate]}} for rate in (0.1, 0.2)]
    for parts, reason in [
        ([part([plain], 0), part([cost], 1)], "goal is to minimise"),
        ([part([plain], 0), part([problems.from_host(np.sum, 8)], 1)], "8 loci"),
        ([part(plain, 0), part(plain, 1, genomes=np.ones((1, 2, 9)))], "genomes was"),
        ([part(plain, 0, **rates[0]), part(negated, 0, **rates[1])], "code or data"),
    ]:
        with pytest.raises(jaxga.InputError, match=reason):
            jaxga.merge(parts)


@pytest.mark.thorough
def test_a_part_that_was_reordered_is_matched_by_its_labels():
    sweep = {"crossover": [jaxga.UniformCrossover(), None, jaxga.OnePointCrossover()]}
    whole = jaxga.run(GA, problems.onemax(9), generations=5, trials=4, sweep=sweep)
    turned = whole.sel(trial=[2, 3]).sortby("crossover")
    assert jaxga.merge([whole.sel(trial=[0, 1]), turned]).identical(whole)
    turned.crossover.attrs.clear()  # As in results of 1.3.
    with pytest.raises(jaxga.InputError, match="in their order"):
        jaxga.merge([whole.sel(trial=[0, 1]), turned])


@pytest.mark.thorough
def test_a_cell_is_labelled_with_the_setting_that_it_has():
    def swept(*cells):
        ga = jaxga.SGA(4, crossover=jaxga.TwoPointCrossover())
        return jaxga.run(ga, problems.onemax(9), generations=1, sweep=list(cells))

    cells = {"crossover": jaxga.TwoPointCrossover(probability=0.3)}, {"crossover.probability": 0.5}
    for results in (swept(*cells), jaxga.merge(map(swept, cells))):
        assert results["crossover.probability"].values.tolist() == [0.3, 0.5]


def test_jaxga_run_and_merge_notice_an_edit_to_a_swept_file(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.cnf").write_text("p cnf 2 2\n1 2 0\n-1 2 0\n")
    (path := tmp_path / "e.toml").write_text(
        'generations = 2\ntrials = 2\nalgorithm = { kind = "MuPlusLambda" }\n'
        'problem = { kind = "read", path = "a.cnf" }\n[sweep]\nproblem.path = ["a.cnf", "b.cnf"]\n'
    )
    invoke("run", path, "--out", tmp_path)
    assert "is up to date" in invoke("run", path, "--out", tmp_path).stdout
    (tmp_path / "b.cnf").write_text("p cnf 2 2\n1 -2 0\n-1 -2 0\n")
    assert "file has changed" in invoke("run", path, "--out", tmp_path).stderr
    invoke("run", path, "--out", tmp_path / "new")
    old, new = (jaxga.load(own / "e.nc") for own in (tmp_path, tmp_path / "new"))
    with pytest.raises(jaxga.InputError, match="other data"):
        jaxga.merge([old.sel(trial=[0]), new.sel(trial=[1])])


def test_an_experiment_with_other_targets_is_not_up_to_date(tmp_path):
    def said(targets):
        text = f'trials = 2\ntarget = {targets}\nproblem = {{ kind = "onemax", length = 9 }}'
        (tmp_path / "e.toml").write_text(text)
        return invoke("run", tmp_path / "e.toml", "--out", tmp_path).output

    said([8, 9])
    assert "is up to date" in said([8, 9])
    assert "another target" in said([8, 7])


def test_runs_on_the_same_python_instances_are_paired():
    def made():
        return [problems.from_host(lambda g, c=c: g.sum() + 100 * c, 9) for c in range(8)]

    runs = [jaxga.run(jaxga.SGA(4, rate), made(), trials=8, generations=5) for rate in (0.1, 0.2)]
    assert len(set(runs[0].instance.values)) == 8
    assert analysis.compare(*runs).paired


def test_repeated_instances_are_paired_in_a_comparison_and_in_a_table():
    made = [problems.from_host(lambda g, c=c: g.sum() + 100 * c, 30) for c in range(4)] * 3
    good, poor = (
        jaxga.run(jaxga.SGA(10, rate), own, trials=12, generations=15)
        for rate, own in ((0.02, made), (0.5, made[::-1]))
    )
    found = analysis.compare(good, poor)
    assert found.paired and found.p_value < 0.001 and 0 < found.low < found.high < 10
    table = analysis.table({"good": {"f": good}, "poor": {"f": poor}})
    assert [text.endswith("*") for text in table.loc["f"]] == [True, False]


SCRIPT = """
import collections, dataclasses, json, logging, optax, threading, numpy as np, jaxga
@dataclasses.dataclass
class Simulator:
    names: set
    lock: object = threading.Lock()
    def __call__(self, x):
        with self.lock:
            log.debug(seen.update(self.names))
        return np.sum(x) + len(self.names & {"a", "bb", "ccc"})
log, seen = logging.getLogger("mine"), collections.Counter()
problem = jaxga.problems.from_host(Simulator({"a", "bb", "zz"}), jaxga.spaces.Reals(0, 1, 2))
results = jaxga.run(jaxga.OpenES(4, optax.adam(0.1)), problem, generations=2)
print(json.dumps([json.loads(results.settings)["code"], results.instance.item()]))
"""


@pytest.mark.system
def test_the_same_script_in_a_new_process_is_the_same():
    first, second = map(finish, [start("-c", SCRIPT, PYTHONHASHSEED=seed) for seed in "12"])
    assert first == second
    assert "problem.function.names" in json.loads(first[1])[0]


def test_a_name_is_shown_and_changes_no_sameness(tmp_path):
    space = spaces.Bits(9)
    named = problems.from_host(np.sum, space, name="wing")
    assert "wing" in repr(named)
    jaxga.run(GA, problems.from_host(np.sum, space), generations=1, checkpoint=tmp_path)
    assert "wing" in jaxga.run(GA, named, generations=2, checkpoint=tmp_path).settings
