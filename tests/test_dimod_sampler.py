import unittest

import numpy as np
import pytest

import jaxloop as jl
from tests.support import close

dimod = pytest.importorskip("dimod")
testing = pytest.importorskip("dimod.testing")


@testing.load_sampler_bqm_tests(jl.interop.dimod_sampler)
class TestDimodsOwnModels(unittest.TestCase):
    def test_interface(self):
        testing.assert_sampler_api(jl.interop.dimod_sampler())


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize("method", ["auto", "search"])
def test_the_sampler_equals_dimods_enumeration(vartype, method):
    bqm = dimod.generators.gnp_random_bqm(list("jaxlopABCD"), 1.0, "SPIN", random_state=0)
    bqm = bqm.change_vartype(vartype, inplace=False)
    found = jl.interop.dimod_sampler().sample(
        bqm, method=method, num_reads=2, max_sweeps=50, seed=None
    )
    testing.assert_sampleset_energies(found, bqm)
    truth = dimod.ExactSolver().sample(bqm).first
    close(found.record.energy, [truth.energy] * 2, 1e-13)
    assert found.first.sample == truth.sample
    assert np.all(found.record.lower_bound <= truth.energy + 1e-13)
    assert found.record.converged.all()


def test_unknown_options_are_ignored_with_a_warning():
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        found = jl.interop.dimod_sampler().sample_qubo({(0, 0): -1, (0, 1): 2}, beta_range=(1, 2))
    assert (found.first.sample, found.first.proven) == ({0: 1, 1: 0}, True)


def test_an_empty_model_has_all_fields():
    found = jl.interop.dimod_sampler().sample(dimod.BinaryQuadraticModel({}, {}, 2.5, "BINARY"))
    assert (found.first.sample, found.first.lower_bound, found.first.proven) == ({}, 2.5, True)
