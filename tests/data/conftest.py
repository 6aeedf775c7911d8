import pytest

import bayesspec as bs


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return bs.read_table(tmp_path / "file", **options)

    return write_and_read
