"""The loop expansion closes in on the exact answer as it widens; and a small disorder average."""

import argparse
import functools
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np

import jaxloop as jl

TEMPERATURES = np.linspace(0.6, 3.0, 7)
WIDTHS = (1, 3, 6)


def error_at_width(models: jl.Ising, width: int) -> np.ndarray:
    """The mean error of ln Z per spin at each temperature."""
    value = jl.log_z(models, 1 / TEMPERATURES, jl.IndependentLoops(width=width))
    exact = jl.log_z(models, 1 / TEMPERATURES, "exact")
    return np.abs(np.asarray(value) - np.asarray(exact)).mean(axis=0) / models.graph.n_spins


def show_widths(errors: dict[int, np.ndarray], ax: plt.Axes) -> None:
    print("\nIndependent loops on glasses in random fields: the error of ln Z per spin")
    print(f"{'T':>4}" + "".join(f"{f'width {width}':>10}" for width in errors))
    for temperature, *row in zip(TEMPERATURES, *errors.values(), strict=True):
        print(f"{temperature:4.1f}" + "".join(f"{error:10.1e}" for error in row))
    for width, error in errors.items():
        ax.semilogy(TEMPERATURES, error, "o-", label=f"width {width}" + " (tree)" * (width == 1))
    ax.set(xlabel="temperature", ylabel="error of ln Z per spin")
    ax.set_title("The loop expansion closes in as it widens")
    ax.legend()


def show_average(result: jl.Averages, ax: plt.Axes) -> None:
    print(f"\nThe mean over {result.n_samples} glasses with J = +-1, per spin")
    print(f"{'T':>4}{'energy':>20}{'entropy':>20}")
    for k, temperature in enumerate(TEMPERATURES):
        cells = [(result.mean[name][k], result.error[name][k]) for name in ("energy", "entropy")]
        print(f"{temperature:4.1f}" + "".join(f"{x:10.4f} +- {error:.4f}" for x, error in cells))
    result.plot(["entropy"], axes=[ax])
    ax.set(
        ylabel="entropy per spin", title=f"A disorder average over {result.n_samples} ±J glasses"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10)
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--output", default="demo.png")
    arguments = parser.parse_args(argv)
    jl.use_compilation_cache()

    graph, rng = jl.graphs.square(arguments.size), np.random.default_rng(0)
    J, h = (rng.uniform(-1, 1, (4, count)) for count in (graph.n_edges, graph.n_spins))
    models, ensemble = jl.Ising(graph, J, h), jl.Ensemble(graph, jl.ensembles.PlusMinus())
    print(f"Solving {arguments.size}x{arguments.size} spin glasses. A first run mostly compiles.")
    with ThreadPoolExecutor() as pool:  # so that the programs compile side by side
        errors = pool.map(functools.partial(error_at_width, models), WIDTHS)
        average = jl.disorder_average(ensemble, 1 / TEMPERATURES, arguments.samples, progress=False)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    show_widths(dict(zip(WIDTHS, errors, strict=True)), left)
    show_average(average, right)
    figure.savefig(arguments.output, dpi=100)
    print(f"\nSaved {arguments.output}")


if __name__ == "__main__":
    main()
