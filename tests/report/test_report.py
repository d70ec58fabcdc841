import json
import math
from html.parser import HTMLParser

import pytest

import tgc_models as tgc
from tgc_models.report import Report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.links, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.images += [value for name, value in attributes if name == "alt"]
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_json_of_a_gaussian_fit(gaussian, tmp_path):
    Report(gaussian, levels=0.95).to_json(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    fit = document["fits"]["fit"]
    assert (document["format"], document["version"]) == ("tgc_models report", 1)
    assert fit["intervals"]["b"][0]["segments"] == [pytest.approx([2 - 1.96, 2 + 1.96], abs=1e-3)]
    assert fit["goodness_of_fit"]["p_value"] == pytest.approx(math.erfc(2 / math.sqrt(2)))


def test_the_page_is_self_contained_and_keeps_names_as_text(fits, study, tmp_path):
    results = {"<u>one": fits["calibration"], "<u>two": study}
    report = Report(results, title="<script>x</script>", warnings=["<s>careful"], inputs="<q>file")
    report.to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "u", "s", "q", "b", "i", "link"}
    for name in (
        "<script>x</script>",
        "<u>one",
        "<s>careful",
        "<q>file",
        "<i>$lumi$",
        *results["<u>one"].model.channels,
    ):
        assert name in page.text
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    kinds = [description.split()[0] for description in page.images]
    assert kinds == ["Scan", "Data", "Calibration", "Iteration", "Impacts", "Toys", "Coverage"]


def test_toy_intervals_are_those_of_the_result(counting):
    result, (name,) = tgc.fit(counting, [112, 70, 52]), counting.couplings
    report = Report(result, levels=[0.9], method="toys", n=300, seed=4)
    (interval,) = report.to_dict()["fits"]["fit"]["intervals"][name]
    expected = result.interval(name, 0.9, method="toys", n=300, seed=4)
    assert interval["segments"] == [list(each) for each in expected.segments]
    assert "90% CL, toys" in str(report)
    assert expected.text in str(report)


def test_each_warning_appears_once_with_its_fit(gaussian):
    model = tgc.BinnedModel.from_templates(tgc.Quadratic(["c"], [[100, -40, 20]]))
    with pytest.warns(tgc.TGCWarning, match="another minimum"):
        result = tgc.fit(model, [100])
    report = Report({"twin": result, "plain": gaussian}, warnings=["from a reader", *result.warnings])
    assert report.to_dict()["warnings"] == ["from a reader", f"twin: {result.warnings[0]}"]
    assert "] or [" in str(report)


def test_a_fit_without_an_estimate_shows_no_number(channel, tmp_path):
    (name,) = channel.signal.couplings
    model = tgc.CalibrationModel([channel], bounds={name: (-0.2, 0.2)})
    with pytest.warns(tgc.TGCWarning):
        result = tgc.fit(model, channel.signal.sample({name: 1.5}, luminosity=1, seed=1))
    report = Report(result)
    assert str(report).splitlines()[-1].split() == [name, "no", "solution"]
    assert report.to_dict()["fits"]["fit"]["intervals"] == {}
    report.to_html(tmp_path / "report.html")
    assert "there is no estimate" in Page(tmp_path / "report.html").text


def test_the_wrong_input_is_named(gaussian):
    with pytest.raises(tgc.TGCError, match="needs the result"):
        Report(gaussian.model)
    with pytest.raises(tgc.TGCError, match="two couplings"):
        Report(gaussian, contours=["a", "b"])
