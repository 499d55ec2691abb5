"""Headless Chromium, cut off from every network."""

import os
import shutil
import subprocess

import pytest


def require(is_there, package):
    if not is_there:
        (pytest.fail if os.environ.get("CFGEO_REQUIRE_TOOLS") else pytest.skip)(f"This needs the package {package}.")


def open_page(path, size=(1200, 800)):
    """The document as the browser holds it. A screenshot goes beside the file, as a .png."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += f" disable-sync dump-dom virtual-time-budget=3000 window-size={size[0]},{size[1]}"
    command = [chromium, *(f"--{flag}" for flag in flags.split()), "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command += [f"--user-data-dir={path.parent / 'profile'}", f"--screenshot={path.with_suffix('.png')}"]
    done = subprocess.run([*command, path.as_uri()], capture_output=True, timeout=120)
    assert b"<title>" in done.stdout, done.stderr.decode()[-2000:]
    return done.stdout.decode()
