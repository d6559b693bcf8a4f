import pytest

import ecojax as ej


@pytest.fixture
def read(tmp_path):
    """Read some text or bytes as a file."""

    def read(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return ej.read_data(tmp_path / "data", **options)

    return read
