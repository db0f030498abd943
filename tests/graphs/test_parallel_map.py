import pickle
import time

import control as ct
import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import control_sg as sg
from control_sg.graphs.options import Options
from control_sg.graphs.overapprox import sweep
from tests import paper

QUICK = {"storage": "quadratic", "tol": 0.05}
DASK = pytest.param("dask", marks=pytest.mark.long)


@pytest.fixture(scope="module", params=["sequential", "threading", "loky", DASK])
def backend(request):
    if request.param != "dask":
        yield request.param
        return
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield "dask"


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.long
def test_results_come_back_in_order_and_whole(backend):
    systems = [paper.reset(3), sg.Sector(0, 1), paper.third_order(), paper.piecewise(), 2]
    with parallel_config(backend):
        graphs = sg.sg_overapprox(systems, n_jobs=2, **QUICK)
    for g, system in zip(graphs, systems, strict=True):
        alone = sg.sg_overapprox(system, **QUICK)
        assert g.gain == pytest.approx(alone.gain)
        assert g.verify()
        assert not g.constraints.flags.writeable
        assert not any(proof.Pi.flags.writeable for proof in g.certificates)
        assert len(pickle.dumps(g)) < 4000 + 600 * len(g.constraints)


@pytest.mark.long
def test_loops_are_swept_too(backend):
    with parallel_config(backend):
        results = sg.sg_feedback_margin([paper.third_order(k) for k in (10, 8)], n_jobs=2)
    assert [result.certified for result in results] == [False, True]
    assert results[1].graph.verify()


def test_failure_names_its_system(backend):
    systems = [1, ct.tf(1, [1, -1], name="runaway"), 2]
    with parallel_config(backend), pytest.raises(ValueError, match=r"sysdata\[1\] \(runaway\)"):
        sg.sg_overapprox(systems, hard=False, n_jobs=2)


@pytest.mark.long
def test_jobs_have_one_blas_thread_and_the_limit_is_lifted_after(backend):
    def job(seconds, options):
        time.sleep(seconds)
        return max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")

    with threadpool_limits(2), parallel_config(backend):
        before = blas_threads()
        counts = sweep(job, [(0.05,), (0.2,), (0.01,)], "abc", Options(n_jobs=2))
        assert blas_threads() == before
    assert counts == [before if backend == "sequential" else 1] * 3


def test_bar_counts_systems(backend, capsys):
    with parallel_config(backend):
        sg.sg_overapprox([1, 2, 3], n_jobs=2, progress=True)
        assert "/3" in capsys.readouterr().err
        sg.sg_overapprox([1, 2, 3], n_jobs=2)
        assert not capsys.readouterr().err


def test_error_that_is_not_plain_text_gets_a_note():
    def job(options):
        raise KeyError("key")

    with pytest.raises(KeyError) as caught:
        sweep(job, [()], ["the plant"], Options())
    assert (caught.value.args, caught.value.__notes__) == (("key",), ["Raised for the plant."])


def test_empty_list_gives_an_empty_list():
    assert np.size(sg.sg_overapprox([], n_jobs=2)) == 0
