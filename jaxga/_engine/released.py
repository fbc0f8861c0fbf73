"""What the engine does only because of an earlier release.

Release 1.0 had one algorithm that reports, so its results for every algorithm count clamped loci.
"""

ZERO_UNLESS_REPORTED = ("clamped_loci",)
"""All results have these by generation."""

FALSE_UNLESS_REPORTED = ("clamped",)
"""Any run on bits may record these, by locus."""

ADDED_FIELDS: dict[str, dict[str, object]] = {
    "CMAES": {"diagonal": False, "doublings": 0},
    "Elitist": {"parents": None},
    "NSGA3": {"directions": None},
}
"""Settings leave these out while they have their default, as those of 1.1 did."""
