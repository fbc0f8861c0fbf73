import signal

import pytest
from helpers import finish, start


def solve(path, *flags):
    code, out, err = finish(start("-m", "jaxga", "solve", path, *flags))
    assert not err
    assert out.startswith("c Read as ")
    lines = [line for line in out.splitlines() if not line.startswith("c ")]
    return code, [line for line in lines if line[0] == "o"][-1:] + [x for x in lines if x[0] != "o"]


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize(
    ("content", "flags", "code", "lines"),
    [
        ("p cnf 3 2\n1 0\n2 0", [], 30, ["o 0", "s OPTIMUM FOUND"]),
        ("h -1 0\n9007199254740993 1 0", [], 10, ["o 9007199254740993", "s SATISFIABLE", "v 0"]),
        ("4 0\n1 -1 0", ["--format", "wcnf"], 30, ["o 4", "s OPTIMUM FOUND", "v 0"]),
        ("h 0\n1 1 0", [], 20, ["s UNSATISFIABLE"]),
        ("5 0", ["--format", "wcnf"], 30, ["o 5", "s OPTIMUM FOUND", "v"]),
        ("h 0", [], 20, ["s UNSATISFIABLE"]),
        (
            "3 5\n1 1 -5\n1 2 6\n2 2 -3\n2 3 1\n3 3 -1",
            ["--generations", 60, "--algorithm", "ea", "--minimise"],
            0,
            ["value -6", "assignment 101"],
        ),
        ("2\n0 1\n0 0\n0 4\n3 0", [], 0, ["value 3", "assignment 2 1"]),
        ("h 1 0\nh -1 0", [], 0, ["s UNKNOWN"]),
        ("p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4", [], 0, ["value -0.2", "assignment 01"]),
        (
            "p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4",
            ["--maximise"],
            0,
            ["value 3.7", "assignment 11"],
        ),
    ],
)
def test_solve(tmp_path, content, flags, code, lines):
    (tmp_path / "file").write_text(content)
    found = solve(tmp_path / "file", *flags, *["--steps", 300] * ("--generations" not in flags))
    assert (found[0], found[1][: len(lines)]) == (code, lines)
    assert len(found[1]) == len(lines) + (lines[0] == "o 0")


@pytest.mark.system
def test_solve_with_its_defaults(instances):
    code, lines = solve(instances / "8.wcsp.log.wcnf", "--steps", 9999)
    assert (code, lines[:2]) == (10, ["o 2", "s SATISFIABLE"])


@pytest.mark.system
@pytest.mark.parametrize("flags", [[], ["--time-limit", 0]])
def test_solve_answers_sigterm_and_a_time_limit(tmp_path, flags):
    (tmp_path / "file").write_text("p wcnf 1 2\n3 1 0\n5 -1 0")
    process = start("-m", "jaxga", "solve", tmp_path / "file", *(flags or ["--time-limit", 9999]))
    assert process.stdout.readline().startswith("c ")
    assert process.stdout.readline() == "o 3\n"
    if not flags:
        process.send_signal(signal.SIGTERM)
    assert process.stdout.read() == "s SATISFIABLE\nv 0\n"
    code, _, err = finish(process)
    assert code == 10
    assert ("longer --time-limit" in err) == bool(flags)
