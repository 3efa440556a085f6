"""A small DIYABC project, with names that a page must not obey."""

import numpy as np

HEADER = """\
a&b.gen
4 parameters and 7 summary statistics

2 scenarios: 3 3
scenario 1 [0.75] (3)
N N
0 sample 1
0 sample 2
t merge 1 2
scenario 2 [0.25] (3)
N N
0 sample 1
0 sample 2
t-d VarNe 2 5
t merge 1 2

historical parameters priors (3,1)
N N LN[100,5000,1000,2]
t T GA[10,2000,300,2]
d T UN[8,20,0,0]
t>d
DRAW UNTIL

loci description (3)
<b>x</b> <A> [M] G1 2 40
µ2 <A> [M] G1 2 40
=cmd <A> [M] G1 2 40

group priors (1)
group G1 [M]
MEANMU UN[1.00E-004,1.00E-3,0.0005,2]
GAMMU GA[1.00E-005,1.00E-002,Mean_u,2]
MEANP UN[0.2,0.2,0.22,2]
GAMP GA[1.00E-002,9.00E-001,Mean_P,0]
MEANSNI LU[1.00E-008,1.00E-005,1.00E-007,2]
GAMSNI GA[1.00E-009,1.00E-004,Mean_u_SNI,2]

group summary statistics (7)
group G1 [M] (7)
NAL 1 2
HET 1 2
FST 1&2
LIK 1&2 2&1

scenario N t d µmic_1
"""


def write_project(folder, header=HEADER, encoding="utf-8"):
    lines, rng = ["title <NM=1.0NF>", "<b>x</b>", "µ2", "=cmd"], np.random.default_rng(0)
    for name, spread in (("<script>alert(1)</script>", 4), ("south", 3)):
        lines.append("Pop")
        for row in 120 + 2 * rng.integers(spread, size=(8, 3, 2)):
            lines.append(f"{name}, " + " ".join(f"{a}{b}" for a, b in row))
    (folder / "a&b.gen").write_text("\n".join(lines), "utf-8")
    (folder / "header.txt").write_bytes(header.encode(encoding))
    return folder / "header.txt"
