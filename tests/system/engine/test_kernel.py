"""The compiled kernel: its bounds and its cache."""

import os
import subprocess
import sys

from harness.servers import ROOT


def test_the_compiled_kernel_stays_within_its_arrays():
    script = """
import json
from tests.support.clearing import analysed
from tests.support.markets import random_auction, seeded, wild_auction
for random in seeded(400):
    for auction in (random_auction(random, random.randint(0, 15)), wild_auction(random)):
        analysed(auction).simulation("USD")
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=ROOT,
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_kernels_compiled_from_other_sources_leave_the_cache(tmp_path):
    def use_a_kernel():
        script = "import engine; engine.supporting_matching(engine.Market.from_values([[1]]), [0])"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True, cwd=ROOT)
        return {path for path in tmp_path.rglob("*") if path.is_file()}

    current = use_a_kernel()
    folder = next(iter(current)).parent
    (folder / "jit.reduce_0123456789abcdef_0-36.py311.1.nbc").touch()
    (anothers := folder / "other.kernel-1.py311.nbi").touch()
    assert use_a_kernel() == current | {anothers}
