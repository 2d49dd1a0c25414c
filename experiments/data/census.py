"""UCI Adult (Becker and Kohavi, from the US Census), cut down to the paper's six attributes."""

from pathlib import Path

import pandas as pd
from sklearn.datasets import fetch_openml

NUMERIC = ["age", "education_num", "hours_per_week"]
BINARY = ["ethnicity", "gender", "income"]
_OPENML_NAMES = {
    "education-num": "education_num",
    "hours-per-week": "hours_per_week",
    "race": "ethnicity",
    "sex": "gender",
    "class": "income",
}


def load_adult(path: Path | None) -> pd.DataFrame:
    """Read a CSV file with our column names or OpenML's. Without a file, download the set from OpenML."""
    table = (pd.read_csv(path) if path else _download()).rename(columns=_OPENML_NAMES)
    if missing := [column for column in NUMERIC + BINARY if column not in table]:
        raise ValueError(
            f"{path} has no column {', '.join(missing)}. It needs {', '.join(NUMERIC + BINARY)}."
        )
    table = table[NUMERIC + BINARY].dropna()
    text = {column: table[column].astype(str).str.strip(" .").str.lower() for column in BINARY}
    text["ethnicity"] = text["ethnicity"].where(text["ethnicity"] == "white", "other")
    return table.assign(**text)


def standardise(people: pd.DataFrame) -> pd.DataFrame:
    """The six attributes as numbers with mean 0 and variance 1."""
    numbers = pd.get_dummies(people, columns=BINARY, drop_first=True).astype(float)
    return (numbers - numbers.mean()) / numbers.std()


def _download() -> pd.DataFrame:
    try:
        return fetch_openml("adult", version=2, as_frame=True).frame
    except OSError as error:
        raise OSError(f"Could not download Adult from OpenML ({error}). Give a file with --adult.") from error
