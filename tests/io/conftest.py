import pytest

import dqpp


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read text or bytes as the recording ward3.csv."""
    path = tmp_path_factory.mktemp("recordings") / "ward3.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dqpp.read(path, **options)

    return read
