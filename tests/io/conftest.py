import pytest

import jaxloop as jl


def _reader(function, path):
    def read(content, *arguments, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return function(path, *arguments, **options)

    return read


@pytest.fixture
def read(tmp_path):
    return _reader(jl.read, tmp_path / "model")


@pytest.fixture
def read_samples(tmp_path):
    return _reader(jl.read_samples, tmp_path / "data")
