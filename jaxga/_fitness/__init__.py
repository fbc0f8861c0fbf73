"""Fitness: exact values as words that sort, and what travels with them."""
