"""The mean ground-state energy of 2D +-J tori, as their size grows."""

import time
from typing import Any

import numpy as np

import jaxloop as jl
from experiments.common import panels, save_figure

SAMPLES = {4: 20_000, 5: 10_000, 6: 10_000, 8: 4000, 10: 800, 12: 500, 16: 300, 24: 120, 32: 60}
PUBLISHED = -1.4015  # +- 0.0008 at infinite size: De Simone and others, 1996


def draw(quick: bool) -> Any:
    samples, rows = {3: 20, 4: 20, 5: 20} if quick else SAMPLES, []
    for side, count in samples.items():
        start, ensemble = time.perf_counter(), jl.Ensemble(jl.graphs.square(side, periodic=True))
        result = jl.disorder_average(ensemble, np.inf, count)
        rows.append((side, result.mean["energy"], result.error["energy"], result.mean["proven"]))
        print(
            "L = {}: {:.4f} +- {:.4f}, {:.0%} proven,".format(*rows[-1]),
            f"{result.unconverged:.0%} unconverged, {time.perf_counter() - start:.0f} s",
            flush=True,
        )
    sides, energies, errors, proven = np.array(rows).T
    x, fitted = 1 / sides**2, sides >= (0 if quick else 6)
    line, covariance = np.polyfit(
        x[fitted], energies[fitted], 1, w=1 / errors[fitted], cov="unscaled"
    )
    limit = f"{line[1]:.4f} ± {np.sqrt(covariance[1, 1]):.4f}"
    print(f"L -> infinity: {limit}")

    figure, (ax,) = panels(1, 1)
    ends = np.array([0, x.max()])
    ax.plot(ends, np.polyval(line, ends), color="gray", label=f"line for L ≥ 6: {limit} at 0")
    for label, chosen in (("elimination", proven == 1), ("search", proven < 1)):
        ax.errorbar(x[chosen], energies[chosen], errors[chosen], fmt=".", label=label)
    ax.axhline(
        PUBLISHED, color="black", linestyle=":", label=f"published limit: {PUBLISHED} ± 0.0008"
    )
    ax.set(xlabel="1 / L²", ylabel="ground-state energy per spin", xlim=(0, None))
    shown = [side for side in samples if side not in (12, 16, 24)]
    top = ax.secondary_xaxis("top", xlabel="L")
    top.set_xticks([1 / side**2 for side in shown], list(map(str, shown)))
    ax.legend(fontsize="small")
    return figure


if __name__ == "__main__":
    save_figure(draw, "ground")
