import pytest
from unsmear.stages.journal import collecting


@pytest.fixture
def said():
    """The notices and warnings of the test."""
    with collecting() as journal:
        yield journal
