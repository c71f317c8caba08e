import math
import random

import pytest

from elute.monitoring.site import trends
from elute.monitoring.site.writer import open_for_writing

SERIES = trends.TrendSeries("well", "sample", "a", "area", "V·s", None, None)


@pytest.mark.parametrize("seed", range(4))
def test_plot_points_are_few_and_include_extremes(tmp_path, seed):
    rng = random.Random(seed)
    choices = [0.0, 0.0, 1.0, None] if seed % 2 else []
    points = [
        trends.TrendPoint(
            index, 1e9 + 600 * index + rng.random(), rng.choice([*choices, rng.gauss(0, 1)]), ""
        )
        for index in range(2500)
    ]
    with open_for_writing(tmp_path / "s.db") as site:
        with site.transaction():
            for point in rng.sample(points, len(points)) if seed < 2 else points:
                trends.add_point(site, SERIES, point)
        for _ in range(12):
            first = rng.randrange(1500)
            span_points = points[first : first + rng.randrange(1, 2000)]
            plot_points, is_complete = trends.select_plot_points(
                site, 1, span_points[0].time_s, span_points[-1].time_s + 1
            )
            assert is_complete == (plot_points == span_points) == (len(span_points) <= 600)
            assert set(plot_points) <= set(span_points)
            assert len(plot_points) < 700
            assert plot_points[-1] == span_points[-1]
            for day in {point.time_s // 2**16 for point in span_points}:
                all_values, plot_values = (
                    [
                        math.inf if candidate.value is None else candidate.value
                        for candidate in subset
                        if candidate.time_s // 2**16 == day
                    ]
                    for subset in (span_points, plot_points)
                )
                assert min(plot_values) == min(all_values)
                assert max(plot_values) == max(all_values)
