import pytest

from torchfpk.sampling.bias import measure_bias


@pytest.mark.parametrize("order", [0.6, 1.3, 2.0])
def test_the_order_is_measured_and_gives_the_step_for_a_target(order):
    def bias(divisor):
        return 0.37 / divisor**order

    found = measure_bias(lambda k: bias(k / 2) - bias(k), 0.02, 1, 1024)
    assert (found.order, found.size) == pytest.approx((order, bias(found.divisor)))
    assert 0.5 <= found.factor_for(0.02) <= 2
    assert bias(found.divisor / found.factor_for(0.02)) == pytest.approx(0.02)
