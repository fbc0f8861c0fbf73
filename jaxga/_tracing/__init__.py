"""From Python code to compiled programs: nodes, tracing, and the caches."""
