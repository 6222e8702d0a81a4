import pytest

from epinet.studies.papers import CLAIMS, Claim
from epinet.studies.reproduction import Reproduction, verdict
from tests.helpers import SMALL


@pytest.mark.parametrize(("published", "word"), [(99, "not reproduced"), (95, "within interval"), (89, "exceeded")])
def test_a_published_figure_is_judged_by_our_interval(published, word):
    assert verdict(published, (0.9, 0.95)) == word


def test_a_published_balanced_accuracy_is_set_beside_ours(tmp_path):
    # Onay's tables III to V give these sensitivities and specificities.
    published = {"AB-E-knn": (100, 92.8), "AB-E-mlp": (96, 89.4), "CD-E-svm": (94.2, 82.6)}
    for claim in (claim for claim in CLAIMS if claim.name in published):
        assert (claim.metric, claim.accuracy) == ("balanced_accuracy", pytest.approx(sum(published[claim.name]) / 2))
    overrides = "data=demo", "~data.task", "model=rqa_knn", *SMALL, "data.subjects=10", "data.samples=512"
    work = Reproduction([Claim("onay", "uneven", 90, overrides, 1, metric="balanced_accuracy")], tmp_path, quick=False)
    assert not work.run()
    run, (row,) = next(iter(work.runs.values())), work.table().to_dict("records")
    assert run.score("accuracy") != run.score("balanced_accuracy")
    assert row["Its protocol"].startswith(f"{100 * run.score('balanced_accuracy'):.2f}")
    fitted = run.metrics["fitted"]
    assert (fitted["dimension"], fitted["delay"], fitted["embedding_at_limit"]) == (7, 4, 0)
    assert sum(share for key, share in fitted.items() if key.startswith("kept_")) == pytest.approx(6)
    assert "DET" in str(work.kept_measures())


def test_missing_data_leaves_its_row_empty_and_the_others_whole(tmp_path):
    claims = [
        Claim("dhande", "absent", 100, (f"data.root={tmp_path / 'nowhere'}",), 60),
        Claim(
            "bao2009",
            "simulated",
            90,
            ("data=demo", "data.window=512", "data.lowpass=40", *SMALL),
            60,
            on_other_data=True,
        ),
    ]
    work = Reproduction(claims, tmp_path, quick=False)
    assert work.remaining()[0] == 4
    (problem,) = work.run()
    absent, simulated = work.table().to_dict("records")
    assert "nowhere" in problem and work.remaining()[0] == 2
    assert (absent["Its protocol"], absent["Published figure"]) == ("not run", "")
    assert [simulated[key] for key in ("Split", "Strictest split", "Published figure")] == [
        "segment",
        "subject",
        "on other data",
    ]
