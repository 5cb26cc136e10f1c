from tests.jobs.conftest import clean, out, pair, scene  # noqa: F401
