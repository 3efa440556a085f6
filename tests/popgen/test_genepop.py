import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxabc
from jaxabc.popgen import genepop, read_genepop
from tests.helpers import shared

PLAIN = "title\nA\nB\nPop\na, 100102 3032\nb, 104104 3200\nPop\nc, 000000 3434\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("genepop") / "data.gen"

    def write_and_read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_genepop(path, **options)

    return write_and_read


@given(st.data())
def test_what_is_written_is_read_back(read, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    sizes = data.draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))
    names = [pick("Loc", "pop", "pop A", "Mé 7 ", "D1S") + str(i) for i in range(pick(1, 2, 5))]
    digits, rng = [pick(2, 3) for _ in names], np.random.default_rng(pick(*range(50)))
    alleles = (
        2
        * rng.integers(20, 45, (sum(sizes), len(names), 2))
        * (rng.random((sum(sizes), len(names), 2)) > 0.2)
    )
    lines = [
        pick("", "Pop", "pop, a, b", "Café survey", "100100"),
        pick("\n", ",", " , ").join(names),
    ]
    for row, individual in enumerate(alleles):
        if row in np.cumsum([0, *sizes]):
            lines.append(pick("Pop", "POP", "pop\t\t", " Pop "))
        cells = [
            f"{a:0{n}}{b:0{n}}" + pick(" ", "\t", "  ", "\n", "\n\n")
            for n, (a, b) in zip(digits, individual)
        ]
        lines.append(
            pick("", "pop1", "Pop", "0101", "Zoë 2") + pick(",", " , ", ",\t") + "".join(cells)
        )
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    found = read("\n".join(lines).replace("\n", pick("\n", "\r\n", "\r")), encoding)
    np.testing.assert_array_equal(found.alleles, alleles)
    assert (found.sizes, found.loci) == (tuple(sizes), tuple(names))


def test_names_separated_by_blanks_only_if_the_count_demands_it(read):
    assert read(PLAIN.replace("A\nB", "A B")).loci == ("A", "B")
    assert read(PLAIN.replace("A\nB", "A 1\nB 2")).loci == ("A 1", "B 2")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be", "utf-32"])
def test_one_accent_in_a_short_file_is_read_as_it_was_written(read, encoding):
    assert read(PLAIN.replace("B", "Bé"), encoding).loci == ("A", "Bé")


def test_other_kinds_of_locus(read):
    text = "x <NM=1.0NF>\nA <A>\nH <H>\nX <X>\nS <M>\nPop\n"
    text += "a, 100102 100 100102 <[ACGT]>\nb, 100100 102 104 <[ACCT]>"
    found = read(text)
    assert (found.loci, found.kinds) == (tuple("AHXS"), ("diploid", "haploid", "X", "sequence"))
    assert found.alleles[1, :3].tolist() == [[100, 100], [102, 0], [104, 0]]
    assert read("t\nA\nB\nPop\na, 100102 100").kinds == ("diploid", "haploid")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("104104 3200", "104104", "line 6: .*1 genotypes"),
        ("104104", "4104", "line 6: .*4 digits"),
        ("104104", "10x104", "line 6: .*not a genotype"),
        ("b,", "b", "line 6: .*comma"),
        ("Pop\nc", "Pop\nPop\nc", "line 7: no individual"),
        ("Pop", "", "without a line 'Pop'"),
        ("A\nB\n", "", "line 2: no locus names"),
    ],
)
def test_errors_give_the_line_and_the_cause(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN.replace(old, new))


def test_labels_and_sizes_off_the_motif_get_warnings(read):
    with pytest.warns(jaxabc.JaxabcWarning, match="look like labels"):
        read(PLAIN.replace("3032", "0102"))
    with pytest.warns(jaxabc.JaxabcWarning, match=r"\['B'\].*whole repeats"):
        read(PLAIN, motif=[2, 4])
    with pytest.raises(ValueError, match="2 loci"):
        read(PLAIN, motif=[2, 2, 2])


TIDY = "title\nA\nB\nPop\na, 098102 0932\nb, 104104 3200\nPop\nc, 000000 3434\n"


@pytest.mark.filterwarnings("ignore:.*look like labels")
@pytest.mark.parametrize(
    "text",
    [
        TIDY.replace("Pop", "POP1", 1).replace("Pop", "POP2"),
        TIDY.replace("Pop", "Pop,"),
        TIDY + "Pop\n",
        "title\nA\tB\nPop\t\na\t98102.0\t932.0\nb\t104104\t3200\nPop\nc\t0\t3434\n",
        "title,,\nA,,\nB,,\nPop,,\na,98102,932\nb,104104,3200\nPop,,\nc,0,3434\n,,\n",
        'title;;\nA;B;\nPop;;\n"a,";98102;932\n"b,";104104;3200\nPop;;\n"c,";0;3434\n',
        'title\t\n"A, B"\nPop\t\n"a,"\t98102\t932\n"b,"\t104104\t3200\nPop\n"c,"\t0\t3434\n',
        'title\nA\nB\nPop\n"a, 098102 0932"\n"b, 104104 3200"\nPop\n"c, 000000 3434"\n',
    ],
)
def test_files_that_other_programs_touched(read, text):
    found, tidy = read(text), read(TIDY)
    np.testing.assert_array_equal(found.alleles, tidy.alleles)
    assert (found.loci, found.populations) == (tidy.loci, tidy.populations)


def test_a_title_of_no_line_or_two(read):
    for title in ("", "title\nsampled in May\n"):
        with pytest.warns(jaxabc.JaxabcWarning, match="title"):
            assert read(PLAIN.replace("title\n", title)).loci == ("A", "B")
    with pytest.raises(ValueError, match="title must take one line"):
        read(PLAIN.replace("title\n", "title\nC\n"))
    with pytest.raises(ValueError, match="5 digits"):
        read(PLAIN.replace("104104", "10404"))


def test_motifs_are_inferred(read):
    rng, motifs = np.random.default_rng(0), (2, 3, 4, 5, 4)
    alleles = 200 + rng.binomial(12, 0.5, (40, 5, 2)) * np.array(motifs)[:, None]
    alleles[0, 4, 0] += 1  # an indel
    text = "t\nA,B,C,D,E\nPop\n" + "\n".join(
        "x, " + " ".join(f"{a}{b}" for a, b in row) for row in alleles
    )
    with pytest.warns(jaxabc.JaxabcWarning, match='motif="auto"'):
        read(text)
    with (
        pytest.warns(jaxabc.JaxabcWarning, match="whole repeats"),
        pytest.warns(jaxabc.JaxabcWarning, match="A 2, B 3, C 4, D 5, E 4"),
    ):
        assert read(text, motif="auto").motif == motifs


def test_the_size_limit(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(genepop.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="size limit"):
        read_genepop(tmp_path / "huge")


@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
def test_real_files():
    assert read_genepop(shared("genepop/cats.gen")).alleles.shape == (237, 9, 2)
    sample = read_genepop(shared("genepop/manual_sample.txt"))
    assert len(sample.sizes) == 4 and sample.kinds[-1] == "haploid"
