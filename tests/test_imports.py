import graphlib
import subprocess
import sys

import grimp

WITHOUT_TORCH = """
import importlib, pkgutil, sys
for folder in ("audio", "common", "compute", "metrics"):
    package = importlib.import_module(f"coughnet.{folder}")
    for module in pkgutil.walk_packages(package.__path__, f"coughnet.{folder}."):
        if module.name not in ("coughnet.compute.devices", "coughnet.compute.precision"):
            importlib.import_module(module.name)
            assert "torch" not in sys.modules, module.name
"""


def test_the_lowest_layers_do_not_import_torch():
    subprocess.run([sys.executable, "-c", WITHOUT_TORCH], check=True)


def test_no_circle_runs_through_a_packages_own_init():
    """`make lint` finds all other circles."""
    graph = grimp.build_graph("coughnet", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    graphlib.TopologicalSorter(imports).prepare()  # It raises CycleError, with the circle.
