"""Models, rates, delays and their integration. Reads and writes no files."""

from epijax._compiling import heal_the_cache

heal_the_cache()  # Here, because nothing is compiled before a model exists.
