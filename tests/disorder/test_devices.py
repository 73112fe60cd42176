import json
import socket

import pytest

from tests.support import close, output_of, python, slow

JOB = """
import json, jax, jaxloop as jl
jax.config.update("jax_enable_x64", True)
{setup}
values = []
for graph in (jl.graphs.square(3), jl.ensembles.RandomRegular(8, 3)):
    ensemble = jl.Ensemble(graph, jl.ensembles.Gaussian(), 0.3)
    result = jl.disorder_average(ensemble, [0.2, 0.4], 13, "lbp", chunk_size=4)
    values += [result.mean["energy"].tolist(), result.error["overlap"].tolist()]
print(json.dumps([jax.device_count(), values]))
"""
JOIN = """
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize("{address}", 2, {rank}, coordinator_bind_address="{address}")
"""

pytestmark = pytest.mark.xdist_group("devices")


def start(setup):
    return python("-c", JOB.format(setup=setup))


def finish(process):
    return json.loads(output_of(process).splitlines()[-1])


@pytest.fixture(scope="module")
def on_one_device():
    return finish(start(""))[1]


def test_four_devices(on_one_device):
    count, values = finish(start('jax.config.update("jax_num_cpu_devices", 4)'))
    assert count == 4
    close(values, on_one_device, 1e-13)


def test_two_processes(on_one_device):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [start(JOIN.format(address=address, rank=rank)) for rank in range(2)]
    try:
        for count, values in map(finish, processes):
            assert count == 2
            close(values, on_one_device, 1e-13)
    finally:
        for process in processes:
            process.kill()


@slow
def test_monte_carlo_on_three_devices():
    job = """
import json, jax, jaxloop as jl
jax.config.update("jax_num_cpu_devices", {count})
values = []
for J in (jl.ensembles.PlusMinus(), jl.ensembles.Gaussian()):
    result = jl.disorder_average(jl.Ensemble(jl.graphs.square(4), J), 1.0, 50, "mc")
    values += [result.mean["energy"].tolist(), result.error["energy"].tolist()]
print(json.dumps(values))
"""
    close(*(finish(python("-c", job.format(count=count))) for count in (1, 3)), 1e-7)
