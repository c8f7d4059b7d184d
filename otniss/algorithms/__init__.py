"""The public algorithms, one to a file or a folder."""
