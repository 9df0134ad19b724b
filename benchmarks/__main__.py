import argparse
import importlib

from app.service.warmup import quiet_collector, warm_up
from benchmarks.measure import hardware

PARTS = (
    *("path", "service", "pages", "catalog", "solver", "terms", "replays", "audits", "imports"),
    *("limits", "growth", "soak", "misreports", "pacing", "floors", "listings", "learning"),
    *("statements", "tracking", "reports", "console"),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(hardware())
    warm_up()
    quiet_collector()  # as in a server
    for part in parts:
        importlib.import_module(f"benchmarks.{part}").main()
