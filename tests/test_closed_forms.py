import numpy as np
import pytest

import jaxloop as jl
from jaxloop.closed_forms import kaufman_log_z, onsager_free_energy
from tests.support import close

CRITICAL = np.arcsinh(1) / 2


@pytest.mark.parametrize("shape", [(3, 3), (4, 5)])
def test_kaufman_equals_exact(shape):
    betas = np.array([0.0, 0.2, CRITICAL / 0.7, 1.0, 50.0])
    model = jl.Ising(jl.graphs.square(shape, periodic=True), 0.7)
    close(kaufman_log_z(shape, betas, 0.7), jl.log_z(model, betas, "exact"), 1e-12)


def test_onsager_at_the_critical_point():
    catalan = 0.915965594177219
    close(-CRITICAL * onsager_free_energy(CRITICAL), np.log(2) / 2 + 2 * catalan / np.pi, 1e-10)


def test_onsager_is_the_limit_of_kaufman():
    betas = np.array([0.1, 0.4, 0.5, 2.0])
    ordered = np.log(2) * (betas > CRITICAL)
    close(
        -betas * onsager_free_energy(betas), (kaufman_log_z(300, betas) - ordered) / 300**2, 1e-11
    )
