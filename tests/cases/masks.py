"""The distribution of a mask of five bits."""

from helpers import all_genomes

MASKS = all_genomes(5)


def by_rate(rate):
    return rate ** MASKS.sum(1) * (1 - rate) ** (~MASKS).sum(1)
