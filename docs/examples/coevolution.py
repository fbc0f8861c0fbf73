import jaxga
from jaxga import problems

parasites = jaxga.SGA(30)


def escapes(genome, context):
    """A host does well if it differs from the parasites."""
    return (genome != context.genomes).mean()


def update(context, genomes, fitness, key):
    """A parasite does well if it matches the hosts."""
    matches = (context.genomes[:, None] == genomes[None]).mean((1, 2))
    return parasites.tell(key, context, matches)[0]


problem = problems.from_function(escapes, 10, context=parasites.init(0, 10), update=update)
first_locus = {
    "hosts": lambda genomes: genomes[:, 0].mean(),
    "parasites": lambda context: context.genomes[:, 0].mean(),
}
results = jaxga.run(jaxga.SGA(30), problem, trials=20, generations=200, measure=first_locus)
hosts, chasers = results.hosts - 0.5, results.parasites - 0.5
assert (hosts.shift(recorded_generation=3) * chasers).mean() > 0  # They follow, a little behind.
