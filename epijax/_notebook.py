"""Results that show themselves in a notebook."""


class Displayed:
    def _repr_html_(self) -> str | None:
        from epijax.report.notebook import as_html

        return as_html(self)
