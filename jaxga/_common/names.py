"""Names that layers far apart must agree on, and that cost no import."""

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

TRIAL_STOPS = ("running", "target", "stagnation", "max_evaluations", "converged")
"""Why one trial has stopped by its own rule. A trial's progress holds the index."""

RUN_STOPS = ("time_limit", "callback", "interrupted")
"""Why a whole run was cut short. A resume goes on from these."""
