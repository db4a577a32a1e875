"""The cache of compiled programs, in memory and on disk."""

import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest

import scgenot as sg
from scgenot.core import compiled
from scgenot.core.flow.conditional import evaluate
from scgenot.core.flow.layouts import untrained


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """A list that grows by one with each compilation, starting from an empty cache."""
    for thread in threading.enumerate():
        if thread.name == "scgenot-ahead":
            thread.join()
    threads = []
    real_compile = compiled._compile

    def counting_compile(lowered):
        threads.append(threading.current_thread())
        return real_compile(lowered)

    monkeypatch.delenv("SCGENOT_COMPILED", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiled, "_PROGRAMS", {})
    monkeypatch.setattr(compiled, "_compile", counting_compile)
    return threads


@pytest.fixture
def cache_folder(tmp_path):
    return tmp_path / "scgenot" / "compiled"


def predict_as_a_new_process(n_inputs=4):
    """Evaluate a small network with no program in memory, so that it is read from disk or compiled."""
    compiled._PROGRAMS.clear()
    network = untrained("paper_rescaling", n_inputs, 1, 8, np.random.default_rng(0))
    return evaluate(network, np.ones((3, n_inputs)))


def test_what_is_compiled_ahead_serves_this_fit_and_similar_ones(compilations, rng, monkeypatch):
    n_compiled_ahead = []

    def in_foreground(work):
        work()
        n_compiled_ahead.append(len(compilations))

    monkeypatch.setattr("scgenot.core.flow.fitting.in_background", in_foreground)
    x, y = rng.normal(size=(2, 200, 2))
    settings = dict(jax.config.values)
    sg.GENOT(n_steps=40, tau_a=0.9, tau_b=0.9).fit(x, y).sample(x, 3)
    sg.GENOT(n_steps=60, tau_a=0.8, epsilon=0.02).fit(x[:150], y).sample(x[:9], 7)
    assert n_compiled_ahead == [len(compilations)] * 2
    assert len(compilations) >= 5
    assert dict(jax.config.values) == settings


def test_threads_share_one_program_for_several_devices(compilations, monkeypatch):
    def slow_import(name):
        time.sleep(0.2)
        return import_module(name)

    monkeypatch.setattr(jax, "local_device_count", lambda: 2)
    monkeypatch.setattr(compiled, "import_module", slow_import)
    monkeypatch.setattr(compiled, "_jitted", cache(compiled._jitted.__wrapped__))
    spec, _ = untrained("head", 2, 2, 8, np.random.default_rng(0)).flatten()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(compiled.program, ["train_steps"] * 2, [spec] * 2)
    assert first is second


def test_the_digest_covers_every_source_file_that_a_program_imports():
    core = Path(compiled.__file__).parent
    pending = ["flow/programs.py"]
    while pending:
        name = pending.pop()
        assert name in compiled._SOURCE_FILES
        modules = re.findall(r"from scgenot\.core\.([\w.]+) import", (core / name).read_text("utf-8"))
        pending.extend(module.replace(".", "/") + ".py" for module in modules)


def test_a_damaged_file_is_compiled_again(compilations, cache_folder):
    expected = predict_as_a_new_process()
    assert np.array_equal(predict_as_a_new_process(), expected)
    assert len(compilations) == 1

    (file,) = cache_folder.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    for _ in range(2):
        assert np.array_equal(predict_as_a_new_process(), expected)
    assert len(compilations) == 2


def test_the_cache_drops_what_was_unused_for_longest(compilations, cache_folder, monkeypatch):
    predict_as_a_new_process(4)
    predict_as_a_new_process(5)
    used_again, unused = sorted(cache_folder.iterdir(), key=os.path.getmtime)
    monkeypatch.setattr(compiled, "_MAX_CACHE_BYTES", 2.5 * used_again.stat().st_size)
    predict_as_a_new_process(4)
    predict_as_a_new_process(6)
    assert used_again.exists()
    assert not unused.exists()


def test_a_folder_that_cannot_be_made_or_trusted_is_done_without(compilations, cache_folder, tmp_path, monkeypatch):
    expected = predict_as_a_new_process()
    cache_folder.chmod(0o777)
    assert np.array_equal(predict_as_a_new_process(), expected)

    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert np.array_equal(predict_as_a_new_process(), expected)
    assert len(compilations) == 3

    chosen = tmp_path / "chosen"
    for setting, n_compilations in ((chosen, 4), (chosen, 4), ("off", 5), ("off", 6)):
        monkeypatch.setenv("SCGENOT_COMPILED", str(setting))
        assert np.array_equal(predict_as_a_new_process(), expected)
        assert len(compilations) == n_compilations


@pytest.mark.slow
def test_processes_share_the_cache_and_a_later_one_traces_nothing(tmp_path):
    code = (
        "import sys, numpy as np, scgenot as sg; x, y = np.random.default_rng(0).normal(size=(2, 200, 2)); "
        "print(sg.GENOT(n_steps=40).fit(x, y**2).sample(x).sum(), 'flax' in sys.modules)"
    )
    command = [sys.executable, "-W", "ignore", "-c", code]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}

    def start():
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)

    def printed(process):
        output, _ = process.communicate()
        return output.split()

    simultaneous = [start(), start()]
    first_sum, _ = printed(simultaneous[0])
    second_sum, _ = printed(simultaneous[1])
    later_sum, imported_flax = printed(start())
    assert later_sum == first_sum == second_sum
    assert imported_flax == b"False"
