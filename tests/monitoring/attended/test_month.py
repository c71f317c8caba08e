import pytest

from local_broker import MOSQUITTO
from soak_test import run_soak_test


@pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto")
def test_day_of_faults_and_broker_outage_accounts_for_every_cycle(tmp_path):
    account = run_soak_test(tmp_path, 144, lambda _: None)
    assert dict(account.fault_counts) == {"disconnects": 2, "resets": 2, "crashes": 2}
    assert account.status_counts.total() == 144
    assert min(account.status_counts["interrupted"], account.status_counts["missed"]) > 0
    assert (
        account.status_counts["complete"] + account.status_counts["interrupted"]
        == account.injection_count
    )
    assert account.undelivered_count == 0
    assert account.duplicate_count == 0
