"""Messages in the shell's terms."""

import re

_KEYWORDS = "covariates|mask|like|layers|breaks|exceed|level|family|link|power|weights|method|kernel|decay|seed|threads"


def shell_wording(message: str) -> str:
    """A message on one line, with Python's keywords turned into options.

    >>> shell_wording("Name them with cfgeo.read(..., x=COLUMN, y=COLUMN), and give cell_size.")
    'Name them with --x COLUMN --y COLUMN, and give --cell-size.'
    """
    message = re.sub(r"cfgeo\.read\(\.\.\.(, .*?)\)", lambda call: re.sub(r", (\w+)=", r" --\1 ", call[1]), message)
    message = re.sub(r"covariates=\{'(.*?)': \(source, '(.*?)'\)\}", r'--covariates "\1=FILE#\2"', message)
    message = re.sub(r"covariates=\{'(.*?)': \.\.\.\}", r'--covariates "\1=..."', message)
    message = re.sub(r"layers=\[(.*?)\]", lambda names: "--layers " + re.sub("[',]", "", names[1]), message)
    message = re.sub(rf"(?<![-\w\"])({_KEYWORDS})=(?=[.,;:]?(\s|$))", r"--\1", message)
    message = re.sub(rf"(?<![-\w\"])({_KEYWORDS})=", r"--\1 ", message)
    message = re.sub(r"(?<!\S)crs=(?=[.,;: ])", "--model-crs or --grid-crs", message)
    message = re.sub(r"\bcell_size\b", "--cell-size", message).replace("a GeoDataFrame", "a vector file")
    return " ".join(message.split())
