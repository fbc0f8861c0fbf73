"""jaxga beside its peers and plain JAX, on one core, and jaxga on two cores against one."""

import statistics
from pathlib import Path

from common import OUT, WORK, child, ratios, spread, table
from contestants import CONTESTANTS
from matplotlib.figure import Figure

REPEATS = 5
SECONDS = 1.0


class Contestant:
    """A process that stays warm between its turns."""

    def __init__(self, *arguments, cores=1):
        self.process = child(Path(__file__).with_name("contestants.py"), *arguments, cores=cores)
        self.compilation = max(self.run(1) - self.run(1), 0)
        self.generations, self.times = 2, []
        while (took := self.run(self.generations)) < SECONDS / 4:
            self.generations *= 4
        self.generations = max(2, round(self.generations * SECONDS / took))

    def run(self, generations):
        print(generations, file=self.process.stdin, flush=True)
        took, self.peak = map(float, self.process.stdout.readline().split())
        return took


def race(contestants, scale=1):
    """Interleaved turns, which leave milliseconds a generation in each one's `times`."""
    for _ in range(REPEATS):
        for each in contestants:
            each.times.append(1e3 * each.run(scale * each.generations) / (scale * each.generations))
    for each in contestants:
        each.process.communicate()


def main():
    figure = Figure(figsize=(10, 5), layout="constrained")
    rows, leads = [], []
    for work, ax in zip(WORK, figure.subplots(2, 2, sharex=True).flat, strict=True):
        field = {name: Contestant(name, work) for name in CONTESTANTS}
        race(field.values())
        medians = {name: statistics.median(each.times) for name, each in field.items()}
        for name, each in field.items():
            rows.append(
                [work, name, spread(each.times), f"{each.compilation:.1f}", f"{each.peak:.0f}"]
            )
        base = min(set(field) - {"jaxga"}, key=medians.get)
        leads.append([work, base, spread(ratios(field[base].times, field["jaxga"].times))])
        ax.bar_label(
            ax.barh(list(medians), medians.values(), color="#0072B2"), fmt="%.3g", padding=3
        )
        ax.set(title=work, xscale="log", xlabel="ms a generation", xmargin=0.15)
        ax.invert_yaxis()
    for work in ("qc", "f1"):
        one, two = (Contestant("jaxga", work, 20, cores=cores) for cores in (1, 2))
        two.generations = one.generations
        race([one, two], scale=6)
        leads.append(
            [f"{work}, 20 trials, two cores", "one core", spread(ratios(one.times, two.times))]
        )
    table("peers", ["work", "library", "ms a generation", "compiling, s", "peak MB"], rows)
    table("leads", ["work", "against", "times as fast"], leads)
    figure.savefig(OUT / "peers.png", dpi=110)


if __name__ == "__main__":
    main()
