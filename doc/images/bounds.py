"""Draws bounds.png, the figure of the README, from the README's own script."""

import re
from pathlib import Path

from openturns.viewer import View

here, names = Path(__file__), {}
exec(re.search(r"```python\n(.*?)```", (here.parents[2] / "README.md").read_text(), re.S)[1], names)
View(names["graph"], figure_kw={"figsize": (9, 3.8), "layout": "constrained"}).save(
    str(here.with_suffix(".png")), dpi=90
)
