import pytest

from epinet.studies.papers import Claim
from epinet.studies.reproduction import Reproduction, verdict
from tests.helpers import SMALL


@pytest.mark.parametrize(("published", "word"), [(99, "not reproduced"), (95, "within interval"), (89, "exceeded")])
def test_a_published_figure_is_judged_by_our_interval(published, word):
    assert verdict(published, (0.9, 0.95)) == word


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
