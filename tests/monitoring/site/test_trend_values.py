import math

from elute.monitoring.site import trends, validity
from elute.monitoring.site.database import open_for_reading
from elute.monitoring.site.trend_values import load_trend, to_optional_floats
from support.scheduled_sites import store_mixed_site


def test_arrays_equal_the_values_assessed_one_by_one(tmp_path):
    null_codes = set()
    with open_for_reading(store_mixed_site(tmp_path / "s.db", 120)) as site:
        for series in trends.list_series(site):
            values = validity.load_values(site, series.id, -math.inf, math.inf)
            trend = load_trend(site, series, -math.inf, math.inf)
            for name in ("cycle", "time_s", "low", "high", "min_limit", "max_limit"):
                expected = [getattr(value, name) for value in values]
                assert to_optional_floats(getattr(trend, name)) == expected
            for name in (
                "flags",
                "null_code",
                "reason",
                "is_valid",
                "is_non_detect",
                "is_lower_bound",
            ):
                assert getattr(trend, name).tolist() == [getattr(value, name) for value in values]
            null_codes.update(trend.null_code)
    assert null_codes >= {"", "AL", "AN", "DA"}
