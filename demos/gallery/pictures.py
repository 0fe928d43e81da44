"""The pictures of a demo's page, and its thumbnail."""

import io
import shutil
from pathlib import Path
from types import SimpleNamespace

from matplotlib.figure import Figure
from PIL import Image, ImageOps

THUMBNAIL = (360, 200)


def _render(figure: Figure, **options: object) -> Image.Image:
    figure.savefig(buffer := io.BytesIO(), format="png", **options)
    return Image.open(buffer).convert("RGB")


def _save(image: Image.Image, path: Path) -> None:
    """A palette of 256 colours takes a third of the room in the repository."""
    image.quantize(256, Image.Quantize.MEDIANCUT, kmeans=1, dither=Image.Dither.NONE).save(path, optimize=True)


def _thumbnail(figure: Figure) -> Image.Image:
    """The first panel, without its labels. A long one is cut short on the right, and a square one is padded."""
    figure.set_layout_engine("none")
    ax = figure.axes[0]
    is_field = ax.get_aspect() != "auto"
    if is_field:
        ax.set_axis_off()
    box = ax.get_window_extent() if is_field else ax.get_tightbbox()
    image = _render(figure, dpi=200, bbox_inches=box.transformed(figure.dpi_scale_trans.inverted()))
    image = image.crop((0, 0, min(image.width, int(2.6 * image.height)), image.height))
    return ImageOps.pad(image, THUMBNAIL, Image.Resampling.LANCZOS, color="white")


def save(name: str, demo: SimpleNamespace, folder: Path) -> list[str]:
    """Write a demo's figures as they stand after its check, with any animation, and return the files' names."""
    folder.mkdir(parents=True, exist_ok=True)
    figures, files = [value for value in vars(demo).values() if isinstance(value, Figure)], []
    for index, figure in enumerate(figures):
        files.append(f"{name}_{index + 1}.png" if index else f"{name}.png")
        _save(_render(figure, dpi=min(120, 1200 / figure.get_figwidth())), folder / files[-1])
    _save(_thumbnail(figures[0]), folder / f"{name}_thumbnail.png")
    for film in Path("results").glob("*.gif"):
        files.append(Path(shutil.copy(film, folder)).name)
    return files
