import numpy as np

from torchfpk.result.band import student_band


def test_two_replicates_by_hand():
    # s = sqrt(2), and Student's t with one degree of freedom is Cauchy's distribution.
    half = np.tan(0.475 * np.pi)
    np.testing.assert_allclose(student_band(np.array(2.0), np.array([1, 3])), [2 - half, 2 + half])


def test_it_covers_the_mean_of_normal_replicates_95_times_in_100():
    draws = np.random.default_rng(0).normal(size=(4, 100_000))
    lower, upper = student_band(draws.mean(axis=0), draws)
    assert abs(((lower < 0) & (upper > 0)).mean() - 0.95) < 0.003
