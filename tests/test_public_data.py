"""Other people's files, with their published answers."""

import numpy as np
import pytest

import jaxloop as jl
from experiments.benchmarks.chains import scores_on_plants
from tests.support import PUBLIC, close, needs_public_data, rms, slow, tolerate_flags

pytestmark = needs_public_data
UAI = {
    "Grids_12": 697.881206,
    "Grids_11": 390.077166,
    "Grids_15": 671.739257,
    "Grids_17": 3020.954471,
    "DBN_11": 134.771832,
    "Segmentation_11": -55.253044,
}
SAMPLES = PUBLIC / "samples"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "Grids_12")) for name in UAI]
)
def test_uai_models(name):
    solution = jl.solve(jl.read(PUBLIC / "uai" / f"{name}.uai"), 1.0, "exact")
    published = np.array((PUBLIC / "uai" / f"{name}.uai.MAR").read_text().split()[2:], float)
    assert abs(solution.log_z - UAI[name]) < 1e-6
    close((1 + solution.magnetization) / 2, published[2::3], 1e-6)


def test_libdai_models():
    model = jl.read(PUBLIC / "libdai" / "testfast.fg")
    exact = jl.solve(model, 1.0, "exact")
    close(exact.log_z, 14.328233281)
    close((1 - exact.magnetization[0]) / 2, 0.349996, 1e-6)
    close(jl.log_z(model, 1.0, "lbp") - exact.log_z, 7.187e-4, 1e-7)
    close(jl.log_z(model, 1.0, "gbp") - exact.log_z, -1.179e-5, 1e-8)
    close(jl.log_z(jl.read(PUBLIC / "libdai" / "zeroes1.fg"), 1.0, "exact"), np.log(9))


@pytest.mark.parametrize("name", ["CSP_12.uai", "ObjectDetection_11.uai", "asia.uai", "hoi1.fg"])
def test_other_models_are_refused(name):
    with pytest.raises(jl.InputError, match="(\\d+ states|couples 3 variables).*no Ising model"):
        jl.read(PUBLIC / "not_ising" / name)


@pytest.mark.parametrize(
    ("name", "energy"),
    [
        ("example.txt", -3.1),
        ("pathological_test_3_4_3.txt", -16.4),
        pytest.param("chimera128_001.txt", -210.93333, marks=slow),
        pytest.param("L8_0.latfile", -1.416666 * 64, marks=slow),
        pytest.param("t2g10_5555.txt", "cut 6049461", marks=slow),
        pytest.param("G11.txt", -1094, marks=slow),
    ],
)
def test_ground_states(name, energy):
    model = jl.read(PUBLIC / "edge_lists" / name, convention="plus")
    if isinstance(energy, str):
        energy = -model.J.sum() - 2 * int(energy.split()[1])
    close(jl.solve(model, 1e4, "exact").energy, energy, 1e-6)


def test_a_biq_mac_qubo():
    path = PUBLIC / "ground_states" / "be100.1.sparse"
    i, j, q = np.loadtxt(path, int, skiprows=1).T
    Q = np.zeros((100, 100))
    Q[i - 1, j - 1] = Q[j - 1, i - 1] = q
    model = jl.read(path, qubo="min")
    s = np.random.default_rng(0).choice([-1, 1], (20, 100))
    energies = model.offset - s @ model.h - s[:, model.graph.edges].prod(axis=-1) @ model.J
    close(energies, np.einsum("ki,ij,kj->k", (s + 1) / 2, Q, (s + 1) / 2))


@slow
def test_supreme_court(bits):
    result = jl.fit(SAMPLES / "SCOTUS_n9_N895_Data.dat")
    assert result.converged
    assert result.l2 == 0
    assert abs(float(result.log_likelihood()) + 3.27846) < 1e-5
    for ours, name in ((result.model.h, "hi"), (result.model.J, "Jij")):
        np.testing.assert_allclose(
            ours, np.loadtxt(SAMPLES / f"{name}_ussc_unsorted.txt"), atol=1e-3
        )


@slow
@tolerate_flags
def test_hidden_votes_move_the_fit_within_its_errors():
    votes = jl.read_samples(SAMPLES / "SCOTUS_n9_N895_Data.dat")
    whole = jl.fit(votes)
    hidden = jl.fit(np.where(np.random.default_rng(0).random(votes.shape) < 0.1, np.nan, votes))
    variance = hidden.standard_errors().J ** 2 - whole.standard_errors().J ** 2
    assert hidden.converged
    assert 0.5 < rms(hidden.model.J, whole.model.J) / np.sqrt(variance.mean()) < 1.5


@tolerate_flags
def test_rehnquist():
    result = jl.fit(SAMPLES / "rehnquist.csv")
    assert result.converged
    assert {result.names[k] for k in result.model.graph.edges[result.model.J.argmax()]} == {
        "Scalia",
        "Thomas",
    }


@slow
def test_nltcs():
    assert (
        float(jl.fit(SAMPLES / "nltcs.train.data").log_likelihood(SAMPLES / "nltcs.test.data"))
        > -6.031
    )


@slow
@tolerate_flags
@pytest.mark.parametrize(("name", "least"), [("dna", -80.0), ("plants", -13.35)])
def test_the_default_predicts_new_rows(name, least):
    result = jl.fit(SAMPLES / f"{name}.train.data")
    assert result.converged
    assert float(result.log_likelihood(SAMPLES / f"{name}.test.data")) > least


@slow
@tolerate_flags
def test_the_senate():
    result = jl.fit(SAMPLES / "senate.csv")
    assert result.converged
    assert {result.names[k] for k in result.model.graph.edges[result.model.J.argmax()]} == {
        "SNOWE",
        "COLLINS",
    }


@slow
@tolerate_flags
def test_neurons():
    result = jl.fit(SAMPLES / "ACE_neural-recording.p")
    assert result.converged
    assert np.abs(np.concatenate(result.moment_errors)).max() < 0.01


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("edge_lists/t2g10_5555.txt", 6049461),
        pytest.param("edge_lists/G11.txt", 564, marks=slow),
        pytest.param("ground_states/t2g20_5555", 24838942, marks=slow),
        pytest.param("ground_states/t3g7_5555", 28302918, marks=slow),
        pytest.param("ground_states/G1.txt", 11624, marks=slow),
    ],
)
def test_largest_cuts(name, cut):
    model = jl.read(PUBLIC / name, convention="plus")
    ends = jl.ground_state(model).spins[model.graph.edges]
    assert -np.asarray(model.J, float)[ends[:, 0] != ends[:, 1]].sum() == cut


@slow
def test_other_published_ground_states():
    chimera = jl.read(PUBLIC / "edge_lists" / "chimera128_001.txt", convention="plus")
    for method in ("auto", "search"):
        close(jl.ground_state(chimera, method).energy, -210.93333, 1e-7)
    qubo = jl.read(PUBLIC / "ground_states" / "be100.1.sparse", qubo="min")
    assert jl.ground_state(qubo).energy == -19412


@slow
@tolerate_flags
def test_the_manuals_training_loop_is_as_good_as_a_fit():
    (own, _), (fitted, _) = scores_on_plants(SAMPLES)
    assert abs(own - fitted) < 0.02
