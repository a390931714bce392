from tests.io.conftest import scene  # noqa: F401
