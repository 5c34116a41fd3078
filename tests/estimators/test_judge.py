import numpy as np
import pytest
from integer_cases import CASES, batch_of, knapsack, lot_sizing, optima
from numpy.testing import assert_allclose

from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.judge import Judge
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.programme.batch import row_dot

HELD_OUT, TRAINING = np.arange(10), np.arange(10, 30)


def hindsight_of(case, **options):
    return Hindsight.solve(batch_of(*case), case[2], n_jobs=1, **options)


@pytest.mark.parametrize("name", CASES)
def test_estimates_rank_clear_cases_and_confirmed_regrets_are_exact(name):
    held_out = hindsight_of(CASES[name](30)).take(HELD_OUT, TRAINING)
    batch, Z, judge = held_out.batch, held_out.Z, Judge(held_out, 1)
    wrong = Z[:, ::-1]
    estimates = judge.estimate(np.array([Z, wrong])).mean(axis=1)
    assert estimates[0] < 0.5 * estimates[1]
    cost = batch.cost(Z)
    expected = row_dot(cost, optima(batch, batch.cost(wrong)) - optima(batch, cost))
    assert_allclose(judge.confirm(wrong), expected, atol=1e-4)


def test_a_samples_own_best_decision_does_not_flatter_it():
    hindsight = hindsight_of(knapsack(30))
    alike = (hindsight.best == hindsight.best[0]).all(axis=1)
    held_out, others = np.flatnonzero(alike), np.flatnonzero(~alike)
    perfect = hindsight.Z[None, held_out]
    assert hindsight.scores_on_pool
    assert (Judge(hindsight.take(held_out, others)).estimate(perfect) > 0).all()
    assert not Judge(hindsight.take(held_out)).estimate(perfect).any()


def test_plans_that_cannot_be_shared_are_completed_for_scoring_but_not_trained_on():
    hindsight = hindsight_of(lot_sizing(30))
    assert hindsight.scores_on_pool and not hindsight.trains_on_pool
    oracle, anchors = hindsight.stand_in()
    assert not oracle.integer and anchors is hindsight.relaxed_best


def test_without_time_the_relaxation_stands_in_and_nothing_is_confirmed():
    case = knapsack(30)
    unsolved = hindsight_of(case, integer_deadline=0.0)
    assert not unsolved.is_exact and (unsolved.best % 1).any()
    assert not Judge(unsolved).estimate(case[2][None]).any()
    with pytest.raises(OutOfTimeError):
        Judge(hindsight_of(case).take(HELD_OUT, TRAINING), deadline=0.0).confirm(case[2][HELD_OUT])
