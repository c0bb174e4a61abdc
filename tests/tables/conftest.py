import pytest

import repbandit_gym as rb


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rb.make_instance(path, **options)

    return read_content
