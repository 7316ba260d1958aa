import pytest
from unsmear.stages.journal import recording


@pytest.fixture
def said():
    """The notices and warnings of the test."""
    with recording() as journal:
        yield journal
