import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import cbmframe as cbm
from cbmframe.kernels.threads import map_blocks

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and terminals")

SMALL_KERNEL = """
import numpy as np
from cbmframe.kernels import student
from cbmframe.kernels.student import apply
print(round(float(np.exp(apply(student.log_densities, 1, np.zeros(300), np.ones(300))[0, 0])), 6))
"""


def run(code, stderr=subprocess.PIPE, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        cwd=cwd,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def on_terminal(code, **environment):
    import pty

    reader, writer = pty.openpty()
    run(code, stderr=writer, **environment)
    os.write(writer, b".")
    try:
        return os.read(reader, 100_000).decode()
    finally:
        os.close(reader)
        os.close(writer)


def test_a_small_analysis_loads_no_heavy_library(example_data):
    code = f"""
import sys, cbmframe
heavy = {{"numba", "pandas", "scipy", "patsy"}}
print(sorted((heavy | {{"numpy", "polars"}}) & set(sys.modules)))
str(cbmframe.Anova("len ~ dose").fit({str(example_data / "toothgrowth.csv")!r}))
monitor = cbmframe.DirectionalTest("extra ~ drug", paired="patient").sequential()
str(monitor.update({str(example_data / "sleep.csv")!r}))
print(sorted(heavy & set(sys.modules)))
"""
    assert run(code).split() == ["[]", "[]"]


@posix
@pytest.mark.slow
def test_compiling_is_announced_once_and_then_cached(tmp_path):
    assert "compiling" in on_terminal(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert [path.name.split("_")[0] for path in tmp_path.rglob("*.nbi")] == ["student.log"]
    assert "compiling" not in on_terminal(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))


@posix
@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "cbmframe"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cbm.__file__).parent, package, ignore=skip)
    # A file in each folder's place stops even root, whom permissions would not.
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "no"))
    assert run(SMALL_KERNEL, cwd=tmp_path, **folders) == str(round(1 / np.pi, 6))
    assert not list(tmp_path.rglob("*.nbi"))


TINY_KERNEL = """
import numpy as np
from cbmframe.kernels import hashing
codes = np.array([1, 0, 1])
hashing.renumber(codes, np.array([5, 7]))
print(codes)
"""


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["cut short", "unwritable"])
def test_kernels_run_whatever_became_of_their_cache(tmp_path, suffix, damage):
    before = run(TINY_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    (path,) = tmp_path.rglob(f"*.{suffix}")
    if damage == "cut short":
        path.write_bytes(path.read_bytes()[:40])
    else:
        path.unlink()
        path.mkdir()
    assert before.startswith("[7 5 7]")
    assert run(TINY_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) == before


def test_the_cache_is_keyed_on_imported_source_whatever_its_size_and_time(tmp_path):
    package = tmp_path / "cbmframe"
    shutil.copytree(Path(cbm.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    code = (
        "from cbmframe.kernels import compiler, student; print(compiler._digest(student.__name__))"
    )
    digests = {run(code, cwd=tmp_path)}
    for name in ("student.py", "special.py"):
        path = package / "kernels" / name
        status = path.stat()
        path.write_bytes(path.read_bytes().replace(b"\n\n", b" \n", 1))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        digests.add(run(code, cwd=tmp_path))
    assert len(digests) == 3


@posix
def test_long_work_shows_progress_only_on_a_terminal(capfd):
    code = """
import time
from cbmframe import progress
from cbmframe.kernels.threads import map_blocks
progress._QUIET_SECONDS = 0
map_blocks(time.sleep, [0.01] * 8, "Waiting")
"""
    assert "Waiting" in on_terminal(code)
    run(code, stderr=None)
    assert capfd.readouterr().err == ""


def test_an_interrupt_cancels_the_blocks_that_remain():
    started = []

    def work(block):
        started.append(block)
        if block == 0:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        map_blocks(work, range(5000), "Waiting")
    assert len(started) < 5000


def large_fit():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=1_200_000), "gene": rng.integers(0, 40_000, 1_200_000)}
    return cbm.DirectionalTest("y ~ 1 | gene", multiplicity="none").fit(data).to_pandas()


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = large_fit()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert large_fit().equals(alone)


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_can_fit():
    in_parent = large_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(large_fit).get(timeout=300).equals(in_parent)
