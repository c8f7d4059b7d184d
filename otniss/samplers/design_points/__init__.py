"""Design points: finding them, and sampling about them."""
