import html
import re
import shutil

import pytest
from helpers import invoke

import jaxga
from jaxga._paper import report
from jaxga._paper.claims import CLAIMS


def test_names_stay_text_in_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "FIGURES", [report.Picture("a", "<b>$x_1$", ("<i>",), None)])
    claims = report.verdicts({}, quick=False)
    page = report.write_report({}, claims, tmp_path, quick=False).read_text("utf-8")
    assert html.escape("<b>$x_1$") in page
    assert "<b>" not in page
    assert "<i>" not in page


@pytest.mark.system
def test_the_quick_paper(tmp_path):
    paper = ("paper", "--quick", "--out", tmp_path)
    assert invoke(*paper).exit_code == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert len(list(tmp_path.glob("figures/figure-?.png"))) == 7
    assert len(list(tmp_path.glob("animations/*.gif"))) == page.count("data:image/gif") == 5
    assert "This is a quick report" in page
    assert page.count(">no verdict: quick run<") == len(CLAIMS)
    assert set(re.findall("Run: jaxga paper ([^<]*)", page)) == {"hypothesis"}
    whole, frames = (jaxga.load(tmp_path / "results" / f"u-f1{end}.nc") for end in ("", "-frames"))
    assert frames.one_frequency.equals(whole.one_frequency[:1])

    shutil.rmtree(tmp_path / "animations")
    for path in tmp_path.glob("results/*-frames.nc"):
        path.unlink()
    (tmp_path / "results" / "qc.nc").write_bytes(b"damaged")
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/[!q]*.nc")}
    refusal, redrawn = invoke(*paper), invoke(*paper, "--redraw")
    assert (refusal.exit_code, redrawn.exit_code) == (1, 1)
    assert "qc.nc is damaged" in refusal.stderr
    assert "u-f1-frames.nc is missing" in redrawn.stdout
    assert "Run: jaxga paper qc" in (tmp_path / "report.html").read_text("utf-8")
    assert invoke(*paper, "qc", "--overwrite").exit_code == 0
    assert jaxga.load(tmp_path / "results" / "qc.nc").clamped_loci.any()
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}


@pytest.mark.slow
def test_the_quick_hypothesis(tmp_path):
    assert invoke("paper", "hypothesis", "--quick", "--out", tmp_path).exit_code == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count(">no verdict: quick run<") == 5 and "paper hypothesis" not in page
    first, *others = sorted(tmp_path.glob("hypothesis/*/*.nc"))
    stamps = [path.stat().st_mtime_ns for path in others]
    first.unlink()
    assert invoke("paper", "hypothesis", "--quick", "--out", tmp_path).exit_code == 0
    assert (tmp_path / "report.html").read_text("utf-8") == page
    assert stamps == [path.stat().st_mtime_ns for path in others]
