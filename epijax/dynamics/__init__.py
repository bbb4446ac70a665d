"""Models, rates, delays and their integration. Reads and writes no files."""

from epijax._cache import watch_jaxs

watch_jaxs()  # Here, because nothing is compiled before a model exists.
