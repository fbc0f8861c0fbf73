"""What the controls that the paper lacks mean for a user, worded from the results."""

import xarray as xr

from jaxga._paper.claims import gap

CARDINALITY = "problem.cardinality"


def mutation_rates(qc: xr.Dataset, rates: xr.Dataset) -> str:
    """Clamping against simply mutating less."""
    rate = rates.best_fitness.isel(generation=-1).mean("trial").idxmax().item()
    lead = gap(rates.sel(mutation_rate=rate), _first(qc, rates), "best_fitness")
    if lead.low > 0:
        advice = "Tune the mutation rate before you try clamping: that alone does more."
    elif lead.high < 0:
        advice = "Clamping does more than any of these rates."
    else:
        advice = "These runs cannot tell a lower rate from clamping."
    return (
        f"The best rate tried is {rate:g}. Without clamping it ends {lead.show(0)} clauses "
        f"ahead of Qc. {advice}"
    )


def local_search(qc: xr.Dataset, search: xr.Dataset) -> str:
    """The GA against the simplest alternative."""
    lead = gap(search, _first(qc, search), "best_genome_fitness")
    if lead.low > 0:
        advice = "On a problem like this, try local search before a GA."
    else:
        advice = "Local search has no sure lead here."
    return (
        f"With as many evaluations, single-flip local search ends {lead.show(0)} clauses "
        f"ahead of Qc. {advice}"
    )


def crossover(sweep: xr.Dataset) -> str:
    """Where crossover starts to pay."""
    leads = {}
    for cardinality in sweep[CARDINALITY].values.tolist():
        cell = sweep.sel({CARDINALITY: cardinality})
        leads[cardinality] = gap(cell.isel(crossover=0), cell.isel(crossover=1), "mean_fitness")
    u = [cardinality for cardinality, lead in leads.items() if lead.low > 0]
    m = [cardinality for cardinality, lead in leads.items() if lead.high < 0]
    if u and min(u) > max(m, default=0):
        advice = "Keep crossover on if several parts of your genome can improve at once."
    else:
        advice = "These runs give no simple rule for when to use crossover."
    u_wins, m_wins = (", ".join(map(str, wins)) or "none" for wins in (u, m))
    return (
        f"Cardinalities at which U is surely ahead after {sweep.sizes['generation']:,} "
        f"generations: {u_wins}. Those at which M is: {m_wins}. {advice}"
    )


def _first(run: xr.Dataset, control: xr.Dataset) -> xr.Dataset:
    """The trials whose instances the smaller control shares."""
    return run.isel(trial=slice(control.sizes["trial"]))
