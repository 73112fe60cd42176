import itertools
import json
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import checked_jobs, device_check, main
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    output_of,
    python,
    random_model,
    slow,
    slow_in_ci,
)

MODEL = random_model(jl.Graph(4, jl.graphs.complete(4).edges, [1, 2, 5, 9]))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jl.write(MODEL, "model.txt")

    def run(command, status=0):
        try:
            code = main([*command.split(), "--no-cache"])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return json.loads(out) if "--json" in command else out + err

    yield run
    jax.config.update("jax_enable_x64", True)


def test_solve(run):
    fields = run("solve model.txt --beta 0.7 --method exact --json")
    assert_same(enumerate_model(MODEL, 0.7), fields)
    assert fields["labels"] == [1, 2, 5, 9]
    assert (fields["method"], fields["converged"], fields["convention"]) == (
        "exact",
        True,
        "physics",
    )
    flipped = jl.Ising(MODEL.graph, -MODEL.J, -MODEL.h).clamp({5: -1}, by="label")
    fields = run("solve model.txt -T 2 4 --convention plus --clamp 5=-1 --json")
    close(fields["log_z"], [enumerate_model(flipped, beta).log_z for beta in (0.5, 0.25)])
    assert run("solve model.txt --beta 0 --json")["free_energy"] is None


def test_ground(run):
    fields, truth = run("ground model.txt --clamp 5=-1 --json"), MODEL.clamp({2: -1}, by="index")
    truth = enumerate_model(truth)
    close(fields["energy"], truth.energies.min())
    assert fields["spins"] == truth.states[truth.energies.argmin()].tolist()
    assert (fields["proven"], fields["count"], fields["labels"]) == (True, 1, [1, 2, 5, 9])
    assert "named twice" in run("ground model.txt -o model.txt", status=2)
    jl.write(jl.stack([MODEL, jl.Ising(jl.graphs.chain(2), 1.0, 1.0)]), "stack.npz")
    assert run("ground stack.npz -o s.csv").splitlines()[-3].split()[:4] == ["1", "-3", "-3", "yes"]
    assert Path("s.csv").read_text().splitlines()[-3:] == [
        f"0,9,{jl.ground_state(MODEL).spins[3]}",
        "1,0,1",
        "1,1,1",
    ]


@pytest.mark.parametrize("command", ["solve pair.uai --mar", "ground pair.uai -o"])
def test_an_output_may_not_replace_the_evidence(run, command):
    jl.write(jl.Ising(jl.graphs.chain(2), 1.0), "pair.uai")
    Path("pair.uai.evid").write_text("1 0 1")
    assert "named twice" in run(f"{command} pair.uai.evid", status=2)
    assert Path("pair.uai.evid").read_text() == "1 0 1"


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no path here")
def test_an_output_may_be_a_pipe(run):
    reader, writer = os.pipe()
    run(f"ground model.txt -o /dev/fd/{writer}")
    run("ground model.txt -o state.csv")
    os.close(writer)
    with open(reader, "rb") as pipe:
        assert pipe.read() == Path("state.csv").read_bytes()


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="streams have no path here")
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/stderr", "/dev/fd/{}"])
def test_a_stream_that_goes_to_a_file_is_added_to(run, name):
    run("ground model.txt -o state.csv")
    Path("log").write_text("earlier\n")
    with open("log", "ab") as log:
        descriptor = {"/dev/stdout": 1, "/dev/stderr": 2}.get(name, log.fileno())
        former = os.dup(descriptor)
        os.dup2(log.fileno(), descriptor)
        try:
            run(f"ground model.txt -o {name.format(descriptor)}")
        finally:
            os.dup2(former, descriptor)
            os.close(former)
    assert Path("log").read_bytes() == b"earlier\n" + Path("state.csv").read_bytes()


def test_ground_speaks_of_cuts_and_of_x(run):
    Path("cut.txt").write_text("5 5\n1 2 1\n2 3 2\n3 4 3\n4 5 4\n5 1 5\n")
    fields = run("ground cut.txt --convention plus --json")
    assert (fields["cut"], fields["cut_bound"], fields["count"]) == (14, 14, 2)
    assert "pass --convention plus" in run("ground cut.txt")
    Path("q.txt").write_text("3 5\n1 1 4\n2 2 2\n3 3 3\n1 2 -5\n2 3 2\n")
    fields = run("ground q.txt --qubo max --json -o x.csv")
    assert (fields["objective"], fields["objective_bound"], fields["x"]) == (9, 9, [0, 1, 1])
    assert Path("x.csv").read_text() == "label,spin,x\n1,-1,0\n2,1,1\n3,1,1\n"
    assert "objective           -4" in run("ground q.txt --qubo min")


def test_ground_lists_states_and_writes_uai_results(run):
    Path("q.qs").write_text("# ObjectiveOffset 1\n2 3\n1 1 -1\n2 2 -2\n1 2 2\n")
    assert "energies            -1, 0, 1, 2\n" in run("ground q.qs --n-states 5")
    assert run("ground q.qs --n-states 2 --json -o x.csv")["states"] == [[-1, 1], [1, -1]]
    rows = ["0,-1.0,1,-1,0", "0,-1.0,2,1,1", "1,0.0,1,1,1", "1,0.0,2,-1,0"]
    assert Path("x.csv").read_text().splitlines() == ["state,energy,label,spin,x", *rows]
    run("ground q.qs -o out.MAP")
    assert Path("out.MAP").read_text() == "MAP\n2 0 1\n"


def test_ground_saves_labels_as_text(run):
    jl.write(jl.Ising(jl.Graph(2, [(0, 1)], ["=1+1", "a,b"]), -1.0, [1.0, 0.0]), "named.npz")
    run("ground named.npz -o state.csv")
    assert Path("state.csv").read_text() == 'label,spin\n\'=1+1,1\n"a,b",-1\n'


def test_sweep_at_zero_temperature(run):
    fields = run("sweep -g chain -L 6 -T 0 -n 3 --json")
    close(fields["mean"]["energy"], [-5 / 6])
    assert "--damping does not apply" in run("sweep -b inf --damping 0.5", status=2)
    assert "alone" in run("sweep -T 0 1", status=2)


@slow
def test_a_qubo_is_reported_in_its_own_terms(run):
    Path("q.txt").write_text("3 5\n1 1 4\n2 2 2\n3 3 3\n1 2 -5\n2 3 2\n")
    fields = run("solve q.txt --qubo max --beta 30 --json")
    close(fields["objective"], 9)
    close(fields["probability"], [0, 1, 1])
    assert (fields["vartype"], fields["convention"]) == ("BINARY", "physics")
    close(run("solve q.txt --qubo max --beta 30 --clamp 2=0 --json")["objective"], 7)
    assert "x'Qx,\nis maximised" in run("solve q.txt --qubo max")
    Path("s.coo").write_text("# vartype=SPIN\n0 1 1\n")
    assert "coo format\nSign convention: plus" in run("solve s.coo")
    assert "Sign convention: physics" in run("solve s.coo --convention physics")


@slow
def test_the_flags_for_samples(run):
    Path("t.csv").write_text("n,40,10,10,40\nage,3,4,5,6\na,L,L,R,X\nb,L,R,L,R\n")
    fields = run("fit t.csv --transpose --no-header --counts n --drop age --levels R/X L --json")
    close(fields["J"], [np.log(2)], 1e-6)
    assert fields["names"] == ["a", "b"]


@slow
def test_a_selected_network_and_its_check(run):
    rows = np.random.default_rng(0).choice([0, 1], (400, 4))
    rows[:300, 1] = rows[:300, 0]
    np.savetxt("rows.csv", rows, "%d", ",")
    fields = run("fit rows.csv --l1 ebic --gamma 0.5 --check --network net.npz --json")
    assert jl.read("net.npz").graph.edges.tolist() == [[0, 1]]
    close(fields["check"]["data_activity"], np.bincount(rows.sum(axis=1)) / 400)
    assert "Converged, by bethe" in run("fit rows.csv -m bethe")


def test_summaries(run):
    text = run("solve model.txt --pr x.PR")
    assert "Sign convention: physics" in text
    assert f"{enumerate_model(MODEL).log_z:.10g}" in text
    assert Path("x.PR").read_text().startswith("PR")
    assert "warning: lbp: 2 of 2 instances did not converge" in run(
        "solve model.txt -b 1:2:2 -m lbp --max-iter 1"
    )
    assert "against exact" in run("compare model.txt -m lbp")
    assert run("info --float32 --json")["precision"] == "float32"


def test_sweep(run):
    fields = run("sweep -g chain -L 5 -J pm:0.3,2 -n 6 -b 0.25 0.5 -o out.csv --json")
    close(fields["mean"]["energy"], -2 * 4 / 5 * np.tanh([0.5, 1.0]))
    assert Path("out.csv").read_text().startswith("beta,free_energy,")


def test_fit_then_solve(run):
    spins = np.random.default_rng(0).integers(0, 2, (200, 3))
    np.savetxt("votes.csv", spins, "%d", ",", header="a,b,c", comments="")
    assert "Converged, by exact" in run("fit votes.csv -o fitted.npz --errors --test votes.csv")
    fields = run("solve fitted.npz --json")
    assert fields["labels"] == ["a", "b", "c"]
    close(fields["magnetization"], 2 * spins.mean(axis=0) - 1, 1e-6)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve absent.uai", "Cannot read"),
        ("solve model.txt --beta -1", "negative"),
        ("solve model.txt --beta warm", "no finite beta"),
        ("solve model.txt --method magic", "Unknown method"),
        ("solve model.txt --distance 2", "--method cl"),
        ("solve model.txt --clamp 3=1", "label"),
        ("solve model.txt --mar model.txt", "overwritten"),
        ("sweep -J cauchy", "no distribution"),
        ("sweep -n 0", "n_samples"),
        ("sweep -o absent/out.csv", "folder"),
        ("fit model.txt", "model.txt"),
        ("dance", "invalid choice"),
    ],
)
def test_bad_input_gives_one_message(run, command, cause):
    message = run(command, status=2)
    assert cause in message
    assert message.count("\n") == 1


@slow_in_ci
def test_the_module_runs_in_double_precision_and_caches(run, tmp_path):
    fields = json.loads(
        output_of(
            python("-m", "jaxloop", "solve", "model.txt", "--json", XDG_CACHE_HOME=str(tmp_path))
        )
    )
    close(fields["log_z"], enumerate_model(MODEL).log_z, 1e-13)
    assert os.listdir(tmp_path / "jaxloop")


def test_values_come_with_their_errors(run):
    assert all(name in run("solve model.txt") for name in ("log_z_error", "energy_error", " error"))
    assert "rms_c_error" in run("solve model.txt --beta 0.5 1")
    assert "error" not in run("solve model.txt --method lbp")
    assert len(run("solve model.txt --target 1e-3 --json")["magnetization_error"]) == 4


def test_a_sweep_without_stability_has_no_such_column(run):
    table = run("sweep -L 2 -n 3 --no-stability")
    assert "nan" not in table
    assert "unstable" not in table


def test_a_device_without_memory_gives_one_message(run, monkeypatch):
    def allocate(*_, **__):
        raise jax.errors.JaxRuntimeError(
            "RESOURCE_EXHAUSTED: Out of memory allocating 8 TB.\nMore."
        )

    monkeypatch.setattr("jaxloop.cli.sweep.disorder_average", allocate)
    assert run("sweep", status=1).splitlines() == [
        "jaxloop: error: The device ran out of memory (RESOURCE_EXHAUSTED: Out of memory "
        "allocating 8 TB.). Try fewer temperatures, --float32, another method, or for a sweep "
        "--chunk-size."
    ]


def test_float64_on_an_accelerator_gets_a_notice(run, monkeypatch):
    assert "--float32" not in run("info")
    for platform, cause in [("gpu", "1/32"), ("tpu", "emulates")]:
        monkeypatch.setattr(jax, "default_backend", lambda name=platform: name)
        assert re.search(f"note: .*{cause}.* --float32", run("info"))
        assert "note:" not in run("info --float32")


@pytest.mark.parametrize("flags", ["", "--float32"])
@slow
def test_the_check_passes(run, flags):
    report = run(f"info --check --json {flags}")
    assert report["passed"]
    assert [x["job"] for x in report["check"]] == list(checked_jobs.JOBS)
    assert all(x["right"] and x["repeats"] and x["per_second"] > 0 for x in report["check"])


def test_the_check_finds_wrong_unrepeatable_and_broken_jobs(run, monkeypatch):
    good, calls = checked_jobs.belief_propagation(1), itertools.count()

    def broken():
        raise RuntimeError("no kernel image\nand a long trace")

    runs = {
        "good": good.run,
        "wrong": lambda: good.exact + 1e-4,
        "nan": lambda: good.exact * np.nan,
        "noisy": lambda: good.exact + 1e-12 * next(calls),
        "broken": broken,
    }
    jobs = {name: lambda _, x=x: good._replace(run=x) for name, x in runs.items()}
    monkeypatch.setattr(device_check, "JOBS", jobs)
    report = run("info --check --json", status=1)
    flags = [(x["right"], x["repeats"]) for x in report["check"]]
    assert flags == [(True, True), (False, True), (False, True), (True, False), (False, False)]
    text = run("info --check", status=1)
    assert re.search(r"\| wrong +\| NO ", text)
    assert "broken failed with RuntimeError: no kernel image\n\nThe check FAILED." in text
