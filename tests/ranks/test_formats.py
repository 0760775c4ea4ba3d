import bz2
import gzip
import io
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from oracles import data, dense
from petsc4py import PETSc

from perk_dist import InputError
from perk_dist.linalg.inputs import csr_rows, real_matrix
from perk_dist.reading.matrices import read_split

pytestmark = pytest.mark.mpi
X = np.array([[1.5, 0, -2e-3], [0, 0, 0], [4, 5e10, 0], [0, 0.25, 7]])


def load(team, path, variable="", axis=0):
    part = read_split(team, path.parent, path.name + variable, axis).data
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
    path, variable = folder / "matrix.dat", ":X" * name.endswith(":X")
    once(path.write_bytes, SPELLINGS[name])
    for axis in (0, 1):
        assert np.array_equal(load(team, path, variable, axis), X)


BROKEN = [
    (b"", "empty"),
    (MARKET.rsplit("\n", 2)[0].encode(), "declares 6 entries, but holds 5"),
    (MARKET.replace("4 3 6", "3 3 6").encode(), "outside"),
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
    (petsc_binary(">i4", ">c16"), "complex"),
    (gzip.compress(MARKET.encode())[:-20], "ended"),
    (b"1,5\n2,25\n", "decimal comma"),
    (b",a,b\n0,1.5,2\n", "index column"),
    (b"#DIV/0!,2.5\n3,4\n", "'#DIV/0!' is not a number"),
    (b"n/a\n3\n", "'n/a' is not a number"),
    (b"> " + MARKET.encode(), "stray characters"),
    (b"1 2\n3\n", "line 2 has 1 values"),
    (b"1.5,2\n3,x\n", "'x' is not a number"),
]


@pytest.mark.parametrize(("content", "cause"), BROKEN, ids=[cause for _, cause in BROKEN])
def test_broken_files_are_named_with_their_cause(team, folder, once, content, cause):
    once((folder / "bad.dat").write_bytes, content)
    with pytest.raises(InputError, match=f"bad.dat.*{cause}"):
        load(team, folder / "bad.dat")


def test_narrow_types_are_cast_before_any_arithmetic():
    assert -real_matrix(np.uint8([200]), "B")[0, 0] == -200
    repeated = sparse.coo_matrix((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert real_matrix(repeated, "A")[0, 0] == 200


def test_the_matrix_market_collection(team):
    loaded = 0
    for path in sorted(data("matrix-market").iterdir()):
        raw = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)(path.read_bytes())
        if b"complex" in raw.splitlines()[0].lower():
            with pytest.raises(InputError, match="complex"):
                load(team, path)
            continue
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
