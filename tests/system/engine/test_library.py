"""The library, imported by a program of its own."""

import subprocess
import sys


def test_the_engine_loads_nothing_of_the_service():
    script = """
import importlib, pkgutil, sys, engine
for module in pkgutil.walk_packages(engine.__path__, "engine."):
    importlib.import_module(module.name)
print(sorted({"app", "fastapi", "sqlalchemy", "msgspec", "pydantic"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
