import shutil
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from tests.support import DATA, close, output_of, python, slow

BONDS = jl.Ensemble(jl.graphs.chain(3), Gaussian(1.0, 2.0))
GLASS = jl.Ensemble(jl.graphs.square(3), Gaussian(), 0.2)


def noisy(models, key):
    return {"J": models.J, "noise": jax.random.normal(key, models.batch_shape)}


def in_numpy(models, key):
    return {"largest": np.asarray(models.J).max(axis=1)}


def test_it_equals_disorder_average_around_solve():
    def energy(models, key):
        return {"energy": jl.solve(models, [0.5, 1.0], "exact").energy / 9}

    own = jl.average_of(energy, GLASS, 20, seed=3, keep_samples=True)
    usual = jl.disorder_average(GLASS, [0.5, 1.0], 20, "exact", seed=3, keep_samples=True)
    close(own.samples["energy"], usual.samples["energy"])
    close(own.error["energy"], usual.error["energy"])


def test_each_sample_has_noise_of_its_own():
    one, other = (
        jl.average_of(noisy, BONDS, 50, seed=k, chunk_size=8, keep_samples=True) for k in (0, 1)
    )
    assert len({*one.samples["noise"], *other.samples["noise"]}) == 100
    close(one.samples["J"], BONDS.draw(50).J)


def test_a_function_that_ignores_its_key_is_warned_of():
    with pytest.warns(jl.JaxloopWarning, match="errors are too small"):
        jl.average_of(
            lambda m, _: noisy(m, jax.random.key(0)),
            jl.Ensemble(BONDS.graph, 1.0),
            50,
            chunk_size=8,
        )


def test_two_errors_cover_the_exact_mean():
    results = [jl.average_of(noisy, BONDS, 50, seed=seed) for seed in range(300)]
    gaps = [
        np.append((x.mean["J"] - 1) / x.error["J"], x.mean["noise"] / x.error["noise"])
        for x in results
    ]
    assert 0.925 < np.mean(np.abs(gaps) < 2) < 0.975


def test_it_takes_random_graphs():
    result = jl.average_of(
        lambda m, _: {"edges": (m.J != 0).sum(axis=1)}, jl.Ensemble(ErdosRenyi(20, 3)), 200
    )
    assert abs(result.mean["edges"] - 30) < 4 * result.error["edges"]


def test_tables_and_files(tmp_path):
    result = jl.average_of(lambda m, key: noisy(m, key) | {"=x": m.h[:, 0]}, BONDS, 50)
    result.save(tmp_path / "a.npz")
    assert repr(jl.Averages.load(tmp_path / "a.npz")) == repr(result)
    assert "J[1]" in repr(result)
    result.to_csv(tmp_path / "a.csv")
    assert (
        (tmp_path / "a.csv")
        .read_text()
        .startswith("J[0],J[0]_error,J[1],J[1]_error,noise,noise_error,'=x")
    )
    with pytest.raises(jl.InputError, match="no temperatures"):
        result.plot()
    pytest.importorskip("pandas")
    pytest.importorskip("xarray")
    close(result.to_pandas()["noise"], [result.mean["noise"]])
    close(result.to_xarray()["J_error"], result.error["J"])


def test_samples_that_are_flagged_or_not_finite_are_counted():
    def function(models, key):
        return {"x": np.where(models.J > 3, np.inf, 0), "unconverged": models.J[:, 0] < 0}

    with pytest.warns(
        jl.JaxloopWarning, match=r"of 50 samples, \d+ are unconverged and \d+ are unph"
    ):
        result = jl.average_of(function, BONDS, 50, chunk_size=8)
    J = BONDS.draw(50).J
    close(
        [result.unconverged, result.unphysical],
        [np.mean(J[:, 0] < 0), np.mean((J > 3).any(1))],
        1e-6,
    )
    assert np.isinf(result.mean["x"]).all()
    assert list(result.mean) == ["x"]


@pytest.mark.parametrize(
    ("values", "message"), [(np.ma.log, "unphysical"), (lambda J: 1e-170 * J, "underflows")]
)
def test_masked_and_tiny_values_are_warned_of(values, message):
    with pytest.warns(jl.JaxloopWarning, match=message):
        jl.average_of(lambda m, _: {"x": values(np.asarray(m.J, float))}, BONDS, 50, chunk_size=8)


SHORT = jl.LoopyBP(max_iter=115)


def short_run(models, key=None):
    return {"log_z": jl.log_z(models, 1.0, SHORT)}


@pytest.mark.parametrize(
    "function",
    [
        short_run,
        jax.jit(short_run),
        lambda models, _: short_run(models) | {"unconverged": np.zeros(12)},
        lambda models, _: {"x": short_run(models[::-1])["log_z"][::-1]},
        pytest.param(lambda models, _: jax.vmap(short_run)(models), marks=slow),
        pytest.param(lambda models, _: jax.jit(jax.vmap(short_run))(models), marks=slow),
        pytest.param(lambda m, _: {"x": [short_run(m[k])["log_z"] for k in range(12)]}, marks=slow),
    ],
)
def test_what_a_solver_flags_is_counted_for_its_sample(function):
    with pytest.warns(jl.JaxloopWarning):
        expected = ~jl.solve(GLASS.draw(12), 1.0, SHORT).converged
        function(GLASS.draw(12), jax.random.key(0))  # which a jit compiles outside the average
    assert 0 < expected.sum() < 12
    with pytest.warns(jl.JaxloopWarning, match=f"{expected.sum()} are unconverged") as caught:
        result = jl.average_of(function, GLASS, 12, keep_samples=True)
    assert len(caught) == 1
    assert np.array_equal(result.samples["unconverged"], expected)


@slow
def test_an_unsettled_ground_state_is_counted():
    def energy(models, key):
        return {"energy": jl.ground_state(models, "max_product", max_sweeps=1).energy}

    with pytest.warns(jl.JaxloopWarning, match="unconverged"):
        assert jl.average_of(energy, GLASS, 4).unconverged > 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3, "needs a function"),
        (lambda m, _: m.J, "a dict"),
        (lambda m, _: {}, "a dict"),
        (lambda m, _: {"x": m.J.mean()}, "first axis of length 4"),
        (lambda m, _: {"x": m.J.T}, "first axis of length 4"),
        (lambda m, _: {"x": 1j * m.J}, "real numbers"),
        (lambda m, _: {"x": ["a"] * 4}, "real numbers"),
        (lambda m, _: {"x_error": m.J}, "cannot name"),
        (lambda m, _: {"x": m.J[:, : 1 + int(m.J[0, 0] > 1)]}, "same names and shapes"),
    ],
)
def test_bad_functions_are_refused(function, message):
    with pytest.raises(jl.InputError, match=message):
        jl.average_of(function, BONDS, 80, chunk_size=4)


def test_it_can_be_differentiated():
    def frustration(p):
        plaquettes = jl.Ensemble(jl.graphs.square(2), PlusMinus(p))
        return jl.average_of(lambda m, _: {"x": m.J.prod(axis=1) < 0}, plaquettes, 20_000).mean["x"]

    assert abs(jax.jit(jax.grad(frustration))(0.1) - 4 * 0.8**3) < 0.15


def test_it_can_be_differentiated_by_a_number_of_the_function(tmp_path):
    def mean(factor, **options):
        return jl.average_of(lambda m, _: {"x": factor * m.J}, BONDS, 20, **options).mean["x"].sum()

    close(jax.grad(mean)(2.0, chunk_size=8), mean(1.0))
    with pytest.raises(jl.InputError, match="inside jit or grad"):
        jax.grad(mean)(2.0, checkpoint=tmp_path / "a.npz")


@pytest.mark.parametrize("function", [noisy, in_numpy])
def test_an_extended_run_equals_an_unbroken_one(function, tmp_path):
    options = {"chunk_size": 8, "keep_samples": True}
    for count in (5, 21, 50):
        result = jl.average_of(function, BONDS, count, checkpoint=tmp_path / "a.npz", **options)
    for name, values in jl.average_of(function, BONDS, 50, **options).samples.items():
        close(result.samples[name], values)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (noisy, in_numpy, "observables"),
        (in_numpy, lambda m, _: {"largest": np.asarray(m.J).min(axis=1)}, "other values"),
        (in_numpy, lambda m, _: {"largest": np.asarray(m.J).max(axis=1) + 1e-7}, "other values"),
        (in_numpy, lambda m, key: in_numpy(m, key) | {"unstable": m.J > 0}, "of 'unstable'"),
        (in_numpy, lambda m, _: {"largest": m.J}, "shapes"),
        (lambda m, _: {"rare": m.J > 9}, lambda m, _: {"rare": m.J > 10}, "other code"),
    ],
)
def test_another_function_is_refused(first, second, cause, tmp_path):
    jl.average_of(first, BONDS, 8, checkpoint=tmp_path / "a.npz")
    before = (tmp_path / "a.npz").read_bytes()
    for count in (8, 16):
        with pytest.raises(jl.InputError, match=cause):
            jl.average_of(second, BONDS, count, checkpoint=tmp_path / "a.npz")
    assert (tmp_path / "a.npz").read_bytes() == before


def test_a_function_with_noise_of_its_own_is_known_by_its_means(tmp_path):
    rng, options = np.random.default_rng(0), {"checkpoint": tmp_path / "a.npz", "chunk_size": 32}
    for count in (32, 64):
        jl.average_of(lambda m, _: {"x": rng.normal(size=32)}, BONDS, count, **options)
    with pytest.raises(jl.InputError, match="other values"):
        jl.average_of(lambda m, _: {"x": rng.normal(5, size=32)}, BONDS, 96, **options)


def test_a_version_5_checkpoint_opens_and_extends(tmp_path):
    path = shutil.copy(DATA / "average_v5.npz", tmp_path)
    close(jl.Averages.load(path).mean["largest"], BONDS.draw(20).J.max(axis=1).mean())
    result = jl.average_of(in_numpy, BONDS, 40, checkpoint=path)
    close(
        result.derive(lambda mean: mean["largest"])[1],
        BONDS.draw(40).J.max(1).std(ddof=1) / 40**0.5,
    )


KILLED = """
import os, signal, sys
import jax, jaxloop as jl
from jaxloop.disorder.checkpoints import CheckpointWriter

jax.config.update("jax_enable_x64", True)
path, keep, steps = sys.argv[1], CheckpointWriter.keep, []

def keep_then_die(writer, sums):
    keep(writer, sums)
    steps.append(sums)
    if len(steps) == int(sys.argv[2]):
        os.kill(os.getpid(), int(sys.argv[3]))

CheckpointWriter.keep = keep_then_die
glass = jl.Ensemble(jl.graphs.square(3, periodic=True), jl.ensembles.Gaussian())
on_tree = jl.Ensemble(jl.ensembles.ErdosRenyi(10, 3), h=0.3)
noisy = lambda m, key: dict(x=m.J[:, 0] + jax.random.normal(key, m.batch_shape))
at_seed = lambda k: jl.average_of(noisy, glass, 16, seed=k, chunk_size=8)
dot = dict(x=lambda model, s, t: (s @ t) ** 2)
options = dict(checkpoint=path, checkpoint_every=0)
result = {}
print([(name, x.tolist(), result.error[name].tolist()) for name, x in result.mean.items()])
"""


@slow
@pytest.mark.parametrize(
    ("call", "signal_number"),
    [
        ("jl.average_of(noisy, glass, 50, chunk_size=8, **options)", signal.SIGTERM),
        ("jl.average_of(noisy, glass, 50, chunk_size=8, **options)", signal.SIGKILL),
        (
            "jl.disorder_average(glass, [0.5, 1], 20, spin_observables=dot, **options)",
            signal.SIGKILL,
        ),
        ("jl.population_dynamics(on_tree, [0.3, 0.5], size=500, **options)", signal.SIGKILL),
        (
            "jl.scan(at_seed, k=[1, 2, 3], checkpoint=path)",
            signal.SIGTERM,
        ),
    ],
)
def test_each_kind_of_average_resumes_after_a_kill(call, signal_number, tmp_path):
    def start(name, n_steps):
        return python("-c", KILLED.format(call), tmp_path / name, n_steps, int(signal_number))

    killed = start("killed.npz", 3)
    killed.communicate()
    assert killed.returncode == -signal_number
    assert (tmp_path / "killed.npz").exists()
    assert output_of(start("killed.npz", 0)) == output_of(start("unbroken.npz", 0))


ON_DEVICES = """
import warnings
import jax, jaxloop as jl

warnings.simplefilter("ignore")
glass = jl.Ensemble(jl.graphs.square(3), jl.ensembles.Gaussian(), 0.2)

@jax.jit
def function(models, key):
    return dict(x=jl.log_z(models, 1.0, jl.LoopyBP(max_iter=60)) + jax.random.normal(key, (4,)))

for devices in (jax.devices()[:1], None):
    result = jl.average_of(function, glass, 30, chunk_size=4, devices=devices, keep_samples=True)
    print(result.samples["x"].round(4).tolist(), result.samples["unconverged"].tolist())
"""


@slow
def test_devices_change_neither_values_nor_flags():
    flag = "--xla_force_host_platform_device_count=3"
    one, several = output_of(python("-c", ON_DEVICES, XLA_FLAGS=flag)).splitlines()
    assert one == several
    assert "1.0, 0.0" in one


def with_signs(p):
    return jl.Ensemble(
        BONDS.graph, lambda key, shape: jnp.where(jax.random.bernoulli(key, p, shape), 1.0, -1)
    )


def with_sites(p):
    return lambda key: jl.Ising(BONDS.graph, 1.0, 1.0 * (jax.random.uniform(key, (3,)) < p))


def mean_coupling(ensemble, factor=1.0):
    return jl.average_of(lambda m, _: {"J": factor * m.J[:, 0]}, ensemble, 8).mean["J"]


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f)), jax.jacfwd])
@pytest.mark.parametrize("make", [with_signs, with_sites])
def test_a_derivative_through_a_users_discrete_choice_is_warned_of(make, transform):
    with pytest.warns(jl.JaxloopWarning, match="discrete random choices"):
        transform(lambda p: mean_coupling(make(p)))(0.8)


def test_other_derivatives_of_a_users_ensemble_are_not_warned_of():
    def scaled(std):
        return jl.Ensemble(BONDS.graph, lambda key, shape: std * jax.random.rademacher(key, shape))

    close(jax.grad(lambda std: mean_coupling(scaled(std)))(2.0), mean_coupling(scaled(1.0)))
    by_factor = jax.jit(jax.grad(lambda factor, p: mean_coupling(with_signs(p), factor)))
    close(by_factor(2.0, 0.8), mean_coupling(with_signs(0.8)))
