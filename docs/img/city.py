"""Make city.png by running the README's example, so that the picture is always what those lines draw.

python docs/img/city.py
"""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

PICTURE = Path(__file__).resolve().with_suffix(".png")
README = PICTURE.parents[2] / "README.md"

if __name__ == "__main__":
    names: dict = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec(re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[0], names)
        names["figure"].savefig("full.png", dpi=90)
        with Image.open("full.png") as image:
            image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(PICTURE, optimize=True)
