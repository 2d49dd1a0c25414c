"""Messages in the page's own words: they name its controls, where Python's name arguments."""

from torchctsne._messages import ALIGN, AS_NUMBERS, BETA, KEEP, SUM_OF_LABELS, option, worded

_CONTROLS = {
    ALIGN: "“Line up the labels”",
    BETA: "the weight of what is known",
    KEEP: "Press Keep for",
    AS_NUMBERS: "take them as numbers",
    SUM_OF_LABELS: "discount each column on its own",
    option("standardize", True): "scaling the features, under Set-up",
}


def in_plain_words(problem: str | Exception, keywords: bool = False) -> str:
    return worded(problem, _CONTROLS, keywords)
