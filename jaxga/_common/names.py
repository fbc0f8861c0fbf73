"""Names that layers far apart must agree on, and that cost no import."""

import re

FORMATS = {
    "cnf": "DIMACS CNF",
    "wcnf": "weighted CNF, where each clause starts with its weight",
    "gset": "a graph with a header",
    "qubo": "qbsolv",
    "edges": "an edge list with no header",
    "biqmac": "Biq Mac QUBO, where a pair counts twice",
    "mqlib": "MQLib QUBO, where a pair counts twice",
    "orlib": "OR-Library QUBO, where a pair counts twice",
    "tsplib": "TSPLIB",
    "qaplib": "QAPLIB",
}
"""The formats of problem files."""

TRIAL_STOPS = ("running", "target", "stagnation", "max_evaluations", "converged", "stop")
"""Why one trial has stopped by its own rule. A trial's carry holds the index."""

RUN_STOPS = ("time_limit", "callback", "interrupted")
"""Why a whole run was cut short. A resume goes on from these."""

NEVER = 2**31 - 1
"""A number of generations that no run reaches."""

NOT_RUN = "not run"
"""The stop reason of a trial that a merged study has only in other cells."""

SETTING = "setting"
"""The dimension of a sweep that is a list."""


LABEL = re.compile(r"[a-z]|label(\.\w+)?")
"""In such a list, these names are the user's labels unless they are settings."""


def without_addresses(text: str) -> str:
    """An object's `repr` without the addresses in it, which differ between processes."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def printable(text: str) -> str:
    """Text that UTF-8 can encode. A file's name from `os.listdir` may hold lone surrogates."""
    return text.encode("utf-8", "backslashreplace").decode()
