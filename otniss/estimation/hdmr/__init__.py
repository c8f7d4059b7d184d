"""HDMR components and sensitivity indices."""
