import pytest
from support import set_flags

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.models.opening import describe_duration


@pytest.mark.parametrize(
    ("verb", "example", "settings", "opening", "detail"),
    [
        ("simulate", "time_trace", ["time.steps=50"], "Simulating 1 s of a ", "unknowns of degree"),
        ("simulate", "water_tank", ["solver.forward_model=one_way"], "Simulating ", "transverse mode"),
        ("reconstruct", "water_tank", [], "Fitting B/A and 1 uncertain number to 1 record, ", "transverse mode"),
        (
            "reconstruct",
            "time_trace_noisy",
            ["time.steps=200"],
            "Fitting f(p) to 1 record, with finite ",
            "unknowns of",
        ),
    ],
)
def test_the_first_line_is_for_a_user_and_the_details_need_verbose(
    tmp_path, capsys, verb, example, settings, opening, detail
):
    words = [verb, str(fw.example(example) / "case.toml"), "--no-pictures", *set_flags(*settings)]
    assert main([*words, "--out", str(tmp_path / "plain")]) == 0
    plain = capsys.readouterr().out
    assert plain.startswith(opening) and "estimate" in plain.splitlines()[0].lower() and detail not in plain
    assert main([*words, "--out", str(tmp_path / "verbose"), "--verbose"]) == 0
    first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.startswith(opening) and detail in second


@pytest.mark.quick
@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "a few seconds"), (4, "up to 7 s"), (30, "15 s to 1 min"), (3600, "30 min to 2 h"), (1e6, "100 h to 600 h")],
)
def test_an_estimate_is_a_range_of_round_times(seconds, text):
    assert describe_duration(seconds, 2) == text
