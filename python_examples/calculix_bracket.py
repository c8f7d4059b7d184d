"""
A finite-element program: CalculiX
==================================

A steel bracket carries a hoist. Does it meet a yearly β of 4.7, given 15 coupons of its steel and
20 yearly peak loads? CalculiX gives the stress in 24 elements and the deflection of the tip, and
the bracket fails if any of them passes its limit.

Put :download:`bracket.inp <../../python_examples/bracket.inp>` and
:download:`bracket_tests.csv <../../python_examples/bracket_tests.csv>` beside this script. The
numbers are illustrative. Then name a folder for the journal and the report:

.. code-block:: sh

   python calculix_bracket.py bracket_study
"""

# %%
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
from openturns import coupling_tools

import otniss

if shutil.which("ccx") is None:
    sys.exit("This example needs CalculiX's ccx. On Debian or Ubuntu: apt install calculix-ccx")

here = Path(__file__).parent
study = Path(sys.argv[1] if len(sys.argv) > 1 else "bracket_study")
study.mkdir(parents=True, exist_ok=True)


# %%
# One run of the solver
# ---------------------
# Each run has a scratch folder of its own, so that several can go at once. The units are N and mm.
def run_calculix(E, thickness, force_x, force_y):
    """Return the largest von Mises stress at each element's Gauss points, and the deflection."""
    with tempfile.TemporaryDirectory() as scratch:
        coupling_tools.replace(
            str(here / "bracket.inp"),
            f"{scratch}/job.inp",
            tokens=["@E@", "@thickness@", "@force_x@", "@force_y@"],
            values=[E, thickness, force_x / 9, force_y / 9],  # The tip has nine nodes.
            formats=["{:.9e}"] * 4,  # CalculiX reads 20 characters of a number.
        )
        subprocess.run(["ccx", "job"], cwd=scratch, check=True, capture_output=True)
        results = f"{scratch}/job.dat"
        deflection = coupling_tools.get_value(results, "displacements", skip_line=2, skip_col=2)
        table = Path(results).read_text().split("stresses")[1].splitlines()[1:]
    xx, yy, zz, xy, xz, yz = np.loadtxt(table)[:, 2:].T
    normal = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2
    von_mises = np.sqrt(normal + 3 * (xy**2 + xz**2 + yz**2))
    return von_mises.reshape(24, -1).max(axis=1), abs(deflection)


# %%
# Check the mesh first. By beam theory, the tip of this tapered cantilever deflects by
# :math:`12 (\ln 2 - 5/8) P L^3 / (E t h^3)` in bending and :math:`1.2 \ln 2 \, P L / (G t h)` in
# shear, where the depth is :math:`h` at the tip and :math:`2h` at the wall.
P, L, h, t, E = 40e3, 600.0, 120.0, 15.0, 210e3
bending = 12 * (np.log(2) - 5 / 8) * P * L**3 / (E * t * h**3)
shear = 1.2 * np.log(2) * P * L / (E / 2.6 * t * h)
_, deflection = run_calculix(E, t, 0.0, -P)
print(f"Deflection: {deflection:.2f} mm by CalculiX, {bending + shear:.2f} mm by hand")
assert abs(deflection / (bending + shear) - 1) < 0.03

# %%
# The inputs
# ----------
# The yield strength and the load are fitted to the data. The mean thickness and the mean pull
# away from the wall are only known to lie in intervals.
factories = {
    "fy": ot.LogNormalFactory(),  # MPa
    "load": ot.GumbelFactory(),  # kN
    "hoist": ot.Normal(10.0, 0.8),  # kN
    "pull": ot.Normal(20.0, 8.0),  # kN
    "thickness": ot.Normal(18.0, 0.3),  # mm
    "E": ot.Normal(210e3, 6e3),  # MPa
    "model_error": ot.LogNormal(0.0, 0.05),
}
intervals = {"pull.mean": (15, 25), "thickness.mean": (17.7, 18.3)}
box = otniss.ImpreciseDistribution.FromSample(
    here / "bracket_tests.csv", factories, 0.95, intervals
)


# %%
# The model
# ---------
# Return every check as a utilisation, not only the worst: Kriging learns smooth outputs faster.
def utilisations(x):
    fy, load, hoist, pull, thickness, E, model_error = x
    stresses, deflection = run_calculix(E, thickness, 1e3 * pull, -1e3 * (load + hoist))
    return model_error * np.append(stresses / fy, deflection / 4.0)  # The limit is 4 mm.


checks = [f"element {number}" for number in range(1, 25)] + ["deflection"]
model = ot.PythonFunction(len(factories), len(checks), utilisations)
model.setInputDescription(list(factories))
model.setOutputDescription(checks)

# %%
# The analysis
# ------------
# Kriging asks for eight runs at a time, which four workers share. The journal keeps each run, so
# running the script again only repeats three, to check that the model is the same.
ot.RandomGenerator.SetSeed(0)
with ThreadPoolExecutor(4) as pool:
    solver = otniss.ResumableFunction(model, study / "calls.sqlite", pool)
    inputs = ot.RandomVector(box.getDistribution(box.getBestFit()))
    outputs = [ot.CompositeRandomVector(solver.getMarginal(i), inputs) for i in range(len(checks))]
    event = ot.UnionEvent([ot.ThresholdEvent(output, ot.Greater(), 1.0) for output in outputs])

    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(8)
    algo = otniss.ImpreciseSubsetSimulation(event, box)
    algo.setKriging(kriging)
    algo.setMaximumCallsNumber(150)
    algo.run()

# %%
# The verdict
# -----------
# The table says which checks govern. The report needs Matplotlib for its figures.
result, target = algo.getResult(), otniss.ReliabilityIndex(4.7, period=1)
print(result)
print(result.getMemberTable(target))
print(result.getVerdict(target))
result.exportReport(
    study / "report.html", target, title="Hoist bracket", notes="In kN, mm and MPa."
)
print(f"{solver.getModelCallsNumber()} new runs of CalculiX. The report is in {study}.")
