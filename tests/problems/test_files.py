import bz2
import gzip
import itertools
import lzma
import re
import warnings
from decimal import Decimal

import numpy as np
import pytest
import slow
from helpers import all_genomes, random_bits
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxga
from jaxga import problems
from jaxga.problems._files import dimacs, parse
from jaxga.problems._maxsat import Formula
from jaxga.problems._orders import Matrices


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="problem"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return parse(folder / name, None, None).content

    return read


def plain(content):
    """A file's content as lists: its length, and its weighted clauses or pairs."""
    if isinstance(content, Matrices):
        return content.distances.tolist()
    if isinstance(content, Formula):
        clauses = np.split(content.literals, np.cumsum(content.sizes))[:-1]
        weights = [
            "h" if h else w for w, h in zip(content.weights.tolist(), content.hard, strict=True)
        ]
        return content.variables, [(w, c.tolist()) for w, c in zip(weights, clauses, strict=True)]
    weights = [Decimal(w).scaleb(-content.places) for w in content.weights]
    return content.length, list(zip(weights, content.pairs.tolist(), strict=True))


TOUR = """NAME : t
COMMENT : three cities
TYPE: TSP
DIMENSION: 3
EDGE_WEIGHT_TYPE: {}
NODE_COORD_SECTION
1 0 0
3 1.5 -2
2 3.0e+00 1
EOF"""


CLEAN = [
    ("p cnf 2 2\n1\n2\n0 -1 0", (2, [(1, [1, 2]), (1, [-1])])),
    ("p cnf 3 1\n1 0", (3, [(1, [1])])),
    ("c p edge 9 9\nc p cnf 7 7\np cnf 2 1\nc 5 0\n1 -1 1 0\n%\n0\n", (2, [(1, [1, -1, 1])])),
    ("p cnf 1 2\n0\n1 0\n0\n", (1, [(1, []), (1, [1])])),
    ("p cnf 1 2\n1 0\n0\n0", (1, [(1, [1]), (1, [])])),
    ("p wcnf 1 2\n5 1 0\n3 -1 0", (1, [(5, [1]), (3, [-1])])),
    ("p wcnf 2 2 8\n8 1 2 0\n7 -1 0\n0", (2, [("h", [1, 2]), (7, [-1])])),
    ("c{\nc}\nh -1 0\n9007199254740993 1 0", (1, [("h", [-1]), (9007199254740993, [1])])),
    ("0 0\n0 2 0\n4 0\n0 0\nh 0\n", (2, [(0, []), (0, [2]), (4, []), (0, []), ("h", [])])),
    ("h 1 2 0\n% soft clauses\n3 -1 0\n4 -2 0", (2, [("h", [1, 2]), (3, [-1]), (4, [-2])])),
    ("# a comment\n3 2\n1 2 1.5e+000\n2 3 1", (3, [(Decimal("1.5"), [0, 1]), (1, [1, 2])])),
    ("1 2 1\n2 3 4\n1 3 1", (3, [(1, [0, 1]), (4, [1, 2]), (1, [0, 2])])),
    ("1 2\n2 3\n1 3", (3, [(1, [0, 1]), (1, [1, 2]), (1, [0, 2])])),
    ("0 1\n2 0", (3, [(1, [0, 1]), (1, [2, 0])])),
    ("p wcnf 1 2 3\n1 1 0\n4 -1 0", (1, [(1, [1]), ("h", [-1])])),
    ("from,to,weight\n1,2,5\n1,3,4", (3, [(5, [0, 1]), (4, [0, 2])])),
    *(
        (table, (3, [(5, [0, 1]), (4, [0, 2])]))
        for table in (
            "My graph, 2026\n\nSource;Target;Weight\n1;2;5\n;;\n1;3;4\n;;",
            ",u,v,w\n0,1,2,5\n7,1,3,4",
            "cost,from,to\n5,1,2\n4,1,3",
            '"from","Weight","to"\n"1","5","2"\n"1","4","3"',
            "Weight of all edges\n3 2\n1 2 5\n1 3 4",
            "3,2,\n1,2,5\n1,3,4",
            "1 2 {'weight': 5}\n1 3 {'weight': 4}",
        )
    ),
    (",u,v\n0,1,2\n1,1,3", (3, [(1, [0, 1]), (1, [0, 2])])),
    ("weight\tu\tv\n5\t1\t2\n4\t1\t3", (3, [(5, [0, 1]), (4, [0, 2])])),
    ("1;2;0,5\n1;3;4", (3, [(Decimal("0.5"), [0, 1]), (4, [0, 2])])),
    ("A formula\nC MADE BY HAND\nP CNF 2 1\n1 -2 0", (2, [(1, [1, -2])])),
    ("H -1 0\n3 1 0", (1, [("h", [-1]), (3, [1])])),
    ("1; 2; 5\n1; 3; 4", (3, [(5, [0, 1]), (4, [0, 2])])),
    ("1\n2 2\n1 1 -5\n1 2 6", (2, [(-5, [0, 0]), (12, [0, 1])])),
    ("4 2\n1 2 5\n3 2 -1", (4, [(5, [0, 1]), (-1, [2, 1])])),
    (
        "p qubo unconstrained 2 2 1\n0 0 -1\n1 1 -2\n0 1 4",
        (2, [(-1, [0, 0]), (-2, [1, 1]), (4, [0, 1])]),
    ),
    ("p qubo 0 3 1 1\n0 0 -.25\n0 1 1.0e2", (3, [(Decimal("-0.25"), [0, 0]), (100, [0, 1])])),
]


SAVED = {
    "clean": str.encode,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: ("c Stützle \N{HORIZONTAL ELLIPSIS}\n" + t).encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "spaced": lambda t: ("\n " + t.replace(" ", " \t").replace("\n", " \n\n\t")).encode(),
    "gz": lambda t: gzip.compress(t.encode()),
    "bz2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode("utf-16")),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("content", "expected"), CLEAN)
def test_files_as_people_save_them(read, content, expected):
    for name, save in SAVED.items():
        assert plain(read(save(content), "PROBLEM.TXT")) == expected, name


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        (
            "p cnf 1 1\n1 0\n-1 0",
            "line 1: .* 1 clauses, but there are 2",
            (1, [(1, [1]), (1, [-1])]),
        ),
        ("p cnf 1 1\n\n3 0", "line 3: .* 1 variables, but 3", (3, [(1, [3])])),
        ("p cnf 2 1\n1 2", "line 2: .* lacks its closing 0", (2, [(1, [1, 2])])),
    ],
)
def test_warnings(read, content, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert plain(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hello\nworld", "line 1: This is not"),
        ("", "line 1: The file holds no problem"),
        ("p edge 1 1", "line 1: This is a DIMACS graph"),
        ("p sat 1", "line 1: The header must"),
        ("p cnf 1 1\n4294967297 0", "line 2: Variable 4294967297 is over the limit"),
        ("p cnf 1 1\n99999999999999999999 0", "line 2: .* too large"),
        ("p cnf 1000000000000 1\n1 0", "line 1: The number of variables"),
        ("1000000000000 1\n1 2 1", "line 1: The number of variables"),
        ("p cnf 20 1\n1_0 0", "line 2: Expected a whole number, not '1_0'"),
        ("p cnf 2 1\n1 % 2 0", "line 2: Expected a whole number, not '%'"),
        ("p cnf 2 1\nh 1 0", "line 2: An h may only"),
        ("p cnf 2 2\n1 0\np cnf 2 1\n2 0", "line 3: A header must come once"),
        ("p cnf 2 3\n1 0\n2\n-1 0", "line 3: .* lack a closing 0"),
        ("p cnf 2 3\n1 0\n2 0", "line 1: .* cut short"),
        ("4 3\n0 1\n1 2\n2 3", "line 1: This line is either a header or an edge"),
        ("1 -2 0\n2 3 0", "line 1: These clauses have no header"),
        ("3 1 2\nh -1 0", "line 1: The clause lacks its closing 0"),
        ("-3 1 0\nh 1 0", "line 1: The weight -3 is negative"),
        ("3 2\n1 2\n2 3", "line 1: This line is either a header or an edge"),
        ("1 2 0\n2 3 1", "line 1: This is either an edge list"),
        ("1 2 1\n2 2 1", "line 2: This edge joins a vertex to itself"),
        ("O 1 2\n1 2 3\n2 3 1", "line 1: This is not"),
        ("q wcnf 1 1 9\n9 1 0", "line 1: This is not"),
        ("x,y\n1,2\n3,4\n5,9", "line 2: These lines may be cities"),
        ("0.0 1.0 2.5", "line 1: .* whole numbers"),
        ("u,v,w\n1,2,\n2,3,4", "line 2: A cell is empty"),
        ("u,v,weight\n1,2,\n2,3,", "line 2: A cell is empty"),
        ("u,v,w\n1,2,NA\n2,3,4", "line 2: Expected one number in each cell, not 'NA'"),
        ("1;2;3\n2;3;1 500", "line 2: Expected one number"),
        ("1,2,3\n2,,4", "line 2: A cell is empty"),
        ('1,2,3\n2,3,"1,200"', "line 2: A comma may mark"),
        ("1;2;0.5\n2;3;1,200", "line 2: A comma may mark"),
        ("1 2 1\n2 3", "line 2: Expected 'I J WEIGHT'"),
        ("3 3\n1 3 1\n1 2 1\n2 1 1", "line 4: This edge is listed twice"),
        ("2\n2 1\n1 2 3", "line 3: Expected the header"),
        ("1\n2 1\n1 2 3\n2 1\n1 2 3", "line 4: The header declares only 1"),
        ("3\n1 2 3\n4 5 6", "line 3: A QAPLIB file of size 3 has 18 more"),
        ("%%MatrixMarket matrix\n2 2 1\n1 2 1", "a Matrix Market file, which jaxga does not read"),
        ("* #variable= 2\nmin: +1 x1;", "an OPB file"),
        ("\\ a model\nMaximize\n obj: x + y", "an LP file"),
        ("NAME x\nROWS\n N COST", "an MPS file"),
        ("NAME: x\nTYPE: CVRP", "line 2: jaxga reads the types TSP and ATSP"),
        ("TYPE: TSP\nDIMENSION: 2\nEDGE_WEIGHT_TYPE: XRAY1", "line 3: .* 'XRAY1'"),
        ("TYPE: TSP\nFIXED_EDGES_SECTION\n1 2", "line 2: .* 'FIXED_EDGES_SECTION'"),
        (TOUR.format("EUC_2D").replace("3 1.5 -2", "2 1.5 -2"), "number each city once"),
        ("3 2\n1 2 1\n2 1 1", "line 3: This edge is listed twice"),
        ("3 1\n0 1 1", "line 2: An index must be a whole number from 1 to 3"),
        ("3 2\n1 2 1", "line 1: .* cut short"),
        ("p qubo 0 2 1 0\n0 0 1,5", "line 2: Expected a weight"),
        ("p qubo 0 2 1 0\n0 0 1\n1 1 1", "line 3: The header declares only 1"),
        (gzip.compress(b"p cnf 1 1\n1 0", mtime=0)[:-6], "damaged or cut short"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_file_line_and_cause(read, content, message):
    with pytest.raises(jaxga.InputError, match=f"problem.*{message}"):
        read(content)


def test_a_cnf_without_its_header_is_not_taken_for_wcnf(read):
    with pytest.raises(jaxga.InputError, match="Expected the header 'p cnf"):
        read("1 2 0\n2 3 0", "formula.CNF")


literals = st.integers(-9, 9).filter(bool)


weighted = st.tuples(
    st.just("h") | st.integers(0, 2) | st.integers(0, 2**63 - 1), st.lists(literals)
)


@pytest.mark.thorough
@given(st.lists(weighted), st.integers(1, 30))
def test_a_written_formula_reads_back(read, clauses, block):
    clauses = [*clauses, (1, [9])]
    lines = [" ".join(map(str, [weight, *clause, 0])) for weight, clause in clauses]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dimacs, "_BLOCK", block)
        assert plain(read("\n".join(lines), "a.wcnf")) == (9, clauses)
        cnf = f"p cnf 9 {len(lines)}\n" + " ".join(line.partition(" ")[2] for line in lines)
        assert plain(read(cnf)) == (9, [(1, clause) for _, clause in clauses])


@given(
    st.dictionaries(
        st.tuples(st.integers(0, 5), st.integers(0, 5)), st.decimals(-999, 999, places=3)
    )
)
def test_a_written_qubo_reads_back(read, terms):
    lines = [f"{i} {j} {weight}" for (i, j), weight in terms.items()]
    content, genome = read("\n".join([f"p qubo 0 6 0 {len(lines)}", *lines])), random_bits(6)
    assert plain(content) == (6, [(weight, list(pair)) for pair, weight in terms.items()])
    assert content.value(genome) == slow.qubo(genome, terms)


junk = st.binary(max_size=3) | st.sampled_from(
    [b"0", b" 0 ", b"\n", b"-", b"h", b"%", b"p", b"9" * 19, b"e99"]
)


@pytest.mark.thorough
@settings(max_examples=1000)
@given(
    st.sampled_from([*CLEAN, (TOUR.format("GEO"),), ("2\n0 1\n1 0\n0 3\n4 0",)]),
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 4), junk), max_size=3),
)
def test_a_damaged_file_gives_our_error_or_a_problem(read, case, edits):
    content = case[0].encode()
    for place, size, insert in edits:
        content = content[:place] + insert + content[place + size :]
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = read(content)
            length = parsed.problem().length
    except jaxga.InputError:
        return
    if isinstance(parsed, Matrices):
        assert parsed.distances.shape == (length, length)
        return
    shift = isinstance(parsed, Formula)
    assert all(0 <= abs(i) - shift < length for _, items in plain(parsed)[1] for i in items)


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("content", "best"),
    [
        ("3 2\n1 2 5\n2 3 -1", 5),
        ("p qubo 0 2 2 1\n0 0 -1\n1 1 -2\n0 1 4", -2),
        ("p wcnf 1 2\n5 1 0\n3 -1 0", 5),
    ],
)
def test_read_gives_the_right_optimum(tmp_path, content, best):
    (tmp_path / "file").write_text(content)
    problem = problems.read(tmp_path / "file")
    ea = jaxga.MuPlusLambda(2**problem.length)
    _, info = ea.step(0, ea.init(0, problem.length, all_genomes(problem.length)), problem)
    assert info.best_fitness == best


# Variables, clauses and hard clauses, counted from each file's lines.
PUBLIC = {
    "uf20-01.cnf": (20, 91, 0),
    "uf50-01.cnf": (50, 218, 0),
    "uf100-01.cnf": (100, 430, 0),
    "uf250-01.cnf": (250, 1065, 0),
    "uuf50-01.cnf": (50, 218, 0),
    "flat50-1.cnf": (150, 545, 0),
    "par8-1-c.cnf": (64, 254, 0),
    "ssa0432-003.cnf": (435, 1027, 0),
    "pret60_25.cnf": (60, 160, 0),
    "8.wcsp.log.wcnf": (12, 25, 17),
    "t3g3-5555.spn.wcnf": (27, 162, 0),
    "D1119_M23.cnf": (1414, 1997, 0),
    "factor-9-11-53.wcnf": (642, 1733, 1724),
    "auctions_wt-cat_sched_60_70_0003.txt.wcnf": (86, 2345, 2259),
    "f49-DC_TotalLoss.seq-A-2-2-EDCBAir.wcnf": (9306, 24921, 24377),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_formulas(instances, name):
    content = parse(instances / name, None, None).content
    assert (content.variables, len(content.sizes), content.hard.sum()) == PUBLIC[name]
    if name.startswith(("D1119", "f49", "auctions")):
        genomes, problem = random_bits(3, content.variables), content.problem()
        soft = [(c, w) for w, c in plain(content)[1] if w != "h"]
        expected = [slow.maxsat(genome, *zip(*soft, strict=True)) for genome in genomes]
        assert problem.evaluate(genomes).tolist() == expected
        assert sum(g.size for g in problem.soft.groups) < 1.5 * len(content.literals)


def test_public_oddities(instances):
    with pytest.raises(jaxga.InputError, match="202 lines that lack a closing 0"):
        problems.read(instances / "dubois100.cnf")
    assert parse(instances / "frb10-6-1.badtop.wcnf").content.hard.any()
    with pytest.warns(UserWarning, match="219 variables, but 250"):
        assert problems.read(instances / "both_bdd_dnnf_1.cnf").length == 250
    cut = np.loadtxt(instances / "G1.cut.txt", delimiter=",") > 0
    assert problems.read(instances / "G1.txt").evaluate(cut[None]).tolist() == [11624]
    for name, length in {"G14.txt": 800, "bqp50_1.qubo": 50, "bqp250_1.qubo": 250}.items():
        assert problems.read(instances / name).length == length


@pytest.mark.parametrize(
    ("kind", "sides"),
    [
        ("EUC_2D", (3, 3, 3)),
        ("CEIL_2D", (4, 3, 4)),
        ("MAN_2D", (4, 4, 5)),
        ("MAX_2D", (3, 2, 3)),
        ("ATT", (1, 1, 2)),
    ],
)
def test_tsplib_rounds_by_its_own_rules(read, kind, sides):
    a, b, c = sides
    for name, save in SAVED.items():
        assert plain(read(save(TOUR.format(kind)))) == [[0, a, b], [a, 0, c], [b, c, 0]], name


def test_tsplib_on_the_globe(read):
    """The first three cities of burma14, whose distances TSPLIB's users know."""
    cities = "1 16.47 96.10\n2 16.47 94.44\n3 20.09 92.54"
    found = read(f"TYPE: TSP\nDIMENSION: 3\nEDGE_WEIGHT_TYPE: GEO\nNODE_COORD_SECTION\n{cities}")
    assert found.distances[0].tolist() == [0, 153, 510]


@pytest.mark.parametrize(
    "layout",
    [
        "FULL_MATRIX",
        *(f"{a}{b}_{c}" for a in ("UPPER", "LOWER") for b in ("", "_DIAG") for c in ("ROW", "COL")),
    ],
)
def test_tsplib_matrices(read, layout):
    half = np.triu(np.arange(16).reshape(4, 4), 1)
    cells = [(j, i) if "COL" in layout else (i, j) for i in range(4) for j in range(4)]
    if layout != "FULL_MATRIX":
        cells = [
            (i, j)
            for i, j in cells
            if ("DIAG" in layout if i == j else (i < j) == ("UPPER" in layout))
        ]
    weights = " ".join(str((half + half.T)[cell]) for cell in cells)
    header = f"TYPE: TSP\nDIMENSION: 4\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: {layout}"
    assert plain(read(f"{header}\nEDGE_WEIGHT_SECTION\n{weights}")) == (half + half.T).tolist()


def slowly(text):
    """The clauses of a headerless WCNF, one line at a time, or None if a line is wrong."""
    clauses = []
    for words in (line.split() for line in text.split("\n")):
        if words and words[0][0] not in "c#%":
            if not re.fullmatch(
                r"((h|\+?\d+|-0+)( [+-]?0*[1-9]\d*)* [+-]?0+ )+", " ".join(words) + " "
            ):
                return None
            while words:
                end = next(i for i, word in enumerate(words) if i and word != "h" and not int(word))
                clauses.append(
                    (words[0] if words[0] == "h" else int(words[0]), list(map(int, words[1:end])))
                )
                words = words[end + 1 :]
    return clauses


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from(["h", "0", "0\n", "0\n", "2", "-3", "7", "\n", "c", "%x", "#", "x"]),
        max_size=12,
    )
)
def test_any_text_reads_as_a_slow_reader_reads_it(read, words):
    text = "4 1 0\n" + " ".join(words)
    try:
        found = plain(read(text, "a.wcnf"))[1]
    except jaxga.InputError:
        found = None
    assert found == slowly(text)


def test_a_choice_that_the_file_leaves_open_is_the_users(tmp_path):
    path, terms = tmp_path / "maxcut.qubo.txt", "3 5\n1 1 -5\n1 2 6\n2 2 -3\n2 3 1\n3 3 -1"
    path.write_text(terms)
    with pytest.raises(jaxga.InputError, match="gives no direction"):
        problems.read(path)
    assert problems.read(path, minimise=True).evaluate(all_genomes(3)).min() == -6
    assert not read_named(tmp_path, "a.mqlib", terms).content.minimise
    assert read_named(tmp_path, "a.sparse", "2 1\n1 2 7").evaluate([[1, 1]]) == 14
    path.write_text("2\n1 1\n1 1 3\n1 1\n1 1 4")
    with pytest.raises(jaxga.InputError, match="holds 2 problems"):
        problems.read(path)
    assert problems.read(path, instance=2).evaluate([[1]]) == 4
    path.write_text("2 1\n1 2 7")
    assert problems.read(path).evaluate([[1, 0]]) == 7


def test_the_new_public_files(instances):
    expected = {
        "gka1a.sparse": "biqmac .* 50 variables",
        "sampleMaxCut.txt": "gset .* 3 vertices, 2 edges",
        "ca-netscience.wel": "edges .* 379 vertices, 914 edges",
        "berlin52.tsp": "tsplib .* 52 cities",
        "nug12.txt": "qaplib .* 12 facilities",
    }
    for name, pattern in expected.items():
        assert re.search(pattern, str(parse(instances / name)))
    assert "111 terms; maximise" in str(parse(instances / "bqp50.txt", instance=1))
    assert (
        problems.read(instances / "sampleQUBO.txt", format="mqlib").evaluate(all_genomes(3)).max()
        == 6
    )
    best = np.array([[12, 7, 9, 3, 4, 8, 11, 1, 5, 6, 10, 2]]) - 1  # QAPLIB's own solution.
    assert problems.read(instances / "nug12.txt").evaluate(best).tolist() == [578]


CITIES = "1 5 2\n2 7 9\n3 12 4\n4 8 1"


QAP = "0 1 2 1 0 3 2 3 0 0 2 3 2 0 5 3 5 0"


SQUARE = "DIMENSION: 4\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n1 0 0\n2 3 0\n3 3 4\n4 0 4\n"


def read_named(folder, name, text):
    (folder / name).write_text(text)
    return problems.read(folder / name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "text", "optimum"),
    [
        ("a.dat", f"3 {QAP}", 34),
        ("a.dat", f"3 34\n{QAP}", 34),
        ("a.dat", "3 34\n0 1 2\n1 0 3\n2 3 0\n\n0 2 3\n2 0 5\n3 5 0", 34),
        ("a.qap", f"3 {QAP}".replace(" 3 2 ", "\n3 2 "), 34),
        ("a.dat", "3\n" + "0 50000 1\n1 0 1\n1 1 0\n" * 2, 100_004),
        ("a.tsp", "EDGE_WEIGHT_FORMAT: FUNCTION\n" + SQUARE, 14),
        ("a.tsp", "BEST_KNOWN: 14\n" + SQUARE + "EOF\nEOF\n", 14),
        ("a.txt", SQUARE.lower().replace(":", ""), 14),
        ("a.tsp", SQUARE.replace("4 0 4", "0 0 4"), 14),
    ],
)
def test_tours_and_assignments_as_people_write_them(name, text, optimum, tmp_path):
    problem = read_named(tmp_path, name, text)
    assert problem.evaluate(list(itertools.permutations(range(problem.length)))).min() == optimum


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tsp", CITIES, "needs its header"),
        ("a.tsp", "1 2\n2 3\n3 1", "needs its header"),
        ("a.txt", CITIES + "\nEOF", "may be cities"),
        ("a.txt", CITIES.replace("5", "5.5"), "may be cities"),
        ("a.txt", "1 2 5\n2 3 1\n3 1 4", "may be cities"),
        ("a.vrp", CITIES, r"named as \.vrp"),
        ("a.qubo", "1 2 3\n2 3 4", r"named as \.qubo"),
        ("a.edges", f"3 {QAP}", r"named as \.edges"),
        ("a.dat", f"3 {QAP[2:]}", "no whole QAPLIB file"),
        ("a.tsp", SQUARE.replace("4 0 4", "7 0 4"), "lacks the number 4"),
    ],
)
def test_a_file_is_not_read_as_another_kind(name, text, message, tmp_path):
    with pytest.raises(jaxga.InputError, match=message):
        read_named(tmp_path, name, text)


def test_a_doubtful_reading_is_remarked_on(tmp_path):
    with pytest.warns(UserWarning, match=r"Its name says \.tsp"):
        read_named(tmp_path, "a.tsp", "p cnf 1 1\n1 0")


def test_qaplib_files_with_a_cost_or_a_large_total(instances):
    assert problems.read(instances / "nug8.txt").length == 8
    problem, order = problems.read(instances / "tai15b.txt"), np.arange(15)
    assert problem.evaluate([order]).item() == problem.content.value(order)
