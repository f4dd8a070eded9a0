"""Draw each module's `PICTURES` into docs/_pictures: ``python -m docs.pictures``."""

from pathlib import Path

from . import all_pictures
from .sample import Sample

folder = Path(__file__).parents[1] / "_pictures"
folder.mkdir(exist_ok=True)
sample = Sample()
for name, draw in all_pictures():
    draw(sample).savefig(folder / f"{name}.png", dpi=120)
    print(f"drew {name}.png")
