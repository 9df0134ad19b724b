"""The thread on which a worker answers "what if"."""

from app.web.lanes import Lane
from app.web.worker import Worker


def forecast_lane(worker: Worker) -> Lane:
    """An answer takes seconds, so few may wait."""
    return worker.new_lane("forecasts", threads=1, capacity=8)
