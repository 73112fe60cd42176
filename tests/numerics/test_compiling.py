"""The cache of compiled programs is bounded, and gives back what it drops."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.numerics import compiling
from tests.support import close


@pytest.fixture
def few_programs(monkeypatch):
    compiling.release_programs()
    monkeypatch.setattr(compiling, "_FEWEST_PROGRAMS", 3)


def test_the_least_recently_used_program_goes_first(few_programs, monkeypatch, compilations):
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 4)
    power = compiling.bounded_jit(lambda x, n: x**n, static=(1,))
    for exponent in (2, 3, 4, 5, 2, 6):
        assert power(np.float32(2), exponent) == np.float32(2**exponent)
    count = len(compilations)
    power(np.float32(3), 2)
    assert len(compilations) == count
    power(np.float32(3), 3)
    assert len(compilations) == count + 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists its memory maps")
def test_dropped_programs_return_their_memory_maps(few_programs, monkeypatch):
    function = compiling.bounded_jit(lambda x: (jnp.sin(x), jnp.cos(x), jnp.exp(x)))
    counts = []
    for size in range(2, 26):
        function(np.ones(size))
        counts.append(compiling.count_memory_maps())
        if size == 7:
            monkeypatch.setattr(compiling, "_MOST_MAPS", counts[-1])
    per_program = (counts[5] - counts[1]) / 4
    assert counts[-1] - counts[5] < 4 * per_program


def test_a_model_of_a_new_size_compiles_nothing(compilations):
    jl.Ising(jl.graphs.chain(3), 1.0, np.arange(3))
    count, h = len(compilations), np.arange(37.0)
    model = jl.Ising(jl.graphs.chain(37), 1.0, h)
    assert len(compilations) == count
    h[:] = 0
    close(model.h, np.arange(37))
