"""Error against time as the width grows, for docs/theory.md."""

from typing import Any

import jaxloop as jl
from experiments.benchmarks.widths import CONTESTS, Contest, curves, speedups
from experiments.common import COLOURS, markdown, panels, save_figure

LABELS = {
    "il": "il, by width",
    "clusters": "clusters, by width",
    "quimb": "quimb, by spins in a loop",
    "gbp": "gbp",
    "mc": "mc, by sweeps",
}
OTHERS = {"gbp": ("",), "mc": (1000, 16_000)}
QUICK = {"open 3x3": Contest(jl.graphs.square(3), 1.0, {"il": (1,)})}


def draw(quick: bool) -> Any:
    contests = QUICK if quick else CONTESTS
    figure, axes = panels(1, len(contests))
    for ax, (title, contest) in zip(axes, contests.items(), strict=True):
        points = curves(contest if quick else contest._replace(widths=contest.widths | OTHERS))
        for name, curve in points.items():
            _, times, errors = zip(*curve, strict=True)
            ax.loglog(times, errors, "o-", color=COLOURS[name], label=LABELS[name], markersize=4)
            for setting, *place in curve:
                ax.annotate(setting, place, (4, 3), textcoords="offset points", fontsize=8)
        ax.set(xlabel="seconds per instance", ylabel="RMS error of ln Z", title=title)
        print(markdown(["job", "measured"], speedups(title, points)))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


if __name__ == "__main__":
    save_figure(draw, "widths")
