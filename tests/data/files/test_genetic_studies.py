"""Genotypes, phenotypes and covariates in files of their own, as PLINK and sgkit write them."""

import numpy as np
import pandas as pd
import pgenlib
import pyarrow as pa
import pytest
import xarray as xr
from bed_reader import to_bed
from click.testing import CliRunner
from matplotlib.figure import Figure

import distcde
from distcde import InputError
from distcde.cli import main
from distcde.data.joining import joined
from distcde.data.sources.opening import open_table
from tests.data.reading import contents, sample_of

N, P = 120, 9
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.4, (N, P))
VARIANTS = pd.DataFrame(
    {
        "chromosome": np.repeat(["10", "2", "X"], 3),
        "position": np.tile([1000, 5000, 200_000_000], 3),
        "allele": list("ACGTACGTA"),
    },
    [f"rs{at}" for at in range(P)],
)
PEOPLE = pd.DataFrame(
    {"FID": np.repeat([f"f{at}" for at in range(40)], 3), "IID": ["dad", "mum", "kid"] * 40}
)
PEOPLE[["PC1", "PC2"]] = RNG.normal(size=(N, 2)).round(4)
PEOPLE["height"] = (CALLS[:, 4] + PEOPLE.PC1 + RNG.normal(size=N) / 2).round(4)
TABLE = pd.concat([pd.DataFrame(CALLS, columns=VARIANTS.index), PEOPLE.iloc[:, 2:]], axis=1)
# Whole families change places, so that the column of IIDs reads as it did.
REORDERED = PEOPLE.iloc[np.arange(N).reshape(-1, 3)[::-1].ravel()]


def write_bed(folder, people=PEOPLE, major="SNP", **more):
    properties = {
        "fid": people.FID,
        "iid": people.IID,
        "sid": VARIANTS.index,
        "chromosome": VARIANTS.chromosome,
    }
    properties |= {"bp_position": VARIANTS.position, "allele_1": VARIANTS.allele} | more
    properties = {key: np.array(list(values)) for key, values in properties.items()}
    to_bed(folder / "study.bed", CALLS.astype(float), properties, major=major)
    return folder / "study.bed"


def write_pgen(folder, calls=CALLS):
    dosed = calls.dtype.kind == "f"
    with pgenlib.PgenWriter(bytes(folder / "study.pgen"), N, variant_ct=P, dosage_present=dosed) as file:
        for column in np.ascontiguousarray(calls.T):
            file.append_dosages(column) if dosed else file.append_biallelic(column.astype(np.int8))
    lines = [
        f"{row.chromosome}\t{row.position}\t{row.Index}\tN\t{row.allele}\tPR" for row in VARIANTS.itertuples()
    ]
    (folder / "study.pvar").write_text(
        "\n".join(["##source=x", "#CHROM\tPOS\tID\tREF\tALT\tINFO", *lines, ""])
    )
    people = PEOPLE[["FID", "IID"]].assign(SEX="NA", weight=[-9, *range(1, N)])
    people.rename(columns={"FID": "#FID"}).to_csv(folder / "study.psam", sep="\t", index=False)
    return folder / "study.pgen"


def sgkit_layout(_=None):
    pairs = np.stack([CALLS.T > 0, CALLS.T > 1], axis=-1).astype(np.int8)
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), pairs),
            "variant_id": ("variants", VARIANTS.index.to_numpy(object)),
            "variant_contig": ("variants", np.repeat([0, 1, 2], 3)),
            "contig_id": ("contigs", np.array(["10", "2", "X"], dtype=object)),
            "variant_position": ("variants", VARIANTS.position.to_numpy()),
            "variant_allele": (("variants", "alleles"), np.c_[["N"] * P, VARIANTS.allele].astype("S")),
            "sample_id": ("samples", PEOPLE.IID.to_numpy(object)),
            "sample_family_id": ("samples", PEOPLE.FID.to_numpy(object)),
        }
    )


SOURCES = {
    "bed": write_bed,
    "sample-major bed": lambda folder: write_bed(folder, major="individual"),
    "pgen": write_pgen,
    "sgkit": sgkit_layout,
    "converted": lambda folder: distcde.convert(write_bed(folder), folder / "study.zarr"),
}
SAVED = {
    "tabs": REORDERED.to_csv(index=False, sep="\t"),
    "a hash": "#" + REORDERED.to_csv(index=False, sep=" "),
    "aligned": REORDERED.to_string(index=False),
    "lower case": REORDERED.rename(columns={"FID": "fid", "IID": "iid"}).to_csv(index=False),
    "tabs and spaces": "\n".join(
        line.replace("\t", " ", 1) for line in REORDERED.to_csv(index=False, sep="\t").split("\n")
    ),
    "european": "Phenotypes, 2024\n\n" + REORDERED.to_csv(index=False, sep=";", decimal=","),
    "with row numbers": REORDERED.to_csv(),
}


@pytest.mark.parametrize("source", SOURCES)
def test_people_meet_by_family_and_id_and_variants_keep_their_loci(source, tmp_path):
    data, expected = SOURCES[source](tmp_path), contents(TABLE, "height")
    (tmp_path / "people").write_text(SAVED["tabs"])
    assert contents(joined(data, tmp_path / "people", None), "height") == expected
    assert (
        contents(joined(tmp_path / "people", data, None), "height", exclude=[])["rs4"][1]
        == CALLS[REORDERED.index, 4].tolist()
    )
    assert contents(data, REORDERED.set_index(["FID", "IID"]).height)["height"] == expected["height"]
    with pytest.raises(InputError, match=r"repeats, as 'dad' does\. Give both FID and IID"):
        sample_of(data, REORDERED.set_index("IID").height)
    found = distcde.screen(data, "height", join=tmp_path / "people", given="PC*", method="paper")
    loci = found.coords.to_dataset().to_dataframe()[list(VARIANTS)]
    assert loci.to_dict() == VARIANTS.to_dict()
    rows = open_table(data).parts[-1].row_readers(np.array([P - 1, P - 3]))(slice(5, 42)).read().numbers
    np.testing.assert_array_equal(
        rows, open_table(data).parts[-1].reader(np.array([P - 1, P - 3])).read().numbers[:, 5:42]
    )


@pytest.mark.parametrize("way", SAVED)
def test_a_phenotype_file_as_people_save_it(way, tmp_path):
    (tmp_path / "people").write_text(SAVED[way])
    assert contents(joined(write_bed(tmp_path), tmp_path / "people", None), "height") == contents(
        TABLE, "height"
    )


def test_ids_that_a_reader_made_numbers_still_match_and_row_numbers_do_not(tmp_path):
    people = PEOPLE.assign(IID=[f"{at:04}" for at in range(1, N + 1)])
    data, as_read = write_bed(tmp_path, people), people.astype({"IID": int})[::-1].reset_index(drop=True)
    for height in (as_read.set_index("IID").height, as_read.set_index("IID").rename_axis(None).height):
        assert contents(data, height)["height"][1] == PEOPLE.height.tolist()
    for height in (as_read.height, as_read.height.drop(5), as_read.height.drop(0)):
        with pytest.raises(InputError, match="only to number its rows"):
            sample_of(data, height, missing="drop")


def test_other_families_get_the_remedy_which_works(tmp_path):
    people = PEOPLE.assign(IID=[f"i{at}" for at in range(N)])
    data, other = write_bed(tmp_path, people), people.assign(FID=0)[::-1]
    with pytest.raises(InputError, match='give on="IID"'):
        sample_of(joined(data, other, None), "height")
    assert contents(joined(data, other, "IID"), "height") == contents(TABLE, "height")


def test_minus_nine_is_missing_in_a_phenotype_file_unless_it_is_an_ordinary_value(tmp_path):
    people = PEOPLE.assign(height=[-9, -9, *PEOPLE.height[2:]], change=np.arange(N) % 20 - 12)
    data = joined(write_bed(tmp_path), people, None)
    with pytest.raises(InputError, match=r"2 of 120 rows .*In 'height', PLINK takes -9 for missing"):
        sample_of(data, "height")
    assert contents(data, "height", missing="drop")["change"][1] == people.change[2:].tolist()


def test_codes_in_a_series_or_a_stored_table_are_missing_too_or_are_told(tmp_path):
    centred = (10 * PEOPLE.PC1).mask(PEOPLE.index < 8, -9)
    people, data = PEOPLE.assign(height=centred, sick=np.arange(N) % 3), write_bed(tmp_path)
    people.to_parquet(tmp_path / "people")
    assert sample_of(data, people.set_index(["FID", "IID"]).height, missing="drop").n == N - 8
    stored = joined(data, tmp_path / "people", None)
    assert sample_of(stored, "height", missing="drop").n == N - 8
    assert "missing_codes={'sick': [0]}" in " ".join(sample_of(stored, "sick").warnings())


@pytest.mark.parametrize("given", [(), "rs4"])
def test_predictions_count_the_alleles_that_the_fit_did_and_can_keep_the_ids(given, tmp_path):
    fit = distcde.fit_density(
        write_bed(tmp_path), "height", join=PEOPLE, given=given, exclude="PC*", tune=False
    )
    expected = fit.cde.mean(TABLE).values
    assert "rs4" in fit.cde.selected
    listed = {"iid": PEOPLE.IID.tolist(), "sid": VARIANTS.index.tolist(), "allele_1": ["N"] * P}
    to_bed(new := tmp_path / "new.bed", 2.0 - CALLS, listed | {"allele_2": VARIANTS.allele.tolist()})
    np.testing.assert_allclose(fit.cde.mean(new), expected)
    written = pd.read_csv(fit.cde.predict(new, tmp_path / "out.csv", keep="IID", mean=True))
    np.testing.assert_allclose(written["mean"], expected, rtol=1e-6)
    assert written.IID.tolist() == PEOPLE.IID.tolist()
    to_bed(new, 2.0 - CALLS, listed | {"allele_2": ["M"] * P})
    with pytest.raises(InputError, match="counts allele A of 'rs4', but the new rows count N against M"):
        fit.cde.mean(new)


def test_variants_that_two_files_share_are_kept_once(tmp_path):
    found = distcde.screen(write_bed(tmp_path), "height", join=[write_pgen(tmp_path), PEOPLE], given="PC*")
    assert found.allele.to_series().to_dict() == VARIANTS.allele.to_dict()


def test_a_joined_column_takes_the_place_of_the_fam_files(tmp_path):
    data = joined(write_bed(tmp_path), PEOPLE.rename(columns={"height": "pheno", "PC1": "sex"}), None)
    assert contents(data, "pheno") == contents(
        TABLE.rename(columns={"height": "pheno", "PC1": "sex"}), "pheno"
    )


def test_the_lists_are_read_as_plink_2_reads_them(tmp_path):
    data = write_bed(tmp_path, pheno=list("012") * 40, bp_position=[5, -6, *range(7, 14)])
    lines = [line.split() for line in (tmp_path / "study.fam").read_text().splitlines()]
    sexes = ["m", "F", "1", "f", "M", "0"] * 20
    (tmp_path / "study.fam").write_text(
        "\n".join(" ".join([*line[:4], sex, line[5]]) for line, sex in zip(lines, sexes, strict=True))
    )
    table = open_table(data)
    np.testing.assert_array_equal(
        table.read([table.positions["sex"]]).numbers[0, :6], [1, 2, 1, 2, 1, np.nan]
    )
    assert table.names[3:5] == ["rs0", "rs2"]
    np.testing.assert_array_equal(table.read([3, 4]).numbers, CALLS.T[[0, 2]])
    with pytest.raises(InputError, match=r"In 'pheno', PLINK takes 0 for missing.*`join`"):
        sample_of(data, "pheno")
    assert "PLINK takes 0" in " ".join(sample_of(data, "pheno", missing="drop").warnings())


def test_a_pgen_file_has_dosages_gaps_phenotypes_and_a_packed_list(tmp_path):
    dosages = np.where(np.eye(N, P), -9, RNG.uniform(0, 2, (N, P))).astype(np.float32)
    data = write_pgen(tmp_path, dosages)
    (tmp_path / "study.pvar.zst").write_bytes(
        pa.compress((tmp_path / "study.pvar").read_bytes(), "zstd", asbytes=True)
    )
    (tmp_path / "study.pvar").unlink()
    table = open_table(data)
    np.testing.assert_allclose(
        table.read(range(3, 3 + P)).numbers.T, np.where(dosages < 0, np.nan, dosages), atol=1e-4
    )
    np.testing.assert_array_equal(table.read([table.positions["weight"]]).numbers[0, :2], [np.nan, 1])
    (tmp_path / "study.psam").write_text("#IID\na\nb\n")
    with pytest.raises(InputError, match="size of 2 samples by 9 variants"):
        open_table(data)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_sgkits_unknown_sex_and_phenotype_are_missing_and_a_haploid_call_counts_twice(stored, tmp_path):
    coded = "samples", np.array([1, 2, -1] * 40, dtype=np.int8)
    data = sgkit_layout().assign(sample_sex=coded, sample_phenotype=coded)
    data.call_genotype[8, :3] = [[1, -2], [0, -2], [-1, -2]]
    if stored:
        data.to_zarr(data := tmp_path / "t.zarr", consolidated=False)
    table = open_table(data)
    found = table.read([table.positions[name] for name in ("sample_sex", "sample_phenotype", "rs8")])
    np.testing.assert_array_equal(found.numbers[:, :3], [[1, 2, np.nan], [1, 2, np.nan], [2, 0, np.nan]])


def test_loci_are_saved_and_drawn_beside_columns_that_have_none(tmp_path):
    data = write_bed(tmp_path)
    found = distcde.screen(data, "height", join=PEOPLE, given="PC1")
    distcde.save(found, tmp_path / "found.nc")
    xr.testing.assert_identical(distcde.load(tmp_path / "found.nc"), found)
    ax = found.cde.plot.manhattan(ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_xticklabels()] == ["2", "10", "X", "other"]
    (name,) = ax.texts
    assert (name.get_text(), name.xy[0]) == ("rs4", 4000)
    study = distcde.estimate_cate(data, "height", np.arange(N) % 2, join=PEOPLE, given="PC1", folds=2)
    assert study.chromosome.values.tolist() == ["", *VARIANTS.chromosome, ""]


@pytest.mark.parametrize("source", ["bed", "pgen"])
def test_a_study_runs_from_the_shell_on_a_cluster(client, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    REORDERED.assign(age=np.arange(N) % 7).to_csv("people.tsv", sep="\t", index=False)
    command = f"screen {SOURCES[source](tmp_path).name} --join people.tsv --response height --given 'PC*'"
    done = CliRunner().invoke(main, f"{command} --output hits.csv --scheduler {client.scheduler.address}")
    assert done.exit_code == 0, done.stderr
    assert (tmp_path / "hits.csv").read_text().splitlines()[1].startswith("rs4,2,5000,A,")
    expected = distcde.screen(TABLE, "height", given="PC*").screen_p_value.to_series()
    found = pd.read_csv("hits.csv", index_col=0).screen_p_value
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-4)
