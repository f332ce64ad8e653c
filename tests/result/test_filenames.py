from torchfpk.result.filenames import subfolders


def test_subfolders_are_distinct_and_valid_on_any_file_system():
    long = "\N{MATHEMATICAL ITALIC SMALL X}" * 64
    views = [["x", "v"], ["v", "x"], ["a_b", "c"], ["a", "b_c"], ["q"], ["Q"], ["aux"]]
    *names, first, second = subfolders([*views, [long, "a"], [long, "b"]])
    assert names == ["", "v_x", "a_b_c-3", "a_b_c-4", "q-5", "Q-6", "aux-7"]
    assert first != second
    assert len(first.encode()) <= 143
