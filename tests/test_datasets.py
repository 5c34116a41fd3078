import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from pyomo_ddr.datasets import make_shortest_path, shortest_path_model
from pyomo_ddr.errors import InputError

STREAMS = ["fast", "paper"]


def test_arcs_go_row_by_row_rightward_then_downward():
    assert list(shortest_path_model(3).arcs) == [
        *[(0, 1), (1, 2), (0, 3), (1, 4), (2, 5)],
        *[(3, 4), (4, 5), (3, 6), (4, 7), (5, 8)],
        *[(6, 7), (7, 8)],
    ]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("grid", [2, 5])
def test_the_model_agrees_with_dijkstra(grid, binary):
    model = shortest_path_model(grid, binary=binary)
    assert all(flow.is_binary() == binary for flow in model.flow.values())
    tails, heads = np.transpose(list(model.arcs))
    for z in make_shortest_path(3, grid=grid, random_state=0)[1]:
        model.cost.store_values(dict(zip(model.arcs, z, strict=True)))
        pyo.SolverFactory("highs").solve(model)
        distances = dijkstra(csr_matrix((z, (tails, heads)), shape=(grid**2, grid**2)), indices=0)
        assert pyo.value(model.length) == pytest.approx(distances[-1])


@pytest.mark.parametrize("stream", STREAMS)
def test_costs_follow_the_formula(stream):
    X, Z, Z_mean = make_shortest_path(4000, 4, grid=4, beta=2.5, noise=0.25, stream=stream, random_state=1)
    assert X.shape == (4000, 4)
    assert Z.shape == Z_mean.shape == (4000, 24)
    linear_part = 2 * ((Z_mean - 1) ** (1 / 2.5) - 3)
    B = np.linalg.lstsq(X, linear_part, rcond=None)[0].round()
    np.testing.assert_allclose(X @ B, linear_part, atol=1e-6)
    assert set(B.flat) == {0, 1}
    np.testing.assert_allclose(np.quantile(Z / Z_mean, [0, 0.25, 1]), [0.75, 0.875, 1.25], atol=3e-3)
    np.testing.assert_allclose(np.cov(X.T), np.eye(4), atol=0.08)


@pytest.mark.parametrize("stream", STREAMS)
def test_features_with_a_negative_base_are_drawn_again(stream):
    X, _, Z_mean = make_shortest_path(10_000, 1, beta=0.5, stream=stream, random_state=0)
    assert X.min() >= -3
    assert X.max() > 3
    assert Z_mean.min() >= 1


@pytest.mark.parametrize("stream", STREAMS)
def test_the_seed_decides_the_data(stream):
    def costs(seed):
        return make_shortest_path(5, stream=stream, random_state=seed)[1]

    np.testing.assert_array_equal(costs(3), costs(np.int64(3)))
    assert not np.array_equal(costs(3), costs(4))
    assert not np.array_equal(costs(None), costs(None))


def test_no_noise_gives_the_mean_costs():
    _, Z, Z_mean = make_shortest_path(noise=0)
    np.testing.assert_array_equal(Z, Z_mean)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_samples", 0),
        ("n_samples", 10.5),
        ("n_features", True),
        ("grid", 1),
        ("grid", (5, 5)),
        ("beta", 0),
        ("beta", "2"),
        ("beta", 1e4),
        ("noise", -0.1),
        ("noise", np.nan),
        ("stream", "slow"),
        ("random_state", -1),
        ("random_state", 2**32),
    ],
)
def test_a_bad_option_of_the_generator_is_named(name, value):
    with pytest.raises(InputError, match=name):
        make_shortest_path(**{name: value})


@pytest.mark.parametrize(("name", "value"), [("grid", 1), ("grid", "3"), ("binary", "no")])
def test_a_bad_option_of_the_model_is_named(name, value):
    with pytest.raises(InputError, match=name):
        shortest_path_model(**{name: value})
