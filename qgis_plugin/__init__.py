"""cfgeo in QGIS's Processing Toolbox.

This runs in QGIS's own Python, which may be as old as 3.9, and imports nothing of cfgeo: each tool writes its inputs to
files, runs the `cfgeo` command, and loads what that wrote.
"""


def classFactory(iface: object) -> object:
    """What QGIS calls to start a plugin."""
    from .provider import Plugin

    return Plugin()
