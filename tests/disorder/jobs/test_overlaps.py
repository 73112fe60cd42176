"""Overlaps and magnetic order: sampled, and from the Hessian."""

import shutil
import warnings

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.disorder.jobs.overlap_chunks import OverlapChunk
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from jaxloop.graphs.torus import find_torus
from jaxloop.sampling.overlaps import OverlapBins
from tests.support import DATA, close, enumerate_model, slow, slow_in_ci, tolerate_flags

TORUS = jl.graphs.square(3, periodic=True)
PACKED = jl.Ensemble(TORUS, PlusMinus(0.7))
REAL = jl.Ensemble(TORUS, Gaussian(0.3, 0.8), Gaussian(0.1, 0.3), dilution=0.2)
BETAS = [0.9, 0.0, 0.4]
FIXED = jl.MonteCarlo(sweeps=400)
PAIRS = ["q2", "q2_k", "m2", "m2_k", "link_overlap"]


def average(ensemble, n_samples, method=FIXED, beta=BETAS, **options):
    options = {"overlaps": True, "keep_samples": True} | options
    return jl.disorder_average(ensemble, beta, n_samples, method, **options)


def enumerated(model, beta, shape=None):
    """The product of two replicas has the autocorrelation of their distribution as its own."""
    n = model.graph.n_spins
    truth = enumerate_model(model, beta)
    p, states = truth.probabilities, truth.states
    of_products = np.fft.ifftn(np.abs(np.fft.fftn(p.reshape((2,) * n))) ** 2).real.ravel()[::-1]
    total, is_link = states.mean(axis=1), np.asarray(model.J) != 0
    values = {
        "energy": truth.energy / n,
        "free_energy": -truth.log_z / n / beta if beta else -np.inf,
        "overlap": np.mean(truth.magnetization**2),
        "q2": of_products @ total**2,
        "q4": of_products @ total**4,
        "overlap_distribution": np.bincount((states > 0).sum(axis=1), of_products),
        "link_overlap": np.sum(truth.correlation[is_link] ** 2) / max(1, is_link.sum()),
        "abs_magnetization": p @ np.abs(total),
        "m2": p @ total**2,
        "m4": p @ total**4,
    }
    if shape:
        waves = [np.fft.fft(states.reshape(-1, *shape), axis=1 + k) for k in range(len(shape))]
        power = np.mean(
            [
                np.abs(wave.take(1, axis=1 + k).reshape(len(p), -1).sum(axis=1) / n) ** 2
                for k, wave in enumerate(waves)
                if shape[k] == max(shape)
            ],
            axis=0,
        )
        values |= {"q2_k": of_products @ power, "m2_k": p @ power}
    return values


def enumerated_samples(ensemble, count, shape=None, betas=BETAS):
    models = ensemble.draw(count)
    rows = [[enumerated(models[k], beta, shape) for beta in betas] for k in range(count)]
    return {name: np.array([[x[name] for x in row] for row in rows]) for name in rows[0][0]}


def assert_unbiased(result, truth, largest_gap):
    for name, exact in truth.items():
        is_finite = np.isfinite(exact)
        gaps = np.where(is_finite, result.samples[name], 0) - np.where(is_finite, exact, 0)
        limit = 4.5 * gaps.std(axis=0) / np.sqrt(len(gaps)) + 1e-6
        assert (np.abs(gaps.mean(axis=0)) <= limit).all(), name
        assert np.sqrt(np.mean(gaps**2)) < largest_gap, name


@pytest.mark.parametrize(
    "ensemble", [PACKED, pytest.param(REAL, marks=slow)], ids=["packed", "real"]
)
def test_sampled_values_agree_with_enumeration(ensemble):
    result = average(ensemble, 32, jl.MonteCarlo(sweeps=2000))
    assert_unbiased(result, enumerated_samples(ensemble, 32, (3, 3)), 0.04)
    close(result.q, np.linspace(-1, 1, 10))
    close(result.mean["spin_glass_susceptibility"], 9 * result.mean["q2"], 1e-6)
    assert result.equilibration.passed.all()
    assert ("identity" in result.equilibration.failed) == (ensemble is REAL)
    assert "in equilibrium after 4000 sweeps" in repr(result)


@slow
@pytest.mark.parametrize(
    ("ensemble", "shape"),
    [
        (jl.Ensemble(jl.graphs.square(4, True)), (4, 4)),
        (jl.Ensemble(jl.graphs.square((3, 4), True), dilution=0.3), (3, 4)),
        (jl.Ensemble(jl.graphs.triangular(3, True), -1.0), (3, 3)),
        (jl.Ensemble(jl.graphs.square((4, 3), True), 1.0, 0.02), (4, 3)),
        (jl.Ensemble(jl.graphs.chain(11, True), Gaussian()), (11,)),
        (jl.ensembles.sherrington_kirkpatrick(12), None),
        (jl.Ensemble(ErdosRenyi(10, 3.0), Gaussian(), 0.2), None),
    ],
    ids=["glass", "diluted", "antiferromagnet", "ferromagnet", "ring", "dense", "random graphs"],
)
def test_other_models_agree_with_enumeration(ensemble, shape, bits):
    betas = [0.3, 1.0, 3.0]
    result = average(ensemble, 32, jl.MonteCarlo(sweeps=8000), betas)
    truth = enumerated_samples(ensemble, 32, shape, betas)
    for name, exact in truth.items():
        close(result.mean[name], exact.mean(axis=0), 0.01)
    assert ("correlation_length" in result.mean) == bool(shape)


def test_pairs_from_the_hessian_equal_enumeration():
    result, truth = average(REAL, 6, "exact"), enumerated_samples(REAL, 6, (3, 3))
    for name in PAIRS:
        close(result.samples[name], truth[name])
    q2, q2_k = (truth[name].mean(axis=0)[::2] for name in ("q2", "q2_k"))
    close(result.mean["correlation_length"][::2], np.sqrt(q2 / q2_k - 1) / np.sqrt(3))
    assert not {"q4", "binder", "overlap_distribution"} & result.mean.keys()
    assert (result.side, result.q, result.equilibration) == (3, None, None)


@slow
def test_the_hessian_with_clamps_stacks_and_derivatives():
    def clamped(key):
        return jl.Ising(TORUS, jax.random.normal(key, (18,))).clamp({0: 1})

    result = average(clamped, 2, "exact", 0.7)
    model = clamped(jax.random.fold_in(jax.random.key(0), 1))
    truth = enumerate_model(model, 0.7)
    pairs = truth.susceptibility + np.outer(truth.magnetization, truth.magnetization)
    close(result.samples["q2"][1], np.mean(pairs**2))
    graphs = jl.Ensemble(ErdosRenyi(8, 2.5), Gaussian(), 0.2)
    close(average(graphs, 3, "exact").samples["q2"], enumerated_samples(graphs, 3)["q2"])

    def length(beta):
        return average(PACKED, 4, "exact", beta).mean["correlation_length"]

    close(jax.grad(length)(0.5), (length(0.5 + 1e-5) - length(0.5 - 1e-5)) / 2e-5, 1e-6)


@slow
def test_an_approximation_is_close_when_hot_and_flagged_when_it_diverges():
    ensemble, betas = jl.Ensemble(jl.graphs.square(4, True), 1.0), [0.1, 0.34]
    with pytest.warns(jl.JaxloopWarning, match="unphysical"):
        result = average(ensemble, 2, "lbp", betas)
    close(result.mean["q2"][0], average(ensemble, 2, "exact", betas).mean["q2"][0], 1e-3)
    assert result.unphysical.tolist() == [0, 1]


@slow
def test_ratios_have_the_jackknife_errors_of_whole_words():
    result, k = average(PACKED, 1100), np.arange(1100)
    word, (q2, q4) = k // 1024 * 32 + k % 32, (result.samples[x] for x in ("q2", "q4"))
    close(result.mean["binder"], (3 - q4.mean(axis=0) / q2.mean(axis=0) ** 2) / 2, 1e-6)
    # To first order, which is what a jackknife measures.
    change = q2 * q4.mean(axis=0) / q2.mean(axis=0) ** 3 - q4 / (2 * q2.mean(axis=0) ** 2)
    sums = np.array([(change - change.mean(axis=0))[word == x].sum(axis=0) for x in range(64)])
    expected = np.sqrt(64 / 63 * (sums**2).sum(axis=0)) / 1100
    np.testing.assert_allclose(result.error["binder"][::2], expected[::2], rtol=0.02)


@slow
@tolerate_flags
@pytest.mark.parametrize("J", [1.0, Gaussian(1.0, 0.0), PlusMinus()], ids=["packed", "real", "+-J"])
def test_the_errors_of_ratios_cover(J):
    ensemble, names = jl.Ensemble(TORUS, J), ["binder", "correlation_length", "magnetic_binder"]
    names += ["magnetic_correlation_length", "q2", "link_overlap"]
    exact = average(ensemble, 2**14, FIXED, 0.35, seed=999, keep_samples=False).mean
    runs = [average(ensemble, 128, FIXED, 0.35, seed=seed) for seed in range(300)]
    gaps = [[(run.mean[x] - exact[x]) / run.error[x] for x in names] for run in runs]
    assert (np.mean(np.abs(gaps) < 2, axis=0) > 0.9).all()
    close(np.std(gaps, axis=0)[[0, 1, 4, 5]], 1.0, 0.1)
    assert sum(not run.equilibration.passed for run in runs) <= 2


def test_a_short_run_is_marked_and_a_budget_lengthens_it(tmp_path):
    short = jl.MonteCarlo(sweeps=4)
    with pytest.warns(jl.JaxloopWarning, match="not in equilibrium after 8 sweeps|are unconverged"):
        result = average(PACKED, 32, short, checkpoint=tmp_path / "run.npz")
    assert result.equilibration.passed[:2].tolist() == [False, True]
    assert result.unconverged[:2].tolist() == [1, 0]
    assert "NO" in repr(result)
    result.to_csv(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().splitlines()[1].endswith("False")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*are unconverged")
        longer = average(PACKED, 32, short, checkpoint=tmp_path / "run.npz", max_sweeps=10**4)
        sweeps = longer.equilibration.sweeps[-1] // 2
        direct = average(PACKED, 32, jl.MonteCarlo(sweeps=sweeps))
    assert longer.equilibration.passed.all()
    assert 4 < sweeps < 10**4
    close(longer.samples["q2"], direct.samples["q2"], 0)


@slow_in_ci
@tolerate_flags
def test_a_cold_cubic_glass_fails_after_a_short_run_and_passes_by_default():
    ensemble = jl.Ensemble(jl.graphs.cubic(8, periodic=True))
    for count, sweeps in [(1, 100), (1024, 100), (32, 1000)]:
        short = average(ensemble, count, jl.MonteCarlo(sweeps=sweeps), [0.3, 1.0])
        assert not short.equilibration.passed[1]
    result = average(ensemble, 256, "auto", [0.3, 1.0])
    assert result.equilibration.passed.all()
    assert (
        abs(result.mean["correlation_length"][1] / 8 - 0.7319)
        < 3 * result.error["correlation_length"][1] / 8
    )


@slow
@tolerate_flags
def test_the_identity_of_gaussian_couplings_fails_out_of_equilibrium():
    ensemble = jl.Ensemble(jl.graphs.cubic(6, periodic=True), Gaussian())
    assert average(ensemble, 64, jl.MonteCarlo(sweeps=20), 1.5).equilibration.failed["identity"]
    evidence = average(ensemble, 64, "mc", 1.5).equilibration
    assert evidence.passed
    close(*(evidence.mean[x][-1] for x in ("link_overlap", "link_overlap_from_energy")), 0.02)


@slow
@pytest.mark.parametrize("method", [FIXED, "exact"], ids=["sampled", "hessian"])
def test_a_length_that_is_too_long_to_measure_is_nan(method):
    magnet = jl.Ensemble(TORUS, 1.0)
    result = average(magnet, 32, method, [5.0, 0.0, 0.4])
    for name in ("correlation_length", "magnetic_correlation_length"):
        assert np.isnan(result.mean[name]).tolist() == [True, False, False]
        assert np.isnan(result.error[name][0])


@slow_in_ci
def test_rare_excitations_are_no_sign_of_frozen_chains():
    magnet = jl.Ensemble(TORUS, Gaussian(1.0, 1e-3), Gaussian(0.0, 1e-3), dilution=0.0)
    assert average(magnet, 32, beta=[1.0, 0.0, 0.9]).equilibration.passed.all()


@slow
def test_a_planted_state_that_no_chain_finds():
    patterns = np.random.default_rng(0).normal(size=(128, 96))
    patterns = (patterns - patterns.mean(axis=0)) * np.sqrt(128 / 127)
    graph = jl.graphs.complete(128)
    J = (-patterns @ patterns.T / 128)[tuple(graph.edges.T)]
    with pytest.warns(jl.JaxloopWarning, match="unphysical"):
        result = average(jl.Ensemble(graph, J), 16, jl.MonteCarlo(sweeps=1000), [2.0, 5.5])
    assert result.mean["free_energy"][1] > -J.sum() / 128
    assert result.unphysical[0] == 0 < result.unphysical[1]


def stop_after(monkeypatch, n_segments):
    """Returns the list of the segments that ran."""
    advance, ran = OverlapChunk.advance, []

    def counted(chunk):
        if len(ran) == n_segments:
            raise KeyboardInterrupt
        ran.append(chunk.time)
        advance(chunk)

    monkeypatch.setattr(OverlapChunk, "advance", counted)
    return ran


@pytest.mark.parametrize("ensemble", [PACKED, REAL], ids=["packed", "real"])
def test_a_chunk_resumes_from_the_middle_of_its_run(ensemble, tmp_path, monkeypatch):
    whole, path = average(ensemble, 32), tmp_path / "run.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 8)
        average(ensemble, 32, checkpoint=path, checkpoint_every=0)
    with pytest.raises(jl.InputError, match="no finished sample"):
        jl.Averages.load(path)
    ran = stop_after(monkeypatch, None)
    resumed = average(ensemble, 32, checkpoint=path)
    assert ran == [600]
    for name, values in whole.samples.items():
        close(resumed.samples[name], values, 0)
    close(jl.Averages.load(path).error["binder"], whole.error["binder"], 0)


@tolerate_flags
def test_a_longer_run_that_is_interrupted_loses_no_sample(tmp_path, monkeypatch):
    short, path = jl.MonteCarlo(sweeps=4), tmp_path / "run.npz"
    before = average(PACKED, 32, short, checkpoint=path)
    with pytest.raises(KeyboardInterrupt):
        stop_after(monkeypatch, 2)
        average(PACKED, 32, short, checkpoint=path, checkpoint_every=0, max_sweeps=100)
    close(jl.Averages.load(path).samples["q2"], before.samples["q2"], 0)
    assert RunningSums.load(path).longer.running.time > 0


@pytest.mark.parametrize(
    ("ensemble", "counts"),
    [pytest.param(PACKED, (40, 1056), marks=slow), (REAL, (32, 64))],
    ids=["packed", "real"],
)
def test_an_extended_run_equals_a_whole_one(ensemble, counts, tmp_path):
    for count in counts:
        extended = average(ensemble, count, checkpoint=tmp_path / "run.npz")
    whole = average(ensemble, counts[-1])
    close(extended.samples["overlap_distribution"], whole.samples["overlap_distribution"], 0)
    close(extended.error["correlation_length"], whole.error["correlation_length"])
    close(extended.equilibration.error["q2"], whole.equilibration.error["q2"])


@slow
@pytest.mark.parametrize("ensemble", [PACKED, REAL], ids=["packed", "real"])
def test_few_samples_and_small_chunks(ensemble, tmp_path):
    whole = average(ensemble, 50)
    for count in (1, 3, 20, 50):
        part = average(ensemble, count, chunk_size=7, checkpoint=tmp_path / "run.npz")
        close(part.samples["q4"], whole.samples["q4"][:count], 1e-6)
    close(part.equilibration.mean["q2"], whole.equilibration.mean["q2"], 1e-6)


@pytest.mark.parametrize("name", ["average_v3.npz", "average_v4.npz"])
def test_a_stored_checkpoint_opens_and_resumes(name, tmp_path, monkeypatch):
    """It holds 1,024 samples, and the chains of the next 2 in the middle of their run."""
    stored = jl.Averages.load(DATA / name)
    assert stored.n_samples == 1024
    assert stored.equilibration.passed.all()
    path, ran = shutil.copy(DATA / name, tmp_path), stop_after(monkeypatch, None)
    resumed = average(PACKED, 1026, checkpoint=path, keep_samples=False)
    assert ran[0] == RunningSums.load(DATA / name).running.time > 0
    assert resumed.equilibration.passed.all()
    exact = average(PACKED, 1026, "exact").mean
    for result in (stored, resumed):
        close(result.mean["correlation_length"][::2], exact["correlation_length"][::2], 0.02)


@tolerate_flags
def test_tables_and_pictures():
    for extra in ("matplotlib", "xarray"):
        pytest.importorskip(extra)
    short = average(PACKED, 32, jl.MonteCarlo(sweeps=4))
    assert "out of equilibrium" in short.plot("q2")[0].get_legend_handles_labels()[1]
    assert "out of equilibrium" in jl.plot.equilibration(short)[0].get_title()
    result = average(PACKED, 32)
    assert result.to_pandas()["in_equilibrium"].all()
    data = result.to_xarray()
    close(data["overlap_distribution_samples"].sum("overlap_distribution_0"), 1.0, 1e-6)
    assert "binder_samples" not in data
    q, density = jl.plot.overlap_distribution(result, 0.5).lines[0].get_data()
    close(density * (q[1] - q[0]), result.mean["overlap_distribution"][2])


@pytest.mark.parametrize("n_spins", [1, 2, 128, 129, 216, 512, 1001])
def test_the_bins_of_q_are_symmetric(n_spins):
    bins = OverlapBins.for_spins(n_spins)
    close(bins.centres(), -bins.centres()[::-1])
    assert len(bins.centres()) == bins.size <= 130


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (jl.graphs.cubic(4, True), (4, (1, 4, 16))),
        (jl.graphs.square((4, 6), True), (6, (1,))),
        (jl.graphs.square((4, 9), (True, False)), (4, (9,))),
        (jl.graphs.triangular(6, True), (6, (1, 6))),
        (jl.graphs.honeycomb(4, True), (4, (2, 8))),
        (jl.graphs.chain(12, True), (12, (1,))),
        (jl.graphs.square(6), None),
        (jl.graphs.complete(12), None),
        (jl.Graph(12, np.zeros((0, 2), int)), None),
    ],
)
def test_tori_are_recognised(graph, expected):
    assert find_torus(graph) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": jl.MonteCarlo(target=0.01)}, "target does not apply"),
        ({"method": jl.Auto(target=0.01)}, "target does not apply"),
        ({"method": "exact", "max_sweeps": 1000}, "max_sweeps applies"),
        ({"overlaps": False, "max_sweeps": 1000}, "max_sweeps applies"),
        ({"max_sweeps": 10}, "at least 400"),
        ({"observables": {"e": lambda s: s.energy}}, "second call"),
        ({"method": "exact", "observables": {"q2": lambda s: s.energy}}, "reserved"),
        ({"ensemble": lambda key: jl.Ising(TORUS, 1.0).clamp({0: 1})}, "clamped"),
    ],
)
def test_what_cannot_be_done_is_refused(options, cause):
    with pytest.raises(jl.InputError, match=cause):
        average(**{"ensemble": PACKED, "n_samples": 32} | options)


def test_sampled_overlaps_are_refused_under_jit():
    with pytest.raises(jl.InputError, match="inside jit"):
        jax.jit(lambda beta: average(PACKED, 32, beta=beta).mean["q2"])(1.0)
