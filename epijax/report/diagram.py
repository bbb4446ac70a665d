"""A model's flow diagram, drawn from the keys of its flows."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from epijax.dynamics.names import parse
from epijax.report.style import INK, colour, figure


def _columns(compartments: Sequence[str], edges: list[tuple[str, str]]) -> dict[str, int]:
    """Each compartment's longest distance from a start, not counting flows that close a cycle."""
    depth: dict[str, int] = {}

    def visit(name: str, path: tuple[str, ...]) -> None:
        if name not in path and depth.get(name, -1) < len(path):
            depth[name] = len(path)
            for target in (target for source, target in edges if source == name):
                visit(target, (*path, name))

    for name in compartments:
        if name not in depth:
            visit(name, ())
    return depth


def flow_diagram(compartments: Sequence[str], flows: Sequence[str]) -> Figure:
    terms = [term[:2] for term in map(parse, flows) if not term.is_move]
    depth = _columns(compartments, [(source, target) for source, target in terms if source and target])
    place = {}
    for column in set(depth.values()):
        names = [name for name in compartments if depth[name] == column]
        place.update({name: np.array([column, (len(names) - 1) / 2 - row]) for row, name in enumerate(names)})
    width, height = max(depth.values()) + 1, 2 * max(y for _, y in place.values()) + 1
    cell = max(0.9, 0.13 * max(map(len, compartments)) + 0.5)
    with figure(size=(max(5.2, cell * width), 0.75 * height + 0.9)) as (made, (axes,)):
        box = {"boxstyle": "round,pad=0.5", "facecolor": "#e3f0f8", "edgecolor": colour(0)}
        boxes = {
            name: axes.text(x, y, name, ha="center", va="center", size=12, bbox=box).get_bbox_patch()
            for name, (x, y) in place.items()
        }
        for source, target in terms:
            begin = place[source] if source else place[str(target)] + [0, 0.75]
            end = place[target] if target else place[str(source)] + [0.3, -0.75]
            bend = 0.0 if not (source and target) or end[0] - begin[0] == 1 else 0.3
            arrow = {
                "arrowstyle": "-|>",
                "color": INK,
                "connectionstyle": f"arc3,rad={bend}",
                "shrinkA": 3,
                "shrinkB": 3,
            }
            axes.annotate(
                "",
                tuple(end),
                tuple(begin),
                arrowprops={**arrow, "patchA": boxes.get(source or ""), "patchB": boxes.get(target or "")},
            )
        axes.set(xlim=(-0.5, width - 0.5), ylim=(-height / 2 - 0.5, height / 2 + 0.5))
        axes.axis("off")
    return made
