"""The `cfgeo` command, for a program to run: `main(["summary", "city.cfgeo"])` returns its exit status."""

from cfgeo._cli import main

__all__ = ["main"]
