"""Names as they read in a sentence."""


def words(name: object) -> str:
    return str(name).replace("_", " ")


def sentence(name: object) -> str:
    text = words(name)
    return text[:1].upper() + text[1:]
