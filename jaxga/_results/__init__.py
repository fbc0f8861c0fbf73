"""What a run leaves: its Dataset, its files and its checkpoints. It is all made from plain arrays.

Start with `trials.py`, which holds those arrays.
"""
