import json
import socket
import time

import pytest

import jaxloop as jl
from tests.support import close, output_of, python, slow, slow_in_ci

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


def start(setup):
    return python("-c", JOB.format(setup=setup))


def finish(process):
    return json.loads(output_of(process).splitlines()[-1])


@pytest.fixture(scope="module")
def on_one_device():
    return finish(start(""))[1]


@slow_in_ci
def test_four_devices(on_one_device):
    count, values = finish(start('jax.config.update("jax_num_cpu_devices", 4)'))
    assert count == 4
    close(values, on_one_device, 1e-13)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


@slow_in_ci
def test_two_processes(on_one_device):
    address = free_address()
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


OVERLAPS = """
import json, jax, jaxloop as jl
{setup}
values = []
for J in (jl.ensembles.PlusMinus(), jl.ensembles.Gaussian()):
    ensemble, path = jl.Ensemble(jl.graphs.square(3, True), J), f"{folder}/{{len(values)}}.npz"
    options = dict(overlaps=True, checkpoint=path, checkpoint_every=0)
    result = jl.disorder_average(ensemble, 1.0, 50, **options)
    values += [result.mean["binder"].tolist(), result.error["correlation_length"].tolist()]
print(json.dumps(values))
"""


@slow
def test_overlaps_on_devices_and_in_processes(tmp_path_factory):
    def run(*setups):
        folder = tmp_path_factory.mktemp("overlaps")
        processes = [python("-c", OVERLAPS.format(setup=x, folder=folder)) for x in setups]
        try:
            return list(map(finish, processes))
        finally:
            for process in processes:
                process.kill()

    address = free_address()
    (alone,), shared = run(""), run('jax.config.update("jax_num_cpu_devices", 3)')
    for values in shared + run(*(JOIN.format(address=address, rank=k) for k in (0, 1))):
        close(values, alone, 1e-6)


@slow_in_ci
def test_the_device_that_is_asked_for_does_the_work():
    job = """
import jax, jaxloop as jl
from jaxloop.disorder.jobs import thermal
jax.config.update("jax_num_cpu_devices", 3)
compute, used = thermal.compute_for_model, set()
def spy(*arguments, **options):
    outcome = compute(*arguments, **options)
    used.update(device.id for device in outcome[1].converged.devices())
    return outcome
thermal.compute_for_model = spy
jl.disorder_average(jl.Ensemble(jl.graphs.square(2)), 1.0, 4, devices=[jax.devices()[2]])
print(list(used))
"""
    assert finish(python("-c", job)) == [2]


@slow
def test_sigterm_ends_all_processes(tmp_path):
    job = "import jax, jaxloop as jl\n{join}\n" + (
        "jl.disorder_average(jl.Ensemble(jl.graphs.square(3)), 1.0, 10**8, chunk_size=1, "
        f"checkpoint={str(tmp_path / 'run.npz')!r}, checkpoint_every=1000)"
    )
    address = free_address()
    processes = [
        python("-c", job.format(join=JOIN.format(address=address, rank=k))) for k in (0, 1)
    ]
    try:
        while not (tmp_path / "run.npz").exists() and processes[0].poll() is None:
            time.sleep(0.01)
        time.sleep(2)
        for process in processes:
            process.terminate()
        for process in processes:
            process.communicate(timeout=60)
    finally:
        for process in processes:
            process.kill()
    assert jl.Averages.load(tmp_path / "run.npz").n_samples > 2
