"""Figure 2: lengths and distances of the loops around a random spanning tree."""

from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import panels, save_figure


def draw(quick: bool) -> Any:
    lattices = (
        [("square", 6)]
        if quick
        else [("square", 32), ("square", 128), ("cubic", 12), ("cubic", 24)]
    )
    figure, (left, right) = panels(1, 2)
    for name, side in lattices:
        graph = getattr(jl.graphs, name)(side, periodic=True)
        label = f"{2 if name == 'square' else 3}D, L = {side}"
        lengths = np.concatenate([jl.loops.lengths(graph, "random", seed=k) for k in range(16)])
        # Lengths are odd on these lattices, so each bin holds whole pairs of values.
        bins = 2 * np.unique(np.geomspace(1, lengths.max() / 2 + 1, 22).round())
        density = 2 * np.histogram(lengths, bins, density=True)[0]
        left.loglog(np.sqrt((bins[:-1] + 1) * (bins[1:] - 1)), density, ".-", label=label)
        distances = jl.loops.distance_distribution(graph, "random")
        right.plot(distances, label=label)
        mean = distances @ np.arange(len(distances))
        print(
            f"{label}: median length {np.median(lengths):g}, mean {lengths.mean():.1f}; "
            f"mean distance {mean:.1f}"
        )
    left.set(xlabel="length l", ylabel="P(l)", title="(a)")
    right.set(xlabel="distance d", ylabel="P(d)", title="(b)")
    right.legend()
    return figure


if __name__ == "__main__":
    save_figure(draw, "fig2")
