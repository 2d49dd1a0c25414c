"""Putting a message's advice in its reader's terms.

The library advises in Python, and the readers of files in the command's options.
"""

import re

_FROM_PYTHON = {  # for the command, and for the page
    "align=True": ("--align", "Align"),
    "add a prior for each: LabelPrior(a) + LabelPrior(b)": ("pass --separately", "tick Separately"),
    "Add a ContinuousPrior for each column instead": ("Pass --separately", "Tick Separately"),
    "use ContinuousPrior": ("use --covariate", "take them as numbers"),
    "Pass keep= with": ("Pass --keep with", "Fit it with keep= for"),
    "ower beta": ("ower --beta", "ower β′"),
    "Raise beta": ("Raise --beta", "Raise β′"),
}
_TO_PYTHON = {
    r"the file's separator, --decimal and ": "",
    r"([Pp]ass|Add) --exclude ": r"\1 exclude=",
    r"--(exclude|features)\b": r"\1",
}


def for_command(message: str) -> str:
    for in_python, (option, _) in _FROM_PYTHON.items():
        message = message.replace(in_python, option)
    return message


def for_page(message: str) -> str:
    for in_python, (_, control) in _FROM_PYTHON.items():
        message = message.replace(in_python, control)
    return message


def for_python(message: str) -> str:
    for option, argument in _TO_PYTHON.items():
        message = re.sub(option, argument, message)
    return message
