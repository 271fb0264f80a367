import pytest
from support.street import exact_readings, write_street

import fourwire as fw


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    return write_street(tmp_path_factory.mktemp("street"))


@pytest.fixture(scope="session")
def street(master):
    return fw.read_network(master)


@pytest.fixture(scope="session")
def exact(master):
    return exact_readings(master)
