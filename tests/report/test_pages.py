import shutil
from importlib import metadata

import numpy as np
import pandas as pd
import pytest

import coughnet
from coughnet.report.counts import write_count_report

ODD = {"007": "../x", "anna": "<b>bold</b>", "P3": "=1+1", "P4": r"$\frac$"}


@pytest.fixture(scope="module")
def odd_run(edited, tmp_path_factory):
    out = tmp_path_factory.mktemp("odd") / "run"
    return coughnet.lopo(
        edited(lambda t: t.replace({"patient": ODD})), out=out, epochs=1, workers=1
    )


def test_odd_ids_stay_text_in_tables_and_folders(odd_run, tmp_path):
    assert [path.name for path in odd_run.out.parent.iterdir()] == ["run"]
    assert len(list(odd_run.out.glob("folds/*/model.ckpt"))) == 4
    for name in ("patients.csv", "predictions.csv"):
        assert set(pd.read_csv(odd_run.out / name)["patient"]) == {
            "../x",
            "<b>bold</b>",
            "'=1+1",
            r"$\frac$",
        }
    assert list(coughnet.check(odd_run.out / "predictions.csv").table["patient"]) == list(
        ODD.values()
    )


def test_odd_ids_stay_text_in_the_browser(odd_run, visit):
    page = visit(odd_run.out)
    assert page.locator("td:first-child").all_inner_texts() == list(ODD.values())
    assert page.locator("b").count() == 0


def test_the_count_page_plays_its_clips(visit, scenes, scene_model, tmp_path):
    audio = shutil.copy(scenes.parent / "audio" / "sim01-night1.flac", tmp_path / "<i>$a^$.flac")
    result = coughnet.count(
        audio,
        checkpoint=scene_model,
        clips=True,
        recorded_at="2026-03-14 23:59",
        out=tmp_path / "out",
    )
    page = visit(result.out)
    assert page.locator("dd").first.inner_text() == str(result.summary["coughs"])
    assert page.locator("i").count() == 0 and page.locator("audio").count() > 5
    page.click("h1")
    page.evaluate("document.querySelector('audio').play()")
    assert page.evaluate("document.querySelector('audio').duration") == 1


def test_nights_that_were_not_recorded_do_not_look_quiet(visit, count_of, tmp_path):
    lengths = {"01-10": 8, "01-12": 2, "01-13": 8, "06-01": 8}
    files = [("<b>x</b>", f"2026-{day} 23:00", hours * 3600, []) for day, hours in lengths.items()]
    summary = count_of(tmp_path, [*files, ("y", "2026-01-10 23:00", 8 * 3600, [5, 6])])
    write_count_report(tmp_path, summary | {"method": "isa"}, False)
    page = visit(tmp_path, width=360)
    assert page.locator("h2").all_inner_texts()[:3] == ["Cohort", "Patient <b>x</b>", "Patient y"]
    trend = page.locator("svg").nth(1)
    assert trend.locator("title").all_text_contents() == [
        "2026-01-10: 0 coughs in 8.0 h (full)",
        "2026-01-11: missing",
        "2026-01-12: 0 coughs in 2.0 h (partial)",
        "2026-01-13: 0 coughs in 8.0 h (full)",
        "138 nights not recorded",
        "2026-06-01: 0 coughs in 8.0 h (full)",
    ]
    styles = """svg => [0, 1, 2].map(x => [...svg.querySelectorAll('path')]
        .filter(path => path.isPointInFill(new DOMPoint(x + 0.5, 10)))
        .map(path => path.getAttribute('class')))"""
    assert trend.evaluate(styles) == [["blank"], [], ["behind-partial"]]


def test_a_cohort_with_long_ids_gaps_and_short_nights_reads_on_a_phone(visit, count_of, tmp_path):
    ids = [f"STUDY-NL-EINDHOVEN-2026-{number:03}" for number in (1, 2)]
    nights = [("03-02", 8, 45), ("03-03", 2, 200), ("03-04", 0.5, 400), ("04-13", 8, 200)]
    files = [
        (patient, f"2026-{day} 23:00", int(3600 * hours), np.arange(hours * rate) * 3600 / rate)
        for patient in ids
        for day, hours, rate in nights
    ]
    summary = count_of(tmp_path, [(*file[:3], list(file[3])) for file in files])
    write_count_report(tmp_path, summary | {"method": "isa"}, False)
    page = visit(tmp_path, width=390)
    cohort, trend = (page.locator(".chart").nth(at) for at in (0, 1))
    assert cohort.locator(".rows span").all_inner_texts() == ids
    assert cohort.evaluate("c => c.scrollWidth <= c.clientWidth")
    assert cohort.locator(".x span").all_inner_texts() == ["1", "3", "43"]
    lower_halves = """svg => [0, 1, 2, 4].map(x => [...svg.querySelectorAll('path')]
        .find(path => path.isPointInFill(new DOMPoint(x + 0.5, 0.75))).getAttribute('class'))"""
    assert cohort.locator("svg").evaluate(lower_halves) == ["level5", "level7", "level8", "level7"]
    assert trend.locator(".plot span").all_inner_texts() == ["//", "▲"]
    assert "2026-03-04 (400 an hour in 30 min)" in page.inner_text("body")
    rate = page.locator("table").first.locator("td").nth(1).bounding_box()
    assert rate["x"] + rate["width"] < 390


def test_a_failed_microphone_and_each_patients_model_are_shown(visit, count_of, tmp_path):
    nights = [("a", 10, [5]), ("a", 11, None), ("b", 10, [5])]
    summary = count_of(tmp_path, [(p, f"2026-01-{day} 23:00", 28800, at) for p, day, at in nights])
    table = pd.read_csv(tmp_path / "nights.csv")
    table.assign(model=["a/model.ckpt"] * 2 + ["shipped x"]).to_csv(
        tmp_path / "nights.csv", index=False
    )
    models = {"method": "model", "model": "cnn", "operating_point": "even", "own_models": ["a"]}
    write_count_report(tmp_path, summary | models | {"shipped_checkpoint": "x"}, False)
    page = visit(tmp_path)
    assert "their own model, and the others by the shipped x." in page.inner_text("body")
    assert "a/model.ckpt" in page.locator("table").first.inner_text()
    failed, sound = (page.locator(".chart").nth(at).inner_text() for at in (1, 3))
    assert "✕" in failed and "may have failed" in failed and "may have failed" not in sound


def test_a_validation_names_its_worst_patient_and_parts_its_errors(
    visit, edited, checkpoint, tmp_path
):
    def with_kinds(table):
        wrong = (table["patient"] == "anna") & (table["start"] < 8)
        return table.assign(label=table["label"] ^ wrong, sound=[f"s{at}" for at in table.index])

    run = coughnet.evaluate(edited(with_kinds), checkpoint=checkpoint, out=tmp_path)
    page = visit(run.out, width=390)
    text, others = page.inner_text("body"), run.summary["others"]
    missed, false = text.partition("Missed coughs, by kind")[2].split("Other sounds taken for")
    assert "Worst: anna" in text and f"25 of {others} kinds" in false
    assert f"25 of {run.summary['coughs']} kinds" in missed
    assert page.evaluate("[...document.images].every(i => i.width > 0.5 * i.naturalWidth)")


def test_compare_refuses_ids_that_a_spreadsheet_changed(study, tmp_path):
    shutil.copytree(study.out, tmp_path / "copy")
    table = tmp_path / "copy" / "patients.csv"
    table.write_bytes(table.read_bytes().replace(b"007,", b"7,", 1))
    with pytest.raises(coughnet.InputError, match="spreadsheet may have changed"):
        coughnet.compare([study.out, tmp_path / "copy"], out=tmp_path / "out")


def test_every_plot_has_a_vector_twin_and_the_version_is_named(study):
    page, version = (study.out / "report.html").read_text(), metadata.version("coughnet")
    plots = list(study.out.glob("*.png"))
    assert len(plots) == page.count("<img")
    assert all("<svg" in plot.with_suffix(".svg").read_text() for plot in plots)
    assert study.summary["coughnet_version"] == version and f"coughnet {version}" in page
