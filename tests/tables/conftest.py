import pytest

import repbandit_gym as rb
from repbandit_gym.tables.options import TableOptions
from repbandit_gym.tables.reader import Use, read_records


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
        return read_records(path, TableOptions(**options), Use(exact_names=exact_names))

    return read_content
