"""The formats of problem files, which the readers and the command line both need to name."""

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
