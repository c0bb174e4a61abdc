import pytest

import repbandit_gym as rb
from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.reader import read_records


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rb.make_instance(path, **options)

    return read_content


@pytest.fixture
def records(tmp_path):
    def read_content(content, *, exact_names=False, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        exact = {"exact_names": True} if exact_names else {}
        return read_records(path, TableOptions(**options), **exact)

    return read_content
