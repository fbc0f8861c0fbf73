"""Driving any algorithm on any problem: trials, sweeps, devices, checkpoints and results."""
