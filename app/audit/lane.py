"""The threads on which stored auctions are solved again."""

from app.web.lanes import Lane
from app.web.worker import Worker


def audit_lane(worker: Worker) -> Lane:
    return worker.new_lane("audits", threads=2, capacity=32)
