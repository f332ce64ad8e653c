from torchfpk.comparison.table import columns, median_and_range


def test_a_median_comes_with_its_range_unless_there_is_one_value():
    assert median_and_range([0.3, 0.1, 0.25]) == "0.25 (0.1 to 0.3)"
    assert median_and_range([0.3]) == "0.3"


def test_columns_keep_the_order_in_which_they_first_appear():
    assert columns([{"b": 1, "a": 2}, {"c": 3, "a": 4}]) == ["b", "a", "c"]
