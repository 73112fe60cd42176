"""2D spin glasses over a range of temperatures: IL, CL and LBP against the exact result."""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxloop as jl


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=8)
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--output", default="demo.png")
    arguments = parser.parse_args(argv)

    ensemble = jl.Ensemble(jl.graphs.square(arguments.size), jl.ensembles.Uniform(-1, 1))
    betas = 1 / np.linspace(0.6, 3.0, 13)
    results = {}
    figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.4), layout="constrained")
    for method in ("exact", "il", "cl", "lbp"):
        with warnings.catch_warnings(action="ignore", category=jl.JaxloopWarning):
            results[method] = jl.disorder_average(ensemble, betas, arguments.samples, method)
        results[method].plot(["energy", "entropy"], axes=axes, label=method)

    exact = results.pop("exact")
    print(f"{arguments.samples} samples of {ensemble.graph}, J uniform in (-1, 1)")
    print("Energy per spin, and each approximation's error with its share of flagged samples\n")
    print(f"{'T':>4}{'exact':>18}" + "".join(f"{method:>18}" for method in results))
    for k, beta in enumerate(betas):
        row = f"{1 / beta:4.1f}{exact.mean['energy'][k]:9.4f} +- {exact.error['energy'][k]:.3f}"
        for result in results.values():
            flagged = max(result.unconverged[k], result.unphysical[k], result.unstable[k])
            row += f"{result.mean['energy'][k] - exact.mean['energy'][k]:+11.4f} ({flagged:4.0%})"
        print(row)
    for k, result in enumerate(results.values(), 1):
        gap = np.abs(result.mean["free_energy"] - exact.mean["free_energy"])
        axes[2].semilogy(1 / betas, gap, ".-", color=f"C{k}")
    axes[2].set(xlabel="temperature", ylabel="error of the mean free energy")
    figure.suptitle("Per spin; crosses mark temperatures with flagged samples")
    plt.savefig(arguments.output, dpi=110)
    print(f"\nSaved {arguments.output}")


if __name__ == "__main__":
    main()
