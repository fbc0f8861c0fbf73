"""jaxga beside its peers and plain JAX, on one core, and jaxga on two cores against one."""

import os
import statistics
from pathlib import Path

from common import OUT, WORK, child, ratios, spread, table
from contestants import CONTESTANTS
from matplotlib.figure import Figure

REPEATS = 5
CORE_REPEATS = 11  # The gain from a second core is small beside a shared machine's noise.
SECONDS = 1.0
ONE_CORE = slice(1)


class Contestant:
    """A process that stays warm between its turns."""

    def __init__(self, *arguments, cores=ONE_CORE):
        self.process = child(Path(__file__).with_name("contestants.py"), *arguments, cores=cores)
        self.compilation = max(self.run(1) - self.run(1), 0)
        self.generations, self.times = 2, []
        while (took := self.run(self.generations)) < SECONDS / 4:
            self.generations *= 4
        self.generations = max(2, round(self.generations * SECONDS / took))

    def run(self, generations):
        self.start(generations)
        return self.finish()

    def start(self, generations):
        print(generations, file=self.process.stdin, flush=True)

    def finish(self):
        took, self.peak = map(float, self.process.stdout.readline().split())
        return took


def race(contestants):
    """Interleaved turns, which leave milliseconds a generation in each one's `times`."""
    for _ in range(REPEATS):
        for each in contestants:
            each.times.append(1e3 * each.run(each.generations) / each.generations)
    for each in contestants:
        each.process.communicate()


def second_core(work):
    """What a second core gains on 20 trials, and what it gains two unrelated processes.

    The cores of a shared machine differ from moment to moment, so one core's speed is the mean
    of the two, each timed alone.
    """
    singles = [Contestant("jaxga", work, 20, cores=slice(core, core + 1)) for core in (0, 1)]
    both = Contestant("jaxga", work, 20, cores=slice(2))
    generations, gains, limits = 5 * singles[0].generations, [], []
    for _ in range(CORE_REPEATS):
        first, together, second = (each.run(generations) for each in (singles[0], both, singles[1]))
        for each in singles:
            each.start(generations)
        speed = (1 / first + 1 / second) / 2
        limits.append(sum(1 / each.finish() for each in singles) / speed)
        gains.append(1 / together / speed)
    for each in (*singles, both):
        each.process.communicate()
    return [
        [f"{work}, 20 trials, two cores", "one core", spread(gains)],
        [f"{work}, a process on each core", "one core", spread(limits)],
    ]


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
    if (os.cpu_count() or 1) > 1:
        leads += second_core("qc") + second_core("f1")
    table("peers", ["work", "library", "ms a generation", "compiling, s", "peak MB"], rows)
    table("leads", ["work", "against", "times as fast"], leads)
    figure.savefig(OUT / "peers.png", dpi=110)


if __name__ == "__main__":
    main()
