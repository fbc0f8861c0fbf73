import jaxga
from jaxga import analysis, problems, spaces


def test_a_python_function_gets_options_as_listed():
    seen, space = set(), {"count": spaces.Choices([2, 10, 0.5])}
    problem = problems.from_host(lambda g: seen.add(repr(g["count"])) or g["count"], space)
    results = jaxga.run(jaxga.MuPlusLambda(30), problem, generations=1)
    assert seen == {"2", "10", "0.5"}
    assert repr(analysis.best_genome(results, problem)) == "{'count': 10}"
