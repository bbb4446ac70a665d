from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the published data files are not beside this checkout")
    return DATA
