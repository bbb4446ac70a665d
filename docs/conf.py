"""Sphinx's settings for the manual. `sphinx-build docs site` builds it, with no network."""

import ast
import dataclasses
import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterator

from sphinx.application import Sphinx

import epijax

project = html_title = "epijax"
release = epijax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
default_role = "literal"  # Docstrings quote code as Markdown does.
python_maximum_signature_line_length = 100
napoleon_use_ivar = True
autodoc_member_order = "bysource"

_AREAS = {
    "data": "Data",
    "dynamics": "Models and runs",
    "models": "Built-in models",
    "problem": "Problems",
    "inference": "Fitting and sampling",
    "scenarios": "Forecasts",
    "jobs": "The default forecast",
    "surveillance": "The default forecast",
    "sweeps": "Sweeps",
    "analysis": "Analysis",
    "report": "Plots",
    "_errors": "Messages",
}
_RETURNED = {"Trajectory", "Fit", "Posterior", "Forecast", "DefaultForecast", "Backtest"}
_RETURNED |= {"Equilibrium", "Identifiability", "Intervention", "Names"}
"""Classes that a user does not construct."""


def _public() -> Iterator[tuple[str, object]]:
    for name in epijax.__all__:
        thing = getattr(epijax, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{inner}", getattr(thing, inner)) for inner in thing.__all__)
        else:
            yield name, thing


def _fill_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Add every public name to the reference, under the folder that defines it."""
    if page != "reference":
        return
    entries = defaultdict(list)
    for name, thing in _public():
        entry = f".. autofunction:: epijax.{name}"
        if inspect.isclass(thing):
            members = inspect.getmembers(thing, inspect.isfunction)
            methods = [method for method, function in members if method[0] != "_" and function.__doc__]
            entry = f".. autoclass:: epijax.{name}" + f"\n   :members: {', '.join(methods)}" * bool(methods)
        entries[_AREAS[thing.__module__.split(".")[1]]].append(f"```{{eval-rst}}\n{entry}\n```\n")
    for area in dict.fromkeys(_AREAS.values()):
        source[0] += "\n".join([f"\n## {area}\n", *entries[area]])


def _as_written(app: Sphinx, kind: str, name: str, thing: object, *_: object) -> tuple[str, str] | None:
    """The signature from the source, where types have their short names. At run time they are long unions."""
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return None
    if thing.__name__ in _RETURNED:
        return "", ""
    if dataclasses.is_dataclass(thing):
        parameters = inspect.signature(thing).parameters.values()
        return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])), ""
    function = thing.__init__ if inspect.isclass(thing) else thing
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    node.args.args = [argument for argument in node.args.args if argument.arg != "self"]
    return f"({ast.unparse(node.args)})", "" if inspect.isclass(thing) else ast.unparse(node.returns)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_reference)
    app.connect("autodoc-process-signature", _as_written)
