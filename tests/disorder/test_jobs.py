"""A new kind of average needs only its own job."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.disorder.chunk_job import ChunkJob
from jaxloop.disorder.run import run_average
from jaxloop.ensembles import PlusMinus
from tests.support import close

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
