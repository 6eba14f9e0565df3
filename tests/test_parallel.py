"""Workers: local processes, a Dask cluster on loopback, a lost worker, and Ctrl-C."""

import os
import signal
import subprocess
import sys
from functools import partial

import joblib
import psutil
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import fortproxy as fp
from fortproxy._inference.bootstrap import Replicate
from fortproxy._parallel import run_tasks
from tests.helpers import fortified

pytestmark = pytest.mark.filterwarnings("ignore:A worker was lost")


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as started, Client(started) as client:
        yield client


@pytest.fixture
def dask(cluster):
    cluster.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        yield cluster


def collect(job, n_tasks, n_jobs):
    return dict(
        pair for batch in run_tasks(job, range(n_tasks), n_jobs, False, "") for pair in batch
    )


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_run_on_one_blas_thread(n_jobs):
    def threads(task):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = threads(0)
    assert list(collect(threads, 6, n_jobs).values()) == [{1}] * 6
    assert threads(0) == before


def test_dask_gives_the_local_results(dask, data):
    design = partial(fp.datasets.make_invalid_proxy, 200)

    def run(n_jobs):
        fit = fortified(data).fit(cov_type="bootstrap", n_boot=40, seed=1, n_jobs=n_jobs)
        roles = {"outcome_proxies": "w", "treatment_proxies": "z1"}
        study = fp.simulation.run(
            design, lambda d: fp.Proximal.from_formula("y ~ a", d, **roles).fit(), 10, n_jobs=n_jobs
        )
        return fit.bootstrap_draws, study.replications

    remote = run(-1)
    assert sum(dask.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 10
    assert all(ours.equals(theirs) for ours, theirs in zip(run(1), remote, strict=True))


def test_dask_workers_get_the_data_once(dask, tmp_path):
    log = tmp_path / "arrivals"

    class Job:
        def __init__(self):
            self.path = log

        def __setstate__(self, state):
            vars(self).update(state)
            with self.path.open("a") as handle:
                print(os.getpid(), file=handle)

        def __call__(self, task):
            return os.getpid()

    workers = set(collect(Job(), 200, -1).values()) - {os.getpid()}
    arrivals = [int(pid) for pid in log.read_text().split()]
    assert workers and [arrivals.count(pid) for pid in workers] == [1] * len(workers)


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_a_lost_worker_loses_no_draw(backend, data, tmp_path, request):
    if backend == "dask":
        request.getfixturevalue("dask")
    model = fortified(data)
    job, marker = Replicate(model._refit(model.fit()._record), 600, None, 0), tmp_path / "died"

    def die_once(task):
        if task == 20 and not marker.exists():
            marker.touch()
            os._exit(1)
        return job(task).tolist()

    assert collect(die_once, 60, 2) == collect(lambda task: job(task).tolist(), 60, 1)
    assert marker.exists()


ENDLESS = """
import signal, fortproxy as fp
signal.signal(signal.SIGINT, signal.default_int_handler)
data = fp.datasets.make_invalid_proxy(20_000, 0)
model = fp.Proximal.from_formula("y ~ a", data, outcome_proxies="w", treatment_proxies="z1")
model.fit(cov_type="bootstrap", n_boot=10**6, n_jobs=2, progress=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("whole_group", [True, False], ids=["terminal", "notebook"])
def test_ctrl_c_leaves_no_process(whole_group):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        try:
            for line in run.stderr:  # the bar passes 1 once the workers deliver
                if "/1000000" in line and int(line.split("/1000000")[0].split()[-1]) > 1:
                    break
            children = psutil.Process(run.pid).children(recursive=True)
            (os.killpg if whole_group else os.kill)(run.pid, signal.SIGINT)
            assert "KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()
    _, alive = psutil.wait_procs(children, timeout=1)
    assert len(children) >= 2
    assert not [child for child in alive if child.status() != psutil.STATUS_ZOMBIE]
