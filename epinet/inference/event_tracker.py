"""Turns a run of window scores into events."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epinet.io.annotations.events import Event


@dataclass
class _Open:
    onset: float
    end: float
    involved: np.ndarray
    score_sum: float = 0.0
    windows: int = 0


@dataclass(frozen=True)
class Rule:
    threshold: float
    smooth: int
    min_duration: float
    min_channels: int


class EventTracker:
    """For one gapless stretch. A window speaks for one hop around its centre; the first and last reach to the ends.

    Scores come as one value for each name in `channels`, or as one for all where there are no names; NaN is flat.
    """

    def __init__(
        self,
        rule: Rule,
        channels: Sequence[str],
        onset: float,
        hop_s: float,
        on_score: Callable[[float, float], None] | None,
    ) -> None:
        self._rule, self._channels, self._onset, self._hop_s, self._on_score = rule, channels, onset, hop_s, on_score
        self._recent: deque[tuple[float, np.ndarray]] = deque(maxlen=rule.smooth)
        self._seen = 0
        self._open: _Open | None = None

    def _close(self) -> list[Event]:
        ended, self._open = self._open, None
        if ended is None or ended.end - ended.onset < self._rule.min_duration - 1e-9:
            return []
        names = tuple(name for name, involved in zip(self._channels, ended.involved, strict=False) if involved)
        return [Event(ended.onset, ended.end - ended.onset, ended.score_sum / ended.windows, names)]

    def _judge(self, behind: int) -> list[Event]:
        """Decide on the window that lies `behind` the newest one."""
        centre, own = self._recent[-1 - behind]
        around = [scores for _, scores in self._recent][-1 - behind - self._rule.smooth // 2 :]
        smoothed = np.where(np.isnan(own), 0, np.nan_to_num(around).mean(0))
        score = float(np.sort(smoothed)[-self._rule.min_channels])
        if self._on_score:
            self._on_score(centre, score)
        if score < self._rule.threshold:
            return self._close()
        onset = self._onset if self._seen == behind + 1 else centre - self._hop_s / 2
        event = self._open = self._open or _Open(onset, onset, np.zeros(len(own), bool))
        event.end = centre + self._hop_s / 2
        event.involved |= smoothed >= self._rule.threshold
        event.score_sum, event.windows = event.score_sum + score, event.windows + 1
        return []

    def add(self, centre: float, scores: np.ndarray) -> list[Event]:
        self._recent.append((centre, scores))
        self._seen += 1
        return self._judge(self._rule.smooth // 2) if self._seen > self._rule.smooth // 2 else []

    def finish(self, end: float) -> list[Event]:
        undecided = min(self._seen, self._rule.smooth // 2)
        events = [event for behind in reversed(range(undecided)) for event in self._judge(behind)]
        if self._open:
            self._open.end = end
        return events + self._close()
