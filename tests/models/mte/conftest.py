import pytest

from tests.models.mte.cases import CENSUS, reference_data, synthetic


@pytest.fixture(scope="session")
def data():
    return synthetic()


@pytest.fixture(scope="session")
def census_table():
    """The census extract as a table of counts, which is quicker to fit many times."""
    columns = ["worked", "hours", "morekids", "samesex", "yob"]
    return reference_data(CENSUS).groupby(columns).size().rename("count").reset_index()
