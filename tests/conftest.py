import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")


def pytest_collection_modifyitems(items):
    """Start with the examples, as a long one at the end would leave the other cores idle."""
    items.sort(key=lambda item: item.path.name != "test_examples.py")
