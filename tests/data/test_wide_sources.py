"""Sparse matrices, AnnData and genotypes give what the dense table gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import distcde
from distcde.data.files import anndata_files
from distcde.data.sources.genotypes import dosages
from distcde.data.sources.opening import open_table

N, P = 120, 30
RNG = np.random.default_rng(0)
COUNTS = (RNG.random((N, P)) < 0.3) * RNG.poisson(6, (N, P))
CALLS = np.where(RNG.random((P, N, 1)) < 0.03, -1, RNG.binomial(1, 0.4, (P, N, 2))).astype(np.int8)
DOSAGES = np.where(CALLS[..., 0] < 0, np.nan, CALLS.sum(axis=2)).T
NAMES, IDS = [f"x_{column}" for column in range(P)], [f"id{row}" for row in range(N)]
Y = COUNTS[:, 3] / 3 + np.nan_to_num(DOSAGES[:, 3]) + RNG.normal(size=N)
pytestmark = pytest.mark.filterwarnings("ignore:Imputed")


def assert_as_dense(data, values, response="y", **options):
    found = distcde.screen(data, response, **options)
    dense = distcde.screen(pd.DataFrame(values, columns=NAMES).assign(y=Y), "y", **options)
    assert found.covariate.values.tolist() == NAMES
    assert found.rho.idxmax() == "x_3"
    for name in ("rho", "screen_p_value"):
        np.testing.assert_allclose(found[name], dense[name].sel(covariate=NAMES), atol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.dok_matrix])
def test_a_sparse_matrix(form):
    assert_as_dense({"x": form(COUNTS), "y": Y}, COUNTS)


def test_a_block_travels_sparse():
    table = open_table(sparse.random_array((50_000, 40), density=0.001, random_state=0))
    assert len(pickle.dumps(table.reader(np.arange(10)))) < 20_000


def test_a_plain_array_is_a_response_if_it_has_the_tables_length():
    assert_as_dense({"x": COUNTS}, COUNTS, Y)
    with pytest.raises(distcde.InputError, match="has 119 values, but the data has 120 rows"):
        distcde.screen(COUNTS, Y[1:])
    frame = pd.DataFrame(COUNTS, columns=NAMES)
    assert distcde.screen(frame, np.array(NAMES[:10]), method="paper").sizes["response"] == 10
    assert (
        distcde.estimate_ate(frame[NAMES[:2]], Y, np.arange(N) % 2, method="paper").outcome.item()
        == "outcome"
    )


def annotated(layout, form, folder):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(
        layout(COUNTS.astype(np.float32)), pd.DataFrame({"y": Y}, IDS), pd.DataFrame(index=NAMES)
    )
    if form == "object":
        return cells
    (cells.write_zarr if form == "zarr" else cells.write_h5ad)(folder / "cells")
    return anndata.read_h5ad(folder / "cells", backed="r") if form == "backed" else folder / "cells"


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
@pytest.mark.parametrize("form", ["object", "h5ad", "zarr", "backed"])
@pytest.mark.filterwarnings("ignore:Writing zarr")
def test_anndata(layout, form, tmp_path, monkeypatch):
    monkeypatch.setattr(anndata_files, "_VALUES_PER_SLAB", 300)
    monkeypatch.setattr(anndata_files, "_VALUES_PER_READ", 100)
    data = annotated(layout, form, tmp_path)
    assert_as_dense(data, COUNTS)
    table = open_table(data)
    np.testing.assert_array_equal(table.read([9, 2, 3]).numbers, COUNTS.T[[8, 1, 2]])
    rows = table.parts[-1].row_readers(np.array([4, 20]))(slice(30, 50))
    np.testing.assert_array_equal(rows.read().numbers, COUNTS.T[[4, 20], 30:50])


def genotypes(form, folder):
    if form == "bed":
        from bed_reader import to_bed

        to_bed(folder / "t.bed", DOSAGES, properties={"iid": IDS, "sid": NAMES, "pheno": Y.astype(str)})
        return folder / "t.bed"
    dataset = xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), CALLS),
            "call_genotype_mask": (("variants", "samples", "ploidy"), CALLS < 0),
            "call_DP": (("variants", "samples"), np.ones((P, N))),
            "variant_id": ("variants", np.array(NAMES, dtype=object)),
            "sample_id": ("samples", np.array(IDS, dtype=object)),
        }
    )
    if form in ("dataset", "dask"):
        return dataset.chunk(variants=7) if form == "dask" else dataset
    dataset.chunk(variants=7).to_zarr(folder / "t.vcz", zarr_format=int(form[-1]), consolidated=False)
    return folder / "t.vcz"


@pytest.mark.parametrize("form", ["dataset", "dask", "zarr 2", "zarr 3", "bed"])
def test_genotypes_have_missing_calls_and_no_more_candidates(form, tmp_path):
    data, shuffled = genotypes(form, tmp_path), pd.Series(Y, IDS, name="y").sample(frac=1, random_state=0)
    assert_as_dense(data, DOSAGES, shuffled, missing="impute")
    assert_as_dense(distcde.convert(data, tmp_path / "copy.zarr"), DOSAGES, shuffled, missing="impute")
    with pytest.raises(distcde.InputError, match="rows have missing"):
        distcde.screen(data, shuffled)


def test_variants_without_ids_are_named_by_their_place():
    dataset = genotypes("dataset", None).assign(
        variant_id=("variants", [".", "rs1", "rs1", *NAMES[3:]]),
        variant_contig=("variants", [0] * P),
        variant_position=("variants", np.arange(P) + 5),
        contig_id=("contigs", ["chr7"]),
    )
    assert open_table(dataset).names[:3] == ["chr7:5", "rs1@chr7:6", "rs1@chr7:7"]


def test_a_bed_file_that_is_cut_short_says_so(tmp_path):
    path = genotypes("bed", tmp_path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(distcde.InputError, match="cut short"):
        open_table(path)


@pytest.mark.parametrize("rows", [slice(None), slice(5, 6), slice(3, 42), slice(8, 16)])
def test_any_run_of_rows_of_a_bed_file_is_decoded(rows, tmp_path):
    reader = open_table(genotypes("bed", tmp_path)).parts[-1].row_readers(np.array([4, 2, 20]))(rows)
    np.testing.assert_array_equal(reader.read().numbers, DOSAGES.T[[4, 2, 20], rows])


@pytest.mark.parametrize("form", ["sparse", "bed", "zarr 3", "h5ad"])
def test_worker_processes_read_their_own_blocks(client, form, tmp_path):
    if form in ("sparse", "h5ad"):
        data = (
            annotated(sparse.csr_matrix, form, tmp_path)
            if form == "h5ad"
            else {"x": sparse.csr_array(COUNTS), "y": Y}
        )
        assert_as_dense(data, COUNTS)
    else:
        assert_as_dense(genotypes(form, tmp_path), DOSAGES, "pheno" if form == "bed" else Y, missing="impute")


def test_a_call_of_padding_alone_is_missing():
    np.testing.assert_array_equal(dosages([[-2, -2], [1, -2], [0, -2]]), [np.nan, 2, 0])


@pytest.mark.parametrize(
    ("written", "read"),
    [("2 0 -9", [2, np.nan, np.nan]), ("0 1 NA", [0, 1, np.nan]), ("case control -9", [0, 1, np.nan])],
)
def test_plink_lists_as_people_edit_them(written, read, tmp_path):
    (tmp_path / "t.bed").write_bytes(b"\x6c\x1b\x01\x38")
    (tmp_path / "t.bim").write_text("1 .  0 55 A G\n")
    lines = [f"f i{word} 0 0 NA {word}\n" for word in written.split()]
    (tmp_path / "t.fam").write_text("".join(lines) + "\n")
    table = open_table(tmp_path / "t.bed")
    assert table.names[2:] == ["pheno", "1:55"]
    np.testing.assert_array_equal(table.read([2, 3]).numbers, [read, [2, 1, 0]])
    (tmp_path / "t.fam").write_text("".join(lines[:2]) + "f i 0 0\n")
    with pytest.raises(distcde.InputError, match="too few fields"):
        open_table(tmp_path / "t.bed")
