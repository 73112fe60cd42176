"""A new kind of average needs only its own job."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.disorder.chunk_job import ChunkJob
from jaxloop.disorder.run import run_average
from jaxloop.ensembles import PlusMinus
from tests.support import close, slow

SQUARE = jl.graphs.square(2)


class Frustration(ChunkJob):
    name, observables = "frustration", ("frustrated",)

    def solve(self, models, indices):
        return {"frustrated": (1 - models.J.prod(axis=1)) / 2}


def frustration(p, n_samples, **options):
    return run_average(Frustration, jl.Ensemble(SQUARE, PlusMinus(p)), 1.0, n_samples, **options)


def test_it_has_chunks_checkpoints_and_tables(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "keep_samples": True}
    frustration(0.1, 300, chunk_size=64, **options)
    result = frustration(0.1, 2000, **options)
    assert abs(result.mean["frustrated"] - (1 - 0.8**4) / 2) < 4 * result.error["frustrated"] < 0.05
    close(result.mean["frustrated"], frustration(0.1, 2000).mean["frustrated"])
    assert result.samples["frustrated"].shape == (2000,)
    assert "2000 samples by frustration" in repr(jl.Averages.load(options["checkpoint"]))
    with pytest.raises(jl.InputError, match="other settings"):
        frustration(0.2, 3000, **options)


def test_it_can_be_differentiated():
    slope = jax.grad(lambda p: frustration(p, 20_000).mean["frustrated"])(0.1)
    assert abs(slope - 4 * 0.8**3) < 0.15


def test_a_value_that_is_not_finite_is_flagged(monkeypatch):
    monkeypatch.setattr(
        Frustration, "solve", lambda _, models, k: {"frustrated": jnp.where(k == 3, np.nan, 0)}
    )
    with pytest.warns(jl.JaxloopWarning, match="frustration: of 4 instances, 1 are unphysical"):
        assert frustration(0.1, 4).unphysical == 0.25


def test_a_value_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"'frustrated' a shape that begins \(4, 2\)"):
        run_average(Frustration, jl.Ensemble(SQUARE), [1.0, 2.0], 4)


@pytest.mark.parametrize(
    ("extra", "message"),
    [({"converged": np.zeros(4)}, "no flag"), ({"unconverged": np.zeros(2)}, "a shape that")],
)
def test_a_flag_that_would_be_lost_is_refused(extra, message, monkeypatch):
    monkeypatch.setattr(Frustration, "solve", lambda *_: {"frustrated": np.zeros(4)} | extra)
    with pytest.raises(ValueError, match=message):
        frustration(0.1, 4)


class SampledLogZ(ChunkJob):
    name, observables = "sampled", ("log_z",)

    def solve(self, models, indices):
        return {"log_z": self.solution_of(models, indices, jl.MonteCarlo(sweeps=200)).log_z}


@slow
@pytest.mark.parametrize("chunk_size", [2, 64])
def test_equal_samples_get_noise_of_their_own(chunk_size):
    magnet = jl.Ensemble(jl.graphs.square(3, periodic=True), 0.4)
    one, other = (
        run_average(SampledLogZ, magnet, 1.0, 128, seed=k, chunk_size=chunk_size, keep_samples=True)
        for k in (0, 1)
    )
    assert len({*one.samples["log_z"], *other.samples["log_z"]}) > 250
    exact = jl.log_z(magnet.draw(1)[0], 1.0, "exact")
    assert abs(one.mean["log_z"] - exact) < 4 * one.error["log_z"]


class TwoReplicas(ChunkJob):
    name, observables = "replicas", ("gap",)
    method = jl.MonteCarlo(sweeps=200)

    def solve(self, models, indices):
        first, second = (self.solution_of(models, indices, self.method).log_z for _ in range(2))
        return {"gap": (first - second) ** 2}


@slow
def test_two_calls_on_one_chunk_get_noise_of_their_own():
    result = run_average(TwoReplicas, jl.Ensemble(SQUARE, 0.4), 1.0, 8, keep_samples=True)
    assert (result.samples["gap"] > 0).all()


def test_the_flags_of_a_solution_reach_the_average(monkeypatch):
    monkeypatch.setattr(TwoReplicas, "method", jl.LoopyBP(max_iter=1, init="random"))
    with pytest.warns(jl.JaxloopWarning, match="of 4 instances, 4 are unconverged"):
        assert run_average(TwoReplicas, jl.Ensemble(SQUARE, 0.4), 1.0, 4).unconverged == 1


def test_an_unstable_fixed_point_of_a_solution_reaches_the_average(monkeypatch):
    monkeypatch.setattr(TwoReplicas, "method", "lbp")
    cold_magnet = jl.Ensemble(jl.graphs.square(3, periodic=True), 1.0)
    with pytest.warns(jl.JaxloopWarning, match="unstable fixed point"):
        result = run_average(TwoReplicas, cold_magnet, [0.1, 0.4], 4)
    assert result.unstable.tolist() == [0, 1]  # BP's transition is at tanh(beta) = 1 / 3
    traced = jax.jit(lambda beta: run_average(TwoReplicas, cold_magnet, beta, 4).unstable)
    assert traced(np.array([0.1, 0.4])).tolist() == [0, 1]
