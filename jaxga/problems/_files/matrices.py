"""TSPLIB and QAPLIB."""

import re
from collections.abc import Callable

import numpy as np

from jaxga.problems._files.source import Source
from jaxga.problems._files.tables import shown
from jaxga.problems._orders import MAX_CITIES, Matrices

_NUMBER = re.compile(rb"[+-]?(\d{1,15}\.?\d*|\.\d+)([eE][+-]?0*\d{1,2})?")
_KEYS = {
    "NAME",
    "TYPE",
    "DIMENSION",
    "EDGE_WEIGHT_TYPE",
    "EDGE_WEIGHT_FORMAT",
    "NODE_COORD_TYPE",
    "DISPLAY_DATA_TYPE",
}
_NOTES = re.compile(
    r"BEST\w*|OPTIM\w+|\w*BOUND|AUTHOR|SOURCE|DATE|REMARK|NOTE"
)  # Not in the standard.
_SECTIONS = {"NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "DISPLAY_DATA_SECTION"}


def _differences(points: np.ndarray) -> np.ndarray:
    return np.abs(points.T[:, :, None] - points.T[:, None])


def _euclidean(points: np.ndarray) -> np.ndarray:
    return np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))


def _geographical(points: np.ndarray) -> np.ndarray:
    """Coordinates are degrees and minutes, DDD.MM. The constants are TSPLIB's own."""
    degrees = np.trunc(points)
    latitude, longitude = (3.141592 * (degrees + 5 * (points - degrees) / 3) / 180).T
    q1, q2 = (np.cos(angle[:, None] - angle) for angle in (longitude, latitude))
    cosine = 0.5 * ((1 + q1) * q2 - (1 - q1) * np.cos(latitude[:, None] + latitude))
    return np.floor(6378.388 * np.arccos(cosine.clip(-1, 1)) + 1)


_DISTANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "EUC": lambda points: np.floor(_euclidean(points) + 0.5),
    "CEIL": lambda points: np.ceil(_euclidean(points)),
    "MAN": lambda points: np.floor(_differences(points).sum(0) + 0.5),
    "MAX": lambda points: np.floor(_differences(points).max(0) + 0.5),
    "ATT": lambda points: np.ceil(np.sqrt((_differences(points) ** 2).sum(0) / 10)),
    "GEO": _geographical,
}


def _numbers(source: Source, line: int, words: list[bytes]) -> list[float]:
    for word in words:
        if not _NUMBER.fullmatch(word) or abs(float(word)) >= 1e15:
            raise source.error(line, f"Expected a number below 1e15, not {shown(word)}.")
    return list(map(float, words))


def _exact(values: np.ndarray) -> np.ndarray:
    return values if (values % 1).any() else values.astype(np.int64)


def read_qaplib(source: Source) -> Matrices:
    """Read a size, the flows and the distances."""
    values, last = [], 1
    for last, text in enumerate(source.text.rstrip().split(b"\n"), 1):
        values += _numbers(source, last, text.split())
    line, words = next(source.lines(), (1, [b""]))
    n = source.whole(line, "The size", words[0], 1, MAX_CITIES)
    if len(words) == 2 and len(values) == 2 + 2 * n * n:  # Some copies add the best known cost.
        del values[1]
    if len(values) != 1 + 2 * n * n:
        raise source.error(
            last,
            f"A QAPLIB file of size {n} has {2 * n * n:,} more numbers, and this has "
            f"{len(values) - 1:,}. Is it cut short, or another format?",
        )
    flows, distances = np.reshape(values[1:], (2, n, n))
    return Matrices(_exact(distances), _exact(flows))


def read_tsplib(source: Source) -> tuple[Matrices, int]:
    """Read a TSP or ATSP file, rounded as its kind of distance prescribes, and its first number."""
    (settings, sections), first = _parts(source), 1
    for key in ("DIMENSION", "EDGE_WEIGHT_TYPE"):
        if key not in settings:
            raise source.error(1, f"The file lacks its {key} line.")
    n = source.whole(
        settings["DIMENSION"][0], "DIMENSION", settings["DIMENSION"][1].encode(), 1, MAX_CITIES
    )
    line, kind = settings["EDGE_WEIGHT_TYPE"]
    if kind == "EXPLICIT":
        values = [value for _, row in sections.get("EDGE_WEIGHT_SECTION", ()) for value in row]
        matrix = _explicit(source, *settings.get("EDGE_WEIGHT_FORMAT", (line, "")), n, values)
    elif re.fullmatch("(EUC|MAN|MAX)_[23]D|CEIL_2D|ATT|GEO", kind):
        rows, width = sections.get("NODE_COORD_SECTION", []), 4 if "3D" in kind else 3
        for at, row in rows:
            if len(row) != width:
                raise source.error(at, f"Expected a city's number and {width - 1} coordinates.")
        table = np.array(sorted(row for _, row in rows)).reshape(-1, width)
        if len(table) != n:
            raise source.error(
                settings["DIMENSION"][0],
                f"NODE_COORD_SECTION must list each of the {n} cities once, and has "
                f"{len(table)} lines. Is the file cut short?",
            )
        first = int(table[0, 0] != 0)
        if len(missing := np.setdiff1d(np.arange(first, first + n), table[:, 0])):
            raise source.error(
                settings["DIMENSION"][0],
                f"NODE_COORD_SECTION must number each city once, from 0 or 1, and lacks the "
                f"number {missing[0]}.",
            )
        matrix = _DISTANCES[kind.partition("_")[0]](table[:, 1:])
    else:
        raise source.error(line, f"jaxga does not read the EDGE_WEIGHT_TYPE {kind[:30]!r}.")
    np.fill_diagonal(matrix, 0)  # Some files put a huge number there.
    return Matrices(_exact(matrix)), first


def _parts(
    source: Source,
) -> tuple[dict[str, tuple[int, str]], dict[str, list[tuple[int, list[float]]]]]:
    """Each setting and each section's rows, with their lines."""
    settings: dict[str, tuple[int, str]] = {}
    sections: dict[str, list[tuple[int, list[float]]]] = {}
    rows, has_ended = None, False
    for line, text in enumerate(source.text.split(b"\n"), 1):
        key, *rest = re.split(
            r"\s*:\s*|\s+", text.decode(errors="replace").strip().upper(), maxsplit=1
        )
        value = "".join(rest)
        if not text.strip() or _NOTES.fullmatch(key) or (key == "EOF" and has_ended):
            continue
        if has_ended or key in settings or key in sections:
            raise source.error(line, "This comes twice, or after EOF. A file holds one problem.")
        if key == "TYPE" and value.split()[:1] not in (["TSP"], ["ATSP"]):
            raise source.error(line, f"jaxga reads the types TSP and ATSP, not {value[:30]!r}.")
        if key == "EOF":
            has_ended = True
        elif key in _KEYS:
            settings[key], rows = (line, value), None
        elif key in _SECTIONS and not value:
            rows = sections[key] = []
        elif rows is None or key[:1].isalpha():
            raise source.error(line, f"jaxga does not read the TSPLIB keyword {key[:30]!r}.")
        else:
            rows.append((line, _numbers(source, line, text.split())))
    return settings, sections


def _explicit(source: Source, line: int, layout: str, n: int, values: list[float]) -> np.ndarray:
    found = re.fullmatch("FULL_MATRIX|(UPPER|LOWER)(_DIAG)?_(ROW|COL)", layout)
    if not found:
        raise source.error(
            line, f"Expected an EDGE_WEIGHT_FORMAT such as FULL_MATRIX, not {layout[:30]!r}."
        )
    count = n * n if not found[1] else n * (n + (1 if found[2] else -1)) // 2
    if len(values) != count:
        raise source.error(
            line,
            f"{layout} needs {count:,} weights, and there are {len(values):,}. Is the file cut "
            "short?",
        )
    if not found[1]:
        return np.reshape(values, (n, n))
    # One triangle by columns is the other by rows.
    is_upper = (found[1] == "UPPER") == (found[3] == "ROW")
    skip = int(not found[2])
    matrix = np.zeros((n, n))
    matrix[np.triu_indices(n, skip) if is_upper else np.tril_indices(n, -skip)] = values
    return matrix + matrix.T
