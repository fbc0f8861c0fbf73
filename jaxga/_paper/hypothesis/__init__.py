"""Our own test of the hypothesis on MAX 3-SAT. It uses jaxga's public names alone.

`models` has the algorithms and the formulas, and `study` makes the runs. `evidence` turns those
into numbers, with the statistics in `measures`. `rules` judges them, and `figure` draws them.
"""
