"""Parameters that reweighting cannot reach, such as constants, and designs that meet a target.

A *station* is a run at one value of those *stationed* parameters; doc/theory/stations.rst has the
method. In the code, `t` is such a value, or rows of them, scaled to the unit cube.

- `plan` is what a run sees of this package, and `estimates` what a result sees.
- `survey` places the stations, with the help of first-order estimates from `exploration`.
- `guide` interpolates those estimates; `regression` and `interpolation` fit the stations.
"""
