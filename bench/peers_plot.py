"""The picture of our lead over the fastest peer."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure


def save_plot(leads: dict[str, list[float]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    ax = figure.subplots()
    means = [statistics.geometric_mean(seeds) for seeds in leads.values()]
    labels = [f"{name}\n{mean:.1f}×" for name, mean in zip(leads, means, strict=True)]
    ax.bar(labels, [mean - 1 for mean in means], bottom=1, color="#9ecae1", label="Geometric mean")
    dots = [(place, lead) for place, seeds in enumerate(leads.values()) for lead in seeds]
    ax.plot(*zip(*dots, strict=True), ".", color="#08306b", label="One seed")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_yscale("log")
    ax.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    ax.set_ylabel("Fastest peer's time over ours")
    ax.set_title(f"Once compiled: {statistics.geometric_mean(means):.1f} times as fast overall")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)
