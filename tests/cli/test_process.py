"""The daily job as a process: its imports, its output, its workers and its drive."""

import errno
import json
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from botorch_regime.online import execution
from tests.online.helpers import make

fcntl = pytest.importorskip("fcntl")
JOB = [sys.executable, "-m", "botorch_regime", "decide", "sales.csv", "--budget", "2"]


def test_a_problem_imports_from_its_own_folder_and_json_is_all_that_is_printed(sales):
    Path("shop").mkdir()
    Path("best.py").write_text("ORDER = 10")
    Path("shop/best.py").write_text("ORDER = 70")
    Path("shop/p.py").write_text(
        Path("p.py").read_text() + "import atexit, ctypes, sys\nfrom best import ORDER\n"
        "atexit.register(lambda: print('matplotlib' in sys.modules, 'at exit'))\n"
        "def simulate(x, inputs, n):\n"
        "    ctypes.CDLL(None).puts(b'solved')\n"
        "    return {'profit': -(x['order'] - ORDER) ** 2}\n"
    )
    done = subprocess.run(
        [*JOB, "--problem", "shop/p.py", "--json"], capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout)["x"] == {"order": 70}
    assert "False at exit" in done.stderr


def test_workers_end_with_a_job_that_is_killed(sales):
    Path("p.py").write_text(
        Path("p.py").read_text() + "import time\n"
        "def simulate(x, inputs, n):\n    print('begun', flush=True)\n    time.sleep(50)\n"
    )
    command = [*JOB, "--problem", "p.py", "--workers", "2"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as job:
        assert any("begun" in line for line in job.stdout)
        job.kill()
        job.communicate(timeout=30)  # which ends only once no worker holds the pipe


@pytest.mark.filterwarnings("default:The drive of")
def test_a_job_goes_on_where_there_are_no_locks(sales, command, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    done = command("decide sales.csv --problem p.py --budget 1 --checkpoint run")
    assert (done.status, "has no locks" in done.err) == (0, True)


@pytest.mark.filterwarnings("ignore:With batch_size=1")
def test_time_behind_other_work_is_no_timeout(monkeypatch):
    monkeypatch.setattr(execution, "_GRACE", 1.0)
    with ProcessPoolExecutor(1) as pool:
        optimizer = make(executor=pool, timeout=0.5, budget=1, num_initial=2)
        optimizer.cancel(optimizer.ask()[0])
        pool.submit(time.sleep, 2.5)
        optimizer.decide()
    assert not optimizer.simulations_table()["failed"].any()
