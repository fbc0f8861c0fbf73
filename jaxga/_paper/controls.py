"""What the controls that the paper lacks mean for a user, worded from the results."""

import xarray as xr

from jaxga._paper.claims import gap, interval

CARDINALITY, ORDER = "problem.cardinality", "problem.order"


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


def mutation(sweep: xr.Dataset) -> str:
    """What mutation is for, if it causes drag."""
    final = sweep.mean_fitness.isel(generation=-1)
    rate = final.mean("trial").idxmax().item()
    lost = lost_alleles(sweep).isel(recorded_generation=-1).mean("trial")
    none, best, most = (
        interval(final.sel(mutation_rate=own)) for own in (0, rate, final.mutation_rate.max())
    )
    if best.low > max(none.high, most.high) and lost.sel(mutation_rate=0) > lost.sel(
        mutation_rate=rate
    ):
        advice = "Mutation restores the alleles that drift takes before selection needs them."
    else:
        advice = "These runs show no rate that beats both less and more."
    return (
        f"Without mutation, U's mean fitness on f1 ends at {none.show(1)}, and "
        f"{lost.sel(mutation_rate=0):.0%} of the loci have lost the allele that they need. The "
        f"best rate tried is {rate:g}, with {best.show(1)} and {lost.sel(mutation_rate=rate):.0%}. "
        f"The highest gives {most.show(1)}. {advice}"
    )


def lost_alleles(sweep: xr.Dataset) -> xr.DataArray:
    """The share of the basic staircase's loci at which no genome has a 1."""
    return (sweep.one_frequency == 0).mean("locus")


def fixed_share(sweep: xr.Dataset) -> xr.DataArray:
    """The share of trials that end with most genomes in the one stage."""
    return (sweep.stage_frequency.isel(recorded_generation=-1, staircase=0, stage=0) > 0.5).mean(
        "trial"
    )


def order(sweep: xr.Dataset) -> str:
    """How the population's size limits the order of a genoclique."""
    orders = sweep[ORDER].where(fixed_share(sweep) >= 0.5).max(ORDER)
    found = ", ".join(
        f"{'none' if own.isnull() else int(own)} with {int(own.population_size):,} genomes"
        for own in orders
    )
    return (
        f"The highest order tried that takes over in half of the trials or more, within "
        f"{sweep.sizes['generation'] - 1:,} generations: {found}."
    )


def _first(run: xr.Dataset, control: xr.Dataset) -> xr.Dataset:
    """The trials whose instances the smaller control shares."""
    return run.isel(trial=slice(control.sizes["trial"]))
