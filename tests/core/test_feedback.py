"""When the progress bar shows, and that it tells the truth."""

import re

import numpy as np
import pytest
from scipy import stats

import unbiased_loo as ul
from unbiased_loo._core import feedback

CALL = np.arange(9.0), ul.NormalMean(sigma=stats.halfnorm(), prior_sd=2)


@pytest.mark.parametrize(
    ("progressbar", "terminal", "long", "shown"),
    [
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
        (True, False, False, True),
    ],
)
def test_when_the_bar_shows(progressbar, terminal, long, shown, monkeypatch, capsys):
    monkeypatch.setattr(feedback, "SECONDS_BEFORE_BAR", 0 if long else np.inf)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    ul.loo(*CALL, progressbar=progressbar)
    text = capsys.readouterr().err
    assert text.rstrip().endswith("nodes.") if shown else text == ""
    assert len(text) < 500


def test_a_share_is_shown_only_while_the_total_is_known(capsys):
    with feedback.Progress(True) as progress:
        progress.pause = 0
        for expected in (None, 4):
            progress.begin(expected)
            for _ in range(5):
                progress.advance(1)
    assert re.findall(r"(\d+)%", capsys.readouterr().err) == ["25", "50", "75", "100"]


def test_progressbar_must_be_a_flag():
    with pytest.raises(TypeError, match="True, False or None"):
        ul.loo(*CALL, progressbar="yes")
