import pytest

from jaxtrack import InputError, detect


@pytest.fixture(scope="session")
def blazepose():
    if not detect.available():
        pytest.skip("the detect extra is not installed")
    try:
        return detect.BlazePose(quiet=True)
    except InputError as error:
        pytest.skip(str(error))
