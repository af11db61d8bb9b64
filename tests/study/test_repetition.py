"""What `analyze` says of habits and schedules, against observers of a real site's releases."""

import dp_accounting
import numpy as np
import pytest
from scipy import stats

import dplq
from support.hostile import drive, flat
from support.scenarios import slow

DAY, SETTLED = 288, 2 * 288
SCHEDULE = [("06:30", 21), ("22:30", 17.5)]
MEAN = (21 * 16 + 17.5 * 8) / 24


def released(count, days, *, epsilon=1, **keys):
    """Of flats that are alike, once their filters have settled."""
    options = {key: keys.pop(key) for key in ("gain", "noisy", "seed", "pushes") if key in keys}
    scenario = flat(count=count, site="flats", **keys).with_epsilon(epsilon)
    return drive(scenario, None, SETTLED + days * DAY, honest=True, **options).sent[SETTLED:, :count]


def assert_the_best_test_is_right(share, days, first, second, count=1000):
    """It is told how both worlds would look without any noise, and picks the nearer."""
    clean = [released(1, days, epsilon=1e9, **world) for world in (first, second)]
    right = 0
    for seed, world in enumerate((first, second)):
        seen = released(count, days, noisy=True, seed=2 * seed, **world)
        right += int((np.argmin([((seen - each) ** 2).sum(axis=0) for each in clean], axis=0) == seed).sum())
    assert stats.binomtest(right, 2 * count, share).pvalue > 1e-3, right / (2 * count)


@pytest.mark.parametrize(("error", "days"), [(1, 7), slow(0, 7), slow(0, 30), slow(1, 30)])
def test_a_schedule_shows_as_soon_as_analyze_says(error, days):
    leak = dplq.analyze(flat(schedule=SCHEDULE)).agents[0].schedule_leak[error]
    share, gain = leak.accuracy_in_a_week if days == 7 else leak.accuracy_in_a_month, 1 - leak.gain_error
    assert_the_best_test_is_right(share, days, {"schedule": SCHEDULE, "gain": gain}, {"reference": MEAN, "gain": gain})
    assert stats.norm.cdf(stats.norm.ppf(leak.accuracy_in_a_week) * (leak.days_to_show / 7) ** 0.5) == pytest.approx(
        0.9
    )


def test_on_the_model_it_does_not_show_at_all():
    scheduled, steady = (released(2, 3, noisy=True, **keys) for keys in ({"schedule": SCHEDULE}, {"reference": MEAN}))
    np.testing.assert_allclose(scheduled, steady, atol=1e-8, rtol=0)


@pytest.mark.long
def test_a_daily_habit_shows_as_often_as_analyze_says():
    found = dplq.analyze(flat()).agents[0]
    pushes = dict.fromkeys(range(SETTLED, SETTLED + 30 * DAY, DAY), np.array([found.hidden.push[0], 0]))
    assert_the_best_test_is_right(found.habit[0].best_accuracy, 30, {"pushes": pushes}, {})


def test_a_habits_epsilon_is_that_of_an_independent_accountant():
    found = dplq.analyze(flat()).agents[0]
    for habit in found.habit:
        accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
        accountant.compose(dp_accounting.GaussianDpEvent(dplq.noise_multiplier(1, 0.001)), habit.days)
        assert habit.epsilon == pytest.approx(accountant.get_epsilon(0.001), rel=2e-3)


def test_the_command_gives_both(cli):
    text = " ".join(cli("analyze", "thermostat").split())
    assert "daily for 365 days" in text
    assert "input gain 30% below the model's" in text
