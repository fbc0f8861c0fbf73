"""Experiment files, and their places in an output folder."""
