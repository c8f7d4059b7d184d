"""The distribution of the inputs as a function of the imprecise parameters θ.

`space` holds the set in which θ lies. A `source` builds the pieces of the distribution at any θ:
from `named_parameters`, a `builder` function, or `open_families`. A `structure` joins the pieces
into independent `groups`, and evaluates densities and transforms for many θ at once.
"""
