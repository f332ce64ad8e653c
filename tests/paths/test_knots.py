import numpy as np
import pytest

from torchfpk.paths.clock import Clock
from torchfpk.paths.knots import clock_for, place_knots


def test_each_time_is_a_knot_that_rests_on_enough_equal_steps():
    times = np.array([7.3, 0.0, 1e-9, 0.0312, 0.31, 0.3, 0.1 + 0.2, 0.30001, 7.3])
    knots = place_knots(Clock(7.3, 91), times, 16)
    np.testing.assert_allclose(knots.places[knots.rows] * 7.3 / 91, times, rtol=1e-12)
    assert knots.rows[5] == knots.rows[6] != knots.rows[7]
    for own, level in knots.levels():
        np.testing.assert_allclose(level.places[level.rows] * level.clock.dt, times[own])
        assert set(range(level.clock.steps + 1)) <= set(level.places)
        assert (level.places[level.rows][times[own] > 0] >= 16).all()


@pytest.mark.parametrize("count", [8, 701, 5000])
def test_steps_land_on_even_times_even_if_those_were_held_in_float32(count):
    times = np.linspace(0, 6.1, count, dtype=np.float32).astype(float)
    clock = clock_for(times, 0.043)
    assert clock.dt <= 0.043 and clock.steps % (count - 1) == 0
    assert not place_knots(clock, times, 1).splits


def test_a_crowd_of_times_does_not_shorten_every_step():
    assert clock_for(np.r_[np.linspace(5, 5.001, 11), 10], 0.05).steps == 200
