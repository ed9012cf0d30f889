"""A scene as an image in a matplotlib panel."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from diffbiot.plot.camera import Camera
from diffbiot.plot.colours import colour_bar, painter
from diffbiot.plot.cutaway import cutaway, field_on_cut, nearest_corner, sections
from diffbiot.plot.figure import DARK_GREY, ORANGE, PALE_ORANGE, note
from diffbiot.plot.parts import COLOURS, net_lines, outline
from diffbiot.plot.picture import Picture
from diffbiot.plot.scene import Scene


def draw_scene(axes: Axes, scene: Scene, camera: Camera) -> None:
    picture, cell = Picture(camera), scene.cell
    corner = nearest_corner(cell, scene.tiles, camera.axes[2])
    for own in scene.parts:
        body, on_cut = own.body, None
        cut = cutaway(corner, camera) if scene.cut and own is scene.parts[0] else None
        if scene.field is None or scene.scale is None:
            picture.add_body(body, 1.0 * body.is_cut, partial(_wall_or_cut, own.name), cut)
            continue
        if cut is not None and body.closed:
            faces = sections(cell, own.mask, scene.tiles, scene.field.at_nodes(cell), corner)
            on_cut = field_on_cut(faces, cut, camera)
        picture.add_body(body, scene.field.on(own), painter(scene.scale), cut, on_cut)
    picture.add_lines(outline(cell, scene.tiles), DARK_GREY, 1.3)
    if scene.net.size:
        picture.add_lines(net_lines(scene.net), PALE_ORANGE, 1.1)
        picture.add_lines(np.repeat(scene.net.reshape(-1, 1, 3), 2, axis=1), ORANGE, 5.5)
    picture.show(axes, relief=1 if scene.scale is None else 0.5)
    if scene.scale is not None:
        colour_bar(axes, scene.scale, scene.label)
    if scene.is_empty:
        note(axes, f"no {scene.parts[0].name}")


def _wall_or_cut(name: str, is_cut: np.ndarray) -> np.ndarray:
    return np.array([to_rgb(colour) for colour in COLOURS[name]])[1 * (is_cut > 0.5)]
