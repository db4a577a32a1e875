import gzip

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import scgenot as sg

GENES = [("chr1", 10_000, 20_000, "Fwd", "+"), ("chr1", 50_000, 60_000, "Rev", "-"), ("chrUn_x_1", 0, 900, "Odd", "+")]
FILES = {
    "five.bed": "".join(f"{c}\t{s}\t{e}\t{n}\t{d}\n" for c, s, e, n, d in GENES),
    "six.bed": "track name=genes\n" + "".join(f"{c}\t{s}\t{e}\t{n}\t1\t{d}\n" for c, s, e, n, d in GENES),
    "genes.gtf": "#!genome-build x\n"
    + "".join(
        f'{c}\tsrc\t{kind}\t{s + 1}\t{e}\t.\t{d}\t.\tgene_id "ENS{n}.1"; gene_name "{n}";\n'
        for c, s, e, n, d in GENES
        for kind in ("gene", "exon")
    ),
    "exons.gtf": "".join(
        f'{c}\tsrc\texon\t{a + 1}\t{b}\t.\t{d}\t.\tgene_id "{n}"; transcript_id "t";\n'
        for c, s, e, n, d in GENES
        for a, b in ((s, s + 10), (e - 10, e))
    ),
    "genes.gff3": "##gff-version 3\nchr1\tsrc\tregion\t1\t99999\t.\t+\t.\tID=chr1\n"
    + "".join(f"{c}\tsrc\tgene\t{s + 1}\t{e}\t.\t{d}\t.\tID=gene:E{n};Name={n}\n" for c, s, e, n, d in GENES),
    "biomart.csv": "Gene name,Chromosome/scaffold name,Gene start (bp),Gene end (bp),Strand\n"
    + "".join(f"{n},{c},{s + 1},{e},{d}1\n" for c, s, e, n, d in GENES),
}


def rows(table):
    return list(table[["chrom", "start", "end", "name", "strand"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("compress", [False, True])
def test_gene_files(name, compress, tmp_path):
    text = FILES[name].encode()
    (tmp_path / name).write_bytes(gzip.compress(text) if compress else text)
    assert rows(sg.pp.read_genes(tmp_path / name)) == GENES


@pytest.mark.parametrize("spelling", ["chr{}:{}-{}", "chr{}-{}-{}", "chr{}_{}_{}", "{}:{}-{}"])
def test_gene_activity_sums_body_and_promoter_by_strand(spelling):
    starts = [7400, 8100, 15_000, 20_500, 48_500, 55_000, 61_000, 62_000]
    names = [spelling.format(1, start, start + 500) for start in starts] + [spelling.format("Un_x_1", 5, 50)]
    atac = AnnData(sparse.csr_matrix(2.0 ** np.arange(9)[None]), var=pd.DataFrame(index=names))
    activity = sg.pp.gene_activity(atac, pd.DataFrame(GENES, columns=["chrom", "start", "end", "name", "strand"]))
    assert activity.to_df().iloc[0].to_dict() == {"Fwd": 2 + 4, "Odd": 256, "Rev": 32 + 64}


def test_unparseable_peaks(multiome):
    atac, *_, genes = multiome
    atac.var_names = ["oops", *atac.var_names[1:]]
    with pytest.warns(sg.ScgenotWarning, match="1 peak names cannot be parsed.*'oops'"):
        sg.pp.gene_activity(atac, genes)
    atac.var_names = [f"peak{i}" for i in range(atac.n_vars)]
    with pytest.raises(ValueError, match=r"'peak0'.*chr1:100-600"):
        sg.pp.gene_activity(atac, genes)


def test_gene_activity_agrees_with_the_published_one(data_folder):
    atac, theirs = (
        sg.read(data_folder / f"translation/snare_cortex/{name}.h5ad")[:500] for name in ("atac", "gene_activity")
    )
    ours = sg.pp.gene_activity(atac, data_folder / "annotation/mm10_genes.bed.gz").to_df()
    both = ours.columns.intersection(theirs.var_names)
    assert len(both) > 1600
    assert np.corrcoef(ours[both].to_numpy().ravel(), theirs.to_df()[both].to_numpy().ravel())[0, 1] > 0.9
    from_var = sg.pp.gene_activity(atac).to_df()
    assert (from_var[both].to_numpy() == theirs.to_df()[both].to_numpy()).mean() > 0.999


@pytest.mark.parametrize(
    ("data", "right", "wrong"), [("snare_cortex", "mm10", "hg38"), ("bmmc_multiome", "hg38", "hg19")]
)
def test_the_wrong_genome_build_is_noticed(data, right, wrong, data_folder):
    atac = sg.read(data_folder / f"translation/{data}/atac.h5ad")[:20]
    assert sg.pp.gene_activity(atac, data_folder / f"annotation/{right}_genes.bed.gz").n_vars > 400
    with pytest.warns(sg.ScgenotWarning, match="genome build"):
        sg.pp.gene_activity(atac, data_folder / f"annotation/{wrong}_genes.bed.gz")


def gff(chrom, kind, start, attributes):
    return f"{chrom}\tsrc\t{kind}\t{start + 1}\t{start + 900}\t.\t+\t.\t{attributes}\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("##sequence-region s 1 9\n" * 2000 + gff("1", "gene", 100, "ID=gene:E;Name=A"), [100]),
        (gff("NC_000001.11", "gene", 100, "ID=gene-A;gene=A"), [100]),
        (
            gff("NC_9.1", "region", 0, "ID=r;chromosome=1;genome=chromosome") + gff("NC_9.1", "gene", 100, "gene=A"),
            [100],
        ),
        (
            "".join(gff("chr1", kind, s, 'gene_id "A";') for kind in ["gene"] for s in (100, 5_000_000)),
            [100, 5_000_000],
        ),
        ("".join(gff("chr1", "exon", s, 'gene_id "A";') for s in (100, 2000, 5_000_000)), [100, 5_000_000]),
        ("ENSG1\tA\tGene Expression\tchr1\t100\t101\nchr1:5-9\tchr1:5-9\tPeaks\tchr1\t5\t9\n", [100]),
    ],
)
def test_every_maker_gives_the_same_gene(text, expected, tmp_path):
    (tmp_path / "genes").write_text(text)
    assert sg.pp.read_genes(tmp_path / "genes")["start"].tolist() == expected
    atac = AnnData(np.ones((1, 2), "float32"), var=pd.DataFrame(index=["chr1:50-300", "chr1:2000000-2000500"]))
    assert sg.pp.gene_activity(atac, sg.pp.read_genes(tmp_path / "genes").assign(strand="+")).to_df().to_dict(
        "list"
    ) == {"A": [1]}


def test_gencode_and_ensembl_agree(data_folder):
    gencode, ensembl = (
        sg.pp.read_genes(data_folder / f"formats/genes/{name}.gtf.gz") for name in ("gencode", "ensembl")
    )
    both = gencode.assign(id=gencode["id"].str.split(".").str[0]).merge(ensembl, on="id")
    assert len(both) > 20 and (both["start_x"] == both["start_y"]).mean() > 0.8
    assert all(len(sg.pp.read_genes(path)) for path in (data_folder / "formats/genes").iterdir())


def test_a_gene_file_that_is_cut_short_or_has_odd_strands_says_so(tmp_path):
    for name, line in (("genes.gtf", 7), ("six.bed", 4)):
        (tmp_path / name).write_text(FILES[name][: -40 if "gtf" in name else -9])
        with pytest.raises(ValueError, match=f"{name}, line {line}: .*cut short"):
            sg.pp.read_genes(tmp_path / name)
    with pytest.warns(sg.ScgenotWarning, match="strands 'watson' cannot be read"):
        sg.pp.read_genes(pd.DataFrame([[1, 5, 9, "A", "watson"]], columns=["chrom", "start", "end", "name", "strand"]))
