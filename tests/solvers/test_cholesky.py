import jax
import numpy as np
import scipy.sparse as sp

from diffbiot.solvers.cholesky import plan_elimination
from diffbiot.solvers.sparse import as_graph


def networks(seed):
    """Two separate random networks and a lone node, with conductances of many sizes."""
    random = np.random.default_rng(seed)
    places = random.random((400, 2)) + np.outer(np.arange(400) > 60, [2, 0])
    places[0] = -1
    near = np.linalg.norm(places[:, None] - places, axis=-1) < 0.15
    links = np.triu(near * 10 ** random.uniform(-1, 1, near.shape), 1)
    links += links.T
    return 1e-20 * (np.diag(links.sum(axis=1) + 1) - links)


def test_the_factor_solves_as_lapack_does():
    matrix = networks(0)
    graph, loads = as_graph(sp.csr_array(matrix)), np.random.default_rng(1).normal(size=(400, 3, 2))
    plan = plan_elimination(graph, 10**6)
    assert len(plan.levels) > 1
    found = jax.jit(lambda plan, entries: plan(entries) @ loads)(plan, matrix[graph.nonzero()])
    expected = np.linalg.solve(matrix, loads.reshape(400, -1)).reshape(loads.shape)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def test_each_node_is_eliminated_once_and_a_large_factor_is_refused():
    for seed in range(5):
        graph = as_graph(sp.csr_array(networks(seed)))
        pivots = np.concatenate(
            [np.ravel(each.pivots) for each in plan_elimination(graph, 10**6).levels]
        )
        np.testing.assert_array_equal(np.sort(pivots[pivots < 400]), np.arange(400))
        assert plan_elimination(graph, graph.nnz // 2) is None
