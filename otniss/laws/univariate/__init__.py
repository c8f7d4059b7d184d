"""One-dimensional distributions: closed forms, and tables for all others."""
