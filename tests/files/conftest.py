import pytest

import elute


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return elute.read(tmp_path / "t.csv", **options)

    return write_and_read
