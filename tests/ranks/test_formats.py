import bz2
import gzip
import io
import json
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from oracles import data, dense
from petsc4py import PETSc

from perk_dist import InputError
from perk_dist.linalg.operators.inputs import csr_rows, real_matrix
from perk_dist.reading.mapped import write_petsc
from perk_dist.reading.matrices import read_split
from perk_dist.reading.tables import Context

pytestmark = pytest.mark.mpi
X = np.array([[1.5, 0, -2e-3], [0, 0, 0], [4, 5e10, 0], [0, 0.25, 7]])


def load(team, path, variable="", axis=0, **key):
    part = read_split(team, path.parent, path.name + variable, Context(**key), axis).data
    return np.concatenate(team.comm.allgather(dense(part)), axis)


def written(writer, *arguments, **options):
    stream = io.BytesIO()
    writer(stream, *arguments, **options)
    return stream.getvalue()


def hdf5_mat(stream, compressed):
    with h5py.File(stream, "w", userblock_size=512) as file:
        if compressed:
            columns, group = sparse.csc_matrix(X), file.create_group("X")
            group.attrs["MATLAB_sparse"] = np.uint64(len(X))
            group["data"], group["ir"], group["jc"] = (
                columns.data,
                np.uint64(columns.indices),
                np.uint64(columns.indptr),
            )
        else:
            file["X"] = X.T
    stream.seek(0)
    stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def petsc_binary(index, scalar=">f8"):
    rows = sparse.csr_matrix(X)
    integers = np.array([1211216, *X.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices], index)
    return integers.tobytes() + rows.data.astype(scalar).tobytes()


def petsc_vector(x):
    return np.array([1211214, len(x)], ">i4").tobytes() + x.astype(">f8").tobytes()


def plain_hdf5(stream):
    with h5py.File(stream, "w") as file:
        file["model/X"], rows, group = X, sparse.csr_matrix(X), file.create_group("packed")
        group.attrs.update({"format": "csr", "shape": X.shape})
        group["data"], group["indices"], group["indptr"] = rows.data, rows.indices, rows.indptr


def hdf5_with_user_block(stream):
    with h5py.File(stream, "w", userblock_size=4096) as file:
        file["X"], file["gone"], file["loop"] = X, h5py.SoftLink("/nowhere"), h5py.SoftLink("/loop")


def octave_hdf5(stream):
    rows = sparse.csc_matrix(X)
    parts = {"data": rows.data, "ridx": rows.indices, "cidx": rows.indptr, "nr": 4, "nc": 3}
    with h5py.File(stream, "w") as file:
        file["X/type"], file["X/value"], file["S/type"] = np.bytes_("matrix"), X.T, np.bytes_("sparse matrix")
        file.create_group("S/value").update(parts)
        for name in "XS":
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)


def mat_with_object():
    """An opaque element, as MATLAB writes for a string: flags, three names, and a matrix."""

    def element(kind, content):
        return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    opaque = element(6, np.array([17, 0], "<u4").tobytes()) + names + written(scipy.io.savemat, {"y": 1.0})[128:]
    return written(scipy.io.savemat, {"X": X}) + element(14, opaque)


def octave_matrix(name):
    return f"# name: {name}\n# type: matrix\n# rows: 4\n# columns: 3\n{CSV.replace(',', ' ')}\n\n"


def labelled(header, label):
    return "\n".join([header, *(f"{label.format(i + 1)},{line}" for i, line in enumerate(CSV.split()))]).encode()


OCTAVE_STRUCT = "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
OCTAVE_STRING = "# name: note\n# type: string\n# elements: 1\n# length: 5\n1 2 3\n\n\n"
TRIPLETS = "".join(f"{i + 1} {j + 1} {X[i, j]}\n" for i, j in zip(*X.nonzero()))
HARWELL_BOEING = """\
A rectangular matrix whose fields touch
             4             1             1             2             0
RRA                        4             3             6             0
(4I1)           (6I1)           (1P,3D9.2)
1357
133414
 1.50D+00 4.00D+00 5.00D+10
 2.50D-01-2.00D-03 7.00D+00
"""
MARKET = written(scipy.io.mmwrite, sparse.coo_matrix(X), precision=6).decode()
CSV = "\n".join(",".join(map(repr, row)) for row in X.tolist()) + "\n"
SPELLINGS = {
    "market": MARKET.encode(),
    "market array": written(scipy.io.mmwrite, X),
    "market bom crlf": MARKET.replace("\n", "\r\n").encode("utf-8-sig"),
    "market utf-16 upper": MARKET.upper().encode("utf-16"),
    "market fortran gz": gzip.compress(MARKET.replace("e+", "D+").replace("e-", "d-").encode()),
    "market latin-1 bz2": bz2.compress(MARKET.replace("%\n", "% Universit\xe4t\n").encode("latin-1")),
    "npy": written(np.save, X),
    "npy fortran big-endian": written(np.save, np.asfortranarray(X, ">f8")),
    "npy gz": gzip.compress(written(np.save, X)),
    "npz": written(np.savez, X=X),
    "npz:X": written(np.savez_compressed, X=X, Y=-X),
    "sparse npz": written(sparse.save_npz, sparse.csc_matrix(X)),
    "mat:X": written(scipy.io.savemat, {"X": sparse.csc_matrix(X), "Y": -X}, do_compression=True),
    "mat 4:X": written(scipy.io.savemat, {"X": X}, format="4"),
    "mat 7.3:X": written(hdf5_mat, False),
    "sparse mat 7.3:X": written(hdf5_mat, True),
    "petsc": petsc_binary(">i4"),
    "petsc 64": petsc_binary(">i8"),
    "petsc dense": np.array([1211216, *X.shape, -1], ">i4").tobytes() + X.astype(">f8").tobytes(),
    "text": written(np.savetxt, X, header="a comment"),
    "struct:model.parts{2}": written(scipy.io.savemat, {"model": {"parts": np.array([X[:1], X], object)}}),
    "mat with an object:X": mat_with_object(),
    "mat 4": written(scipy.io.savemat, {"X": X}, format="4"),
    "hdf5:model/X": written(plain_hdf5),
    "hdf5 csr:packed": written(plain_hdf5),
    "hdf5 user block and dead links": written(hdf5_with_user_block),
    "octave hdf5:X": written(octave_hdf5),
    "octave hdf5 sparse:S": written(octave_hdf5),
    "petsc mark of many entries": petsc_binary(">i4")[:12] + b"\x7f\xff\xff\xff" + petsc_binary(">i4")[16:],
    "petsc objects:2": petsc_vector(X[:, 0]) + petsc_binary(">i4"),
    "petsc vectors": b"".join(map(petsc_vector, X.T)),
    "octave:X": f"# Created by Octave\n{OCTAVE_STRING}{octave_matrix('X')}".encode(),
    "octave struct:s.X": f"{OCTAVE_STRUCT}{OCTAVE_STRING}{octave_matrix('X')}".encode(),
    "octave sparse": f"# name: X\n# type: sparse matrix\n# nnz: 6\n# rows: 4\n# columns: 3\n{TRIPLETS}".encode(),
    "harwell-boeing": HARWELL_BOEING.encode(),
    "triplets": f"row col value\n{TRIPLETS}".encode(),
    "triplets column first": b"col,row,value\n"
    + "".join(f"{j},{i},{X[i, j]}\n" for i, j in zip(*X.nonzero())).encode(),
    "pandas index saved twice": labelled(",Unnamed: 0,a,b,c", "{0},{0}"),
    "numpy print": str(X).encode(),
    "numpy repr": repr(X).encode(),
    "json": json.dumps(X.tolist(), indent=1).encode(),
    "matlab literal": f"X = [{CSV.strip().replace(chr(10), '; ')}];".encode(),
    "mathematica": str(X.tolist()).replace("[", "{").replace("]", "}").encode(),
    "bare triplets:triplets": TRIPLETS.encode(),
    "pandas index": labelled(",0,1,2", "{}"),
    "pandas named index": labelled("node,0,1,2", "{}"),
    "named rows": labelled("sensor,a,b,c", "T{}"),
    "r table": labelled('"a","b","c"', '"{}"').replace(b",", b" "),
    "told:index": labelled("step,a,b,c", "{}"),
    "told:header": f"0,1,2\n{CSV}".encode(),
    "titles": f"Model 7,,,,\n,,,,\nin 1,in 2,in 3,,\n{CSV.replace(chr(10), ',,' + chr(10))}".encode(),
    "matlab rows": CSV.replace("\n", ";\n").encode(),
    "market with signs and gaps": MARKET.replace(" 4.0", "\t+4.0").replace("\n", " \n\n% so\n").encode(),
    "triplets below their sizes:triplets": f"4 3 6\n{TRIPLETS}".encode(),
    "pandas index from a filter": labelled(",a,b,c", "{}0"),
    "pandas index of two levels": labelled(",,a,b,c", "left,{}"),
    "node numbers with gaps": labelled("Node Number,a,b,c", "1{}5"),
    "two levels:index": "part,k,a,b,c\n{}\n".format(
        "\n".join(f"{i // 2},{i % 2},{line}" for i, line in enumerate(CSV.split()))
    ).encode(),
    "r csv": labelled('"","V1","V2","V3"', '"{}"'),
    "notes on the right": f"a,b,c,note\n{CSV.replace(chr(10), ',as measured' + chr(10))}".encode(),
    "a row of units": f"a,b,c\n,-,kg\n{CSV}".encode(),
    "units with digits:header": f"a,b,c\nm,1/s,kg\n{CSV}".encode(),
    "needless word:header": f"a,b,c\n{CSV}".encode(),
    "excel's separator": f"sep=;\n{CSV.replace(',', ';')}".encode(),
    "csv utf-32": CSV.encode("utf-32"),
    "csv bom": CSV.encode("utf-8-sig"),
    "csv utf-16 unmarked cr": CSV.replace("\n", "\r").encode("utf-16-be"),
    "csv header": f"first,second,third\n{CSV}".encode(),
    "csv semicolons": CSV.replace(",", ";").encode(),
    "csv decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "tsv decimal commas": CSV.replace(",", "\t").replace(".", ",").encode(),
    "csv quoted": "\n".join(",".join(f'"{x}"'.replace(".", ",") for x in row) for row in X.tolist()).encode(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_is_found_by_content(team, folder, once, name):
    path, variable = folder / "matrix.dat", "".join(name.partition(":")[1:])
    once(path.write_bytes, SPELLINGS[name])
    for axis in (0, 1):
        assert np.array_equal(load(team, path, variable, axis), X)


BROKEN = [
    (b"", "empty"),
    (MARKET.rsplit("\n", 2)[0].encode(), "Truncated"),
    (MARKET.replace("4 3 6", "3 3 6").encode(), "Line 8: Row index out of bounds"),
    (MARKET.replace("4 3 6", "4 3 999999999999999").encode(), "memory"),
    (MARKET.replace("1.5", "1,5").encode(), "decimal comma"),
    (b"%%MatrixMarket matrix array real general\n9999999 9999999\n1\n", "memory"),
    (b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    (written(np.save, X)[:-8], "truncated"),
    (written(np.save, np.array([{}])), "pickled"),
    (written(np.savez, X=np.array([{}])), "pickled"),
    (pickle.dumps(X), "pickle"),
    (written(np.savez, X=X, Y=X), "name a variable"),
    (petsc_binary(">i4")[:-3], "truncated"),
    (gzip.compress(MARKET.encode())[:-20], "ended"),
    (b"1,5\n2,25\n", "decimal comma"),
    (b"step,a\n0,1.5\n1,2.5\n2,4\n", "first column of numbers.*:index or :table"),
    (b"0,1,2\n0.5,7.0,1e-3\n", "line 1 .*:header or :table"),
    (b"2 1 0.5\n4 1 0.25\n", ":table or :triplets"),
    (b"3,1;\n0,2;\n", "decimal commas"),
    (b'0.5,"12,000"\n', "line 1, column 2: the comma in '12,000'"),
    (b'7,"12,000"\n1,2\n', "thousands"),
    (b"4\t\t1\n2\t3\t\n", "line 1, column 2 is empty"),
    (b"4,,1\n2,,3\n", "line 1, column 2 is empty"),
    (petsc_binary(">i4") * 2, r"2 object.*2: 4 x 3 matrix.*FILE:1"),
    (b"model.mtx".ljust(257, b"\0") + b"ustar", "tar archive"),
    (written(scipy.io.savemat, {"model": {"X": X, "Y": X}}), "FILE:model.X"),
    (b"#DIV/0!,2.5\n3,4\n", "'#DIV/0!' is not a number"),
    (b"n/a\n3\n", "'n/a' is not a number"),
    (b"> " + MARKET.encode(), "stray characters"),
    (b",a,b\nx,-2.5,\ny,1.5,3\n", "line 2, column 3 is empty"),
    (b"node,a,b\nx,2.5,1.2O\ny,1.5,3\nz,1,2\n", "line 2, column 3: '1.2O'"),
    (b'f\n""\n1.5\n', "line 2, column 1 is empty"),
    (b"0,2.5\n1,1.5\n2,0.5\n", "row labels, or data.*:index or :table"),
    (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
    (str(np.ones((40, 40))).encode(), "printed with parts left out"),
    (b"[[1, 2], [3, 4]", "brackets do not match"),
    (b"B =\n\n   1.0e+03 *\n\n    0.5000    1.2500\n    2.0000    0.1000\n", "common factor"),
    (b"   (1,1)    0.5000\n   (2,1)    0.2500\n", "MATLAB's display"),
    (b"0.5,(1.25)\n", r"'\(1.25\)' is not a number"),
    (b"flux\nabout 0.5\n1.5\n", "line 2"),
    (b"1/2\n0.25\n0.75\n", "line 1, column 1: '1/2'"),
    (b"Knoten;Last\n101;0,5\n103;0,25\n107;2\n", r"\(101, 103, 107, ...\) may be row labels"),
    (b",Knoten,u\n0,101,0.5\n1,103,0.25\n2,107,2\n", r":index or :index\+table"),
    (b"part,k,u\nleft,0,0.5\nleft,1,0.25\nright,0,2\nright,1,1\n", "may be row labels"),
    (b"1,1, 1,1, 2.5e+03\n2,1, 1,1, -1.25e+00\n2,1, 2,1, 2.5e+03\n", "Abaqus"),
    (b"#  HashMatrix Matrix (COO) 0x1\n# n m nnz\n2 2 2 0 0 0 0\n0 0 1\n1 1 2\n", "FreeFem"),
    (b"%Mat Object: 1 MPI process\nzzz = zeros(1,3);\nzzz = [\n1 1 2.0\n];\nA = spconvert(zzz);\n", "PETSc's text"),
    (b"row col value\n3 3 7\n1 1 0.5\n2 2 1.5\n", "declare 7 entries, but 2 follow"),
    (b"1 2\n3\n", "line 2 has 1 values"),
    (b"1.5,2\n3,x\n", "'x' is not a number"),
]


@pytest.mark.parametrize(("content", "cause"), BROKEN, ids=[cause for _, cause in BROKEN])
def test_broken_files_are_named_with_their_cause(team, folder, once, content, cause):
    once((folder / "bad.dat").write_bytes, content)
    with pytest.raises(InputError, match=f"bad.dat.*{cause}"):
        load(team, folder / "bad.dat")


K = np.array([[2.5, -1, 0], [-1, 2.5, -0.5], [0, -0.5, 3]])


def triplets_of(matrix):
    return "".join(f"{i + 1} {j + 1} {matrix[i, j]}\n" for i, j in zip(*matrix.nonzero())).encode()


@pytest.mark.parametrize(
    ("content", "right"),
    [
        (triplets_of(K), K),
        (b"3 3 7\n" + triplets_of(K), K),
        (b"0,1\n2,3\n", [[0, 1], [2, 3]]),
        (b"1 2 3\n2 5 6\n3 6 10\n", [[1, 2, 3], [2, 5, 6], [3, 6, 10]]),
    ],
)
def test_an_operator_is_square(team, folder, once, content, right):
    once((folder / "A").write_bytes, content)
    assert np.array_equal(load(team, folder / "A", square=True, both_triangles=True), right)


@pytest.mark.parametrize("half", [np.triu(K), np.tril(K)])
@pytest.mark.parametrize("write", [triplets_of, lambda half: written(write_petsc, sparse.csr_matrix(half))])
def test_one_triangle_needs_a_word(team, folder, once, write, half):
    once((folder / "K").write_bytes, write(half))
    operator = {"square": True, "both_triangles": True}
    with pytest.raises(InputError, match=":symmetric or :triangular"):
        load(team, folder / "K", **operator)
    assert np.array_equal(load(team, folder / "K", ":symmetric", **operator), K)
    assert np.array_equal(load(team, folder / "K", ":triangular", **operator), half)


@pytest.mark.parametrize(
    "content",
    [
        b"0,5\n1,7\n2,6\n",
        b",t,u\n0,0,5\n1,1,7\n2,2,6\n",
        b'"","t","u"\n"1",0,5\n"2",1,7\n"3",2,6\n',
        b'"t" "u"\n"1" 0 5\n"2" 1 7\n"3" 2 6\n',
        b",u\n0.0,5\n1.0,7\n2.0,6\n",
    ],
)
def test_a_time_table_starts_with_its_times(team, folder, once, content):
    once((folder / "u").write_bytes, content)
    assert np.array_equal(load(team, folder / "u", times=True), [[0, 5], [1, 7], [2, 6]])


def test_a_sparse_vector_is_a_column(team, folder, once):
    once(sparse.save_npz, folder / "x.npz", sparse.coo_array(X[:, 0]))
    assert np.array_equal(load(team, folder / "x.npz"), X[:, :1])


def test_narrow_types_are_cast_before_any_arithmetic():
    assert -real_matrix(np.uint8([200]), "B")[0, 0] == -200
    repeated = sparse.coo_matrix((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert real_matrix(repeated, "A")[0, 0] == 200


@pytest.mark.parametrize("line", ["1 1 3-4", "1 1 1.2.3", "1 1 2 7", "1 1 2,5", "1 1", "1.5 1 2", "0 1 2", "1 1 ."])
def test_a_line_that_a_quick_reader_would_cut_short_is_refused(team, folder, once, line):
    once((folder / "X").write_text, f"%%MatrixMarket matrix coordinate real general\n2 2 2\n{line}\n2 2 1\n")
    with pytest.raises(InputError):
        load(team, folder / "X")


COMPLEX = np.array([[1, 2 - 3j], [2 + 3j, -0.5]])


@pytest.mark.parametrize(
    "content",
    [
        b"1,2-3i\n2+3i,-5e-1\n",
        b"1.0000 + 0.0000i   2.0000 - 3.0000i\n2.0000 + 3.0000i  -0.5000 + 0.0000i\n",
        b"1.0 + 0.0im\t2.0 - 3.0im\n2.0 + 3.0im\t-0.5 + 0.0im\n",
        b" (1.0,0.0) ( 2.0, -3.0)\n (2.0D0,3.0D0) (-0.5,0.0)\n",
        b"{{1, 2 - 3*I}, {2 + 3*I, -0.5}}",
        str(COMPLEX).encode(),
        b" (1+0j) (2-3j)\n (2+3j) (-0.5+0j)\n",
        b"%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2 3\n-0.5 0\n",
        b"# name: X\n# type: complex matrix\n# rows: 2\n# columns: 2\n (1,0) (2,-3)\n (2,3) (-0.5,0)\n",
        b"title\n 3 1 1 1\nCHA 2 2 3 0\n(3I3) (3I3) (6F5.1)\n  1  3  4\n  1  2  2\n  1.0  0.0  2.0  3.0 -0.5  0.0\n",
        np.array([1211216, 2, 2, -1], ">i4").tobytes() + COMPLEX.astype(">c16").tobytes(),
    ],
)
def test_complex_files(team, folder, once, content):
    once((folder / "X").write_bytes, content)
    assert np.array_equal(load(team, folder / "X"), COMPLEX)


def test_the_matrix_market_collection(team):
    loaded = 0
    for path in sorted(data("matrix-market").iterdir()):
        raw = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)(path.read_bytes())
        expanded = path.with_name(f"{path.stem}_general.mtx")
        lines = [line.strip() for line in (expanded.read_bytes() if expanded.exists() else raw).splitlines()]
        body = [line for line in lines[1:] if line and not line.startswith(b"%")]
        clean = b"\n".join([b"%%MatrixMarket " + lines[0].lower().split(maxsplit=1)[1], *body, b""])
        assert np.array_equal(load(team, path), dense(scipy.io.mmread(io.BytesIO(clean)))), path.name
        loaded += 1
    assert loaded > 25


@pytest.mark.parametrize("name", ["bfw62a", "rdb200"])
def test_petsc_binary_data(team, name):
    path = data(f"petsc-binary/{name}.petsc")
    found = load(team, path)
    assert found.shape == {"bfw62a": (62, 62), "rdb200": (200, 200)}[name]
    if np.dtype(PETSc.IntType).itemsize == 4:  # PETSc itself reads only its own width
        viewer = PETSc.Viewer().createBinary(str(path), comm=PETSc.COMM_SELF)
        assert np.array_equal(found, csr_rows(PETSc.Mat().create(PETSc.COMM_SELF).load(viewer)).toarray())
