"""The workings of line sampling."""
