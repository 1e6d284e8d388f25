"""Start points and problem lists, in the forms in which people save them."""

import io
import os

import numpy as np
import pytest

from mpr2nb._cli import main
from mpr2nb._cli import start_files as _start_files
from mpr2nb._cli.start_files import read_x0
from mpr2nb._problems import lists as _problem_lists
from mpr2nb._problems.lists import read_problem_list

X0 = [-1.5, 2.0, 0.003]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,2,0.003",
        "-1.5, 2, 3E-3,",
        "-1.5;+2;.003",
        "-1.5\t2\t3.0D-03",
        "-1.5   2. 0.003",
        "\u22121.5\u00a02 0.003",
        '"-1.5","2","0.003"',
        "[-1.5, 2, 0.003]",
        "[-1.5e+00  2.0e+00\n  3.0e-03]",
        "array([-1.5, 2., 0.003])",
        "\n-1.5\r\n\r\n2 # second\r\n0.003\r\n,,\r\n",
        "-1.5\r2\r0.003",
    ],
)
def test_x0_typed_or_in_a_file(text, saved):
    assert read_x0(saved(text)).tolist() == X0
    assert read_x0(text).tolist() == X0


@pytest.mark.parametrize(
    "text",
    [
        "x0\n-1.5\n2\n0.003\n",
        "x1,x2,x3\n-1.5,2,0.003\n",
        "Start of run 7,,\n\na,b,c\n-1.5,2,0.003\n",
        "My start point\n\nx0\n-1.5# first\n2\n0.003\n",
        "alpha -1.5\nbeta 2\ngamma 0.003\n",
        "Start values:\nalpha = -1.5\nsep=2\nx[2]: 0.003\n",
        "name;value\ngrowth rate;-1.5\nmean;2\ntotal_mass;0.003\n",
        "Parameter,value\n1st rate,-1.5\nrate 2,2\n°C,0.003\n",
        "I,R,S\n-1.5,2,0.003\n",
        "i,x\n1,-1.5\n2,2\n3,0.003\n",
        "index,x[0],x[1],x[2]\n7,-1.5,2,0.003\n",
        "[-1.5,  # first\n 2,\n 0.003]\n",
        "sep=;\nx0;-1.5;2;0.003\n",
        "x0 = [-1.5, 2, 0.003]\n",
        ",0\n0,-1.5\n1,2.0\n2,0.003\n",
        ",a,b,c\n0,-1.5,2,0.003\n",
        "name,value\nalpha,-1.5\nbeta,2\ngamma,0.003\n",
        "x1 -1.5\nx2 2\nx3 0.003\n",
    ],
)
def test_x0_with_headings_and_labels(text, saved):
    assert read_x0(saved(text)).tolist() == X0


def test_a_variable_called_i_is_no_index(saved):
    assert read_x0(saved("I,R,S\n1,0,999\n")).tolist() == [1, 0, 999]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(encoding, saved):
    assert read_x0(saved("Départ\r\n-1.5\r\n2\r\n0.003".encode(encoding))).tolist() == X0
    listed = read_problem_list(saved("Mes problèmes\r\narwhead\r\nWoods 8".encode(encoding)))
    assert listed == [("ARWHEAD", None), ("WOODS", 8)]


@pytest.mark.parametrize("array", [[1, 2], [[1.0], [2.0]], np.array([[1, 2]], dtype=">f4")])
def test_x0_from_npy_whatever_its_name(array, saved):
    x0 = read_x0(saved(npy(array), "1.dat"))
    assert x0.tolist() == [1, 2] and x0.dtype == np.float64


@pytest.mark.parametrize(
    "content, cause",
    [
        ("1,5\n2,5\n", "Line 1 .* decimal comma"),
        ("x0\n0,5\n1,5\n", "Line 2 .* decimal comma"),
        ("1,5;2,5", "decimal comma"),
        ("1,5 2,5", "decimal comma"),
        ('"1,5","2,5"', "decimal comma"),
        ("1.0,2.0\n3.0,4.0", "one row or one column"),
        ("1,,2", "empty cell"),
        ("a,b,c\n,1,2", "empty cell"),
        ("a,b,c\n1,2,", "empty cell"),
        ('x0\n""\n1\n2', "empty cell"),
        ("x0\nabout 1\n2\n3", "'about 1'"),
        ("1\n2\nTotal", "Line 3 .* 'Total'"),
        ("nan\n1", "'nan'"),
        ("#N/A\n1", "'#N/A'"),
        ("1.5x\n1", "'1.5x'"),
        ("O.5\n1", "'O.5'"),
        ("1e999", "finite"),
        ("2026 start point\n1\n2", "Line 1 .* not one value"),
        ("-1.2 (a guess)\n1\n2", "Line 1 .* not one value"),
        ("-1.2 % first\n1\n2", "Line 1 .* not one value"),
        ("Run 7\n1\n2", "Line 2 .* like line 1"),
        ("Run 7\na,1\nb,2", "Line 2 .* like line 1"),
        ("name,value\nalpha,\nbeta,2\ngamma,3", "Line 2 .* empty cell"),
        (b"x0\0\n1\n2\n", "not a text file"),
        ("name,value\nalpha,soon\nbeta,2\ngamma,3", "Line 2 .* 'soon'"),
        ("alpha,\nbeta,2\ngamma,3", "Line 1 .* without a value"),
        ("alpha\nbeta 2", "Line 1 .* without a value"),
        ("alpha NaN\nbeta 2\ngamma 3", "Line 1 .* 'NaN'"),
        ("alpha,?\nbeta,2\ngamma,3", r"Line 1 .* '\?'"),
        ("x0\n\n2\n3", "Line 2 .* blank"),
        ("x0\nsoon\n2\n3", "Line 2 .* 'soon'"),
        ("a,1\nb,2\nTotal,3", "Line 3 .* total"),
        (",0\n0,1\n1,2\nSum,3", "Line 4 .* total"),
        ("a,1\nb,2\n,3", "Line 3 .* like line 2"),
        ("a,b,Total\n1,2,3", "Line 1 .* total"),
        ("i,j,k\n1,2,3", "headed i"),
        ("I,R\n10,20\n30,40", "Line 2 "),
        ("a 1,5\nb 2,5", "Line 1 "),
        ("x0\n1,5", "decimal comma"),
        ("1,000.5", "thousands"),
        ("[1. 2. ... 9.]", r"'\.\.\.'"),
        ("x0\n", "no numbers"),
        ("", "no numbers"),
        (b"PK\x03\x04abc", "not a text file"),
        (npy(np.ones((2, 2))), r"shape \(2, 2\)"),
        (npy([1j]), "complex"),
        (npy([np.nan]), "NaN"),
        (npy(np.ones(9))[:-8], "not a readable"),
        (npy(np.array([1, None])), "not a readable"),
    ],
)
def test_x0_that_is_wrong_or_ambiguous(content, cause, saved):
    with pytest.raises(ValueError, match=cause):
        read_x0(saved(content))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(ValueError, match="Cannot read .*No such file"):
        read_x0(str(tmp_path / "x0.csv"))
    with pytest.raises(ValueError, match="Cannot read"):
        read_problem_list(tmp_path)


def test_size_limits(saved, monkeypatch):
    monkeypatch.setattr(_start_files, "TEXT_LIMIT_MB", 1)
    with pytest.raises(ValueError, match="limit of 1 MB for text"):
        read_x0(saved("1\n" * 2**20))
    path = saved("")
    for read, limit in (
        (read_x0, _start_files.LIMIT_MB),
        (read_problem_list, _problem_lists.LIMIT_MB),
    ):
        os.truncate(path, limit * 2**20 + 1)
        with pytest.raises(ValueError, match=f"limit of {limit} MB"):
            read(path)


@pytest.mark.parametrize(
    "text",
    [
        "ARWHEAD\nWOODS 8\n",
        "# mine\n\narwhead  # first\n woods,8 \nARWHEAD\n",
        "ARWHEAD, WOODS:8",
        "ARWHEAD.SIF;WOODS n=8",
        '["ARWHEAD", "WOODS", 8]',
        "Problem\nARWHEAD\nWOODS\t8\n",
        "Problem,Number of variables\nARWHEAD,\nWOODS,8\n",
        "Problems of 2026\nname,n_vars,f0\nARWHEAD,,297\nWOODS,8,100\n",
        "Problem name\nARWHEAD\nWOODS 8\n",
        "My test problems\nARWHEAD\nWOODS 8\n",
        "Test set for May;;\nid;Name;N;note\n1;ARWHEAD;;easy\n2;WOODS;8.0;1,5\n;;\n",
    ],
)
def test_problem_lists(text, saved):
    assert read_problem_list(saved(text)) == [("ARWHEAD", None), ("WOODS", 8)]


def test_the_commands_own_table_is_a_list(saved, capsys):
    main(["problems", "--objective", "quadratic"])
    assert read_problem_list(saved(capsys.readouterr().out)) == [("DIXON3DQ", 100), ("TRIDIA", 100)]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("ARWHED\nWOODS", "Line 1 .* Did you mean ARWHEAD"),
        ("arwhed, cosin\nWOODS", "Line 1 .* Did you mean ARWHEAD"),
        ("WOODS\nno such thing", "Line 2 .* no problem 'no'"),
        ("ARWHEAD 1,000", "not a size"),
        ("ARWHEAD 1.000", "not a size"),
        ("name;n\nARWHEAD;2,5", "not a size"),
        ("ARGLINA ARGLINB\nWOODS", "no problem 'ARGLINA'"),
        ("name,n\nnot known,8\nWOODS,8", "Line 2 .* 'not known'"),
        ("name,n\nARWHEAD,1,000", "Line 2 .* more cells"),
        ("name n\nARWHEAD 1 500", "Line 2 .* more cells"),
        ("name,n,note\nARWHEAD,10,000", "'10,000' is not a size"),
        ("name,unknowns\nARWHEAD,1000", "Line 2 .* under 'unknowns' may be a size"),
        ("name,n,dim\nARWHEAD,10,20", "different sizes"),
        ("some other 100\nWOODS", "Line 1 .* no problem 'some'"),
        ("WOODS 0", "Line 1 .* not a size"),
        ("name\n", "names no problem"),
    ],
)
def test_wrong_problem_lists(text, cause, saved):
    with pytest.raises(ValueError, match=cause):
        read_problem_list(saved(text))
