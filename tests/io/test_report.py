import hashlib
import re
from html.parser import HTMLParser

import pytest
from support import set_flags, summary

import fem_westervelt as fw
from fem_westervelt.cli import main
from fem_westervelt.io.results.display import format_with_std

pytestmark = pytest.mark.quick


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data + "\n"


def test_the_report_is_self_contained_and_escapes_names(tmp_path, capsys):
    folder = tmp_path / "<img src=x onerror=alert(1)>"
    assert main(["examples", "water_tank", "--out", str(folder)]) == 0
    flags = ["--out", str(tmp_path / "out"), "--no-pictures", "--set", "medium.density=998 ± 5"]
    assert main(["reconstruct", str(folder / "case.toml"), *flags]) == 0
    page, reported = Page((tmp_path / "out/report.html").read_text()), summary(tmp_path / "out")
    assert not {"img", "script", "link"} & set(page.tags) and not {"src", "href"} & page.attributes
    assert page.tags.count("svg") == 3
    checksum = hashlib.sha256((folder / "far.csv").read_bytes()).hexdigest()
    headline = format_with_std(reported["b_over_a"], reported["b_over_a_std"])
    for text in (str(folder / "far.csv"), checksum, headline, reported["versions"]["dolfinx"], *reported["budget"]):
        assert text in page.text
    printed = capsys.readouterr().out
    assert re.search(r"medium\.density +0\.03", printed)
    assert re.search(r"medium\.density += 998 ± 5 kg/m³ +\(prior 998 ± 5 kg/m³\)", printed)
    assert re.search(r"sound_speed += 14\d\d\.\d+ ± 0\.\d+ m/s", printed) and printed.count("sound_speed =") == 1
    assert "998 ± 5 kg/m³" in page.text
    assert fw.load_result(tmp_path / "out").parameters == reported["parameters"]


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (5.01081, 0.0136, "5.011 ± 0.014"),
        (366082.7, 876.6, "366100 ± 900"),
        (5.191e-7, 4.79e-10, "(519.1 ± 0.5)e-9"),
        (5.472991, 0.063, "5.47 ± 0.06"),
        (-0.001, 0.096, "0.00 ± 0.10"),
    ],
)
def test_a_value_is_given_to_the_digits_of_its_deviation(value, std, text):
    assert format_with_std(value, std) == text


def test_simulate_writes_a_folder_for_each_shot_and_the_resolved_case_fits_them(tmp_path):
    shots = [f"shot.{name}.medium.diffusivity={value}" for name, value in (("thin", 0), ("thick", 1e-5))]
    flags = ["--no-pictures", *set_flags(*shots)]
    case = str(fw.example("water_tank") / "case.toml")
    assert main(["simulate", case, "--out", str(tmp_path / "a"), *flags]) == 0
    thin, thick = (fw.load_result(tmp_path / "a" / name).traces["far"].max() for name in ("thin", "thick"))
    assert 0.99 * thin < thick < thin
    assert main(["simulate", case, "--out", str(tmp_path / "a"), *flags]) == 2
    assert main(["reconstruct", case, "--out", str(tmp_path / "b"), *flags]) == 0
    assert (
        main(["reconstruct", str(tmp_path / "b/resolved_case.toml"), "--out", str(tmp_path / "c"), "--no-pictures"])
        == 0
    )
    assert summary(tmp_path / "c")["b_over_a"] == summary(tmp_path / "b")["b_over_a"]
    assert {path.name for path in (tmp_path / "b/fit").iterdir()} == {"thin.far.csv", "thick.far.csv"}
