"""The pictures of rates on a tree, and the files that ``--plot`` writes."""

import dataclasses
import io
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.cli.main import main
from dendropy_cir.data.read import load_alignment
from dendropy_cir.output.picture_files import picture_bytes
from tests.support.drawn import assert_legible, close_figures, matplotlib, pyplot  # noqa: F401
from tests.support.outside import shared

MODEL = "JC+CIR{0.5,1}"
# A polytomy, a node with one child and a branch of length 0. No two nodes are equally deep.
NEWICK = "(((a:0.11,b:0.23):0.13):0.05,(c:0.31,d:0.17,(e:0,f:0.4):0.07):0.2,g:0.6);"
FASTA = ">g\nAACT\n>f\nACGT\n>e\nAGGT\n>d\nATR-\n>c\nACCT\n>b\nAACT\n>a\nAACA\n"


def tree_of(newick):
    return dc.read_trees(io.StringIO(newick))[0]


def simulated(newick, model="JC+GAL2{0.5,1}", n_sites=3):
    tree = tree_of(newick)
    chars = dc.simulate(tree, model, n_sites, rng=1)
    return dc.site_rates(tree, chars, model), chars


@pytest.fixture(scope="module")
def chars():
    return dc.read_alignment(io.StringIO(FASTA))


@pytest.fixture(scope="module")
def rates(chars):
    return dc.site_rates(tree_of(NEWICK), chars, MODEL)


def branches_of(ax, rates):
    return next(
        lines
        for lines in ax.collections
        if [len(path.vertices) for path in lines.get_paths()] == [3] * len(rates.edges)
    )


def cells_of(ax):
    return next(c for c in ax.collections if isinstance(c, matplotlib.collections.QuadMesh))


def words_by_row(ax):
    words = {}
    for text in ax.texts:
        words.setdefault(text.xy[1], []).append(text.get_text())
    return words


def test_each_branch_has_its_length_and_the_colour_of_its_rate(rates, chars):
    ax = dc.plot_site(rates, 2, chars)
    assert_legible(ax.figure)
    branches, bar = branches_of(ax, rates), branches_of(ax, rates).colorbar
    assert bar.norm.vmin * bar.norm.vmax == 1
    for row, (start, corner, end) in enumerate(branches.get_segments()):
        assert end[0] == pytest.approx(rates.nodes[row].distance_from_root())
        assert end[0] - start[0] == pytest.approx(rates.edges[row].length)
        assert tuple(corner) == (start[0], end[1])
        place = 0.5 + np.log(rates.mean[row, 1]) / np.log(bar.norm.vmax) / 2
        assert branches.get_colors()[row] == pytest.approx(bar.cmap(place), abs=0.02)


def test_states_and_names_are_level_with_their_leaves(rates, chars):
    ax = dc.plot_site(rates, 3, chars)
    ends = dict(zip(rates.names, branches_of(ax, rates).get_segments(), strict=False))
    for name, state in zip("abcdefg", "CCCRGGC", strict=True):
        assert words_by_row(ax)[ends[name][-1, 1]] == [state, name]
    columns = {(text.xyann[0], text.get_text()) for text in ax.texts if text.get_text().isupper()}
    assert [state for _, state in sorted(columns)] == ["C", "G", "R"]


def test_a_subset_of_sites_is_matched_by_number(chars):
    subset = load_alignment(io.StringIO(FASTA), sites="2 4")
    rates = dc.site_rates(tree_of(NEWICK), subset, MODEL)
    for source in (subset, chars):
        ax = dc.plot_site(rates, 4, source)
        assert [state for state, _ in words_by_row(ax).values()] == list("ATT?TTT")
        assert branches_of(ax, rates).get_array().tolist() == rates.mean[:, 1].tolist()


def test_rate_1_shows_on_white_and_each_half_of_the_scale_darkens(chars):
    rates = dc.site_rates(tree_of(NEWICK), chars, "JC")
    branches = branches_of(dc.plot_site(rates, 1, chars), rates)
    red, green, blue, _ = branches.to_rgba(1.0)
    assert red == pytest.approx(green) == pytest.approx(blue)
    assert red < 0.8
    colours = branches.cmap(np.linspace(0, 1, 21))[:, :3]
    steps = np.diff(colours @ [0.21, 0.72, 0.07])
    assert (steps[:10] > 0).all() and (steps[10:] < 0).all()
    # Red-green colour blindness keeps the contrast of blue with yellow.
    blueness = colours @ [-0.5, -0.5, 1]
    assert (blueness[:10] > 0).all() and (blueness[11:] < 0).all()


def test_rates_beyond_the_scale_are_drawn_and_flagged(rates):
    mean = rates.mean.copy()
    mean[0, 0] = 0
    cells = cells_of(dc.plot_rate_map(dataclasses.replace(rates, mean=mean), [1]))
    assert (cells.norm.vmin, cells.colorbar.extend) == (1 / 16, "min")
    assert (cells.to_rgba(cells.get_array())[..., 3] == 1).all()


@pytest.mark.parametrize("sites", [None, [4, 2], np.array([3])])
@pytest.mark.parametrize("relative", [True, False])
def test_each_row_of_the_map_is_level_with_its_branch(rates, sites, relative):
    ax = dc.plot_rate_map(rates, sites, **({} if relative else {"relative": False}))
    expected = rates.mean / (rates.site_mean if relative else 1)
    assert_legible(ax.figure)
    shown = np.array(rates.ranking if sites is None else sites)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, shown))
    corners = cells_of(ax).get_coordinates()
    middles = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    assert middles[0, :, 0].tolist() == ax.get_xticks().tolist()
    segments = branches_of(ax, rates).get_segments()
    assert sorted(end[1] for *_, end in segments) == middles[:, 0, 1].tolist()
    for branch, (start, _, end) in enumerate(segments):
        row = middles[:, 0, 1].tolist().index(end[1])
        assert cells_of(ax).get_array()[row].tolist() == expected[branch, shown - 1].tolist()
        assert (
            words_by_row(ax).get(end[1], [])
            == [rates.names[branch]] * rates.nodes[branch].is_leaf()
        )
        assert end[0] < corners[0, 0, 0]
        parent = rates.nodes.index(rates.nodes[branch].parent_node)
        assert parent == len(segments) or tuple(start) == tuple(segments[parent][-1])


def test_labels_are_drawn_literally():
    labels = [r"$\oops$", "$x^2$", r"a_b\$c", "Ærø Жук", "100%", "w" * 200]
    rates, chars = simulated("(" + ",".join(f"'{label}':0.1" for label in labels) + ");")
    for ax in (dc.plot_site(rates, 1, chars), dc.plot_rate_map(rates)):
        assert_legible(ax.figure)
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            svg = picture_bytes(ax, "tree.svg").decode()
        assert all(f">{label}</text>" in svg for label in labels[:-1])
        assert "w…w" in svg


@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_that_the_usual_font_lacks_comes_from_another():
    rates, _ = simulated("(Ⓐ:0.1,b:0.1);")  # not in DejaVu Sans, but in matplotlib's STIX
    ax = dc.plot_rate_map(rates)
    assert_legible(ax.figure)
    assert len(ax.texts[0].get_fontfamily()) == 2


@pytest.mark.slow
def test_a_ladder_deeper_than_the_recursion_limit():
    count = sys.getrecursionlimit() + 50
    newick = "(" * count + "t:0.01" + "".join(f",t{n}:0.01):0.01" for n in range(count)) + ";"
    rates, chars = simulated(newick, n_sites=1)
    for ax in (dc.plot_site(rates, 1, chars), dc.plot_rate_map(rates)):
        assert len(branches_of(ax, rates).get_segments()) == 2 * count
        assert ax.figure.get_figheight() < 200
        assert f"t{count - 1}" in {text.get_text() for text in ax.texts}


def test_two_leaves_with_no_length_between_them():
    rates, chars = simulated("(a:0,b:0);", "JC")
    for ax in (dc.plot_site(rates, 1, chars), dc.plot_rate_map(rates)):
        assert_legible(ax.figure)
        assert np.isfinite(branches_of(ax, rates).get_segments()).all()


@pytest.mark.slow
def test_89_protein_sequences_are_legible():
    chars = dc.read_alignment(shared("data/avian-ovomucoids.nex"))
    tree = dc.read_trees(shared("data/avian-ovomucoids.nwk"))[0]
    rates = dc.site_rates(tree, chars, "LG+GAL2{0.8,1.6}")
    for ax in (dc.plot_site(rates, rates.ranking[0], chars), dc.plot_rate_map(rates)):
        assert_legible(ax.figure)
        assert min(text.get_size() for text in ax.texts) > 5.5


def test_a_map_of_100_taxa_with_polytomies_is_legible_on_a_page():
    groups = (",".join(f"t{group}_{n}:0.1" for n in range(4)) for group in range(25))
    rates, _ = simulated("(" + ",".join(f"({group}):0.1" for group in groups) + ");")
    ax = dc.plot_rate_map(rates)
    assert_legible(ax.figure)
    assert len(ax.texts) == 100 and ax.texts[0].get_size() > 6.5 and ax.figure.get_figheight() < 17


def test_the_clades_picture_marks_the_listed_sites(drifting, rates):
    clade = [leaf.taxon for leaf in drifting[0].seed_node.child_nodes()[-1].leaf_iter()]
    found = dc.site_rates(*drifting, "JC+CIR{0.3,0.7}", clade=clade)
    ax = dc.plot_clade(found, 0.1)
    assert_legible(ax.figure)
    faster, slower = ax.lines[-2:]
    assert {*faster.get_xdata(), *slower.get_xdata()} == set(found.clade_sites(0.1)) != set()
    assert faster.get_ydata().tolist() == found.clade_ratio[faster.get_xdata() - 1].tolist()
    assert (faster.get_ydata() > 1).all() and (slower.get_ydata() < 1).all()
    with pytest.raises(dc.InputError, match="no clade"):
        dc.plot_clade(rates)


def test_given_axes_are_used_and_nothing_else_changes(rates, chars):
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    settings, mean = dict(matplotlib.rcParams), rates.mean.copy()
    assert dc.plot_site(rates, 2, chars, ax=axes[0]) is axes[0]
    assert dc.plot_rate_map(rates, ax=axes[1]) is axes[1]
    assert_legible(figure)
    assert pyplot.get_fignums() == [figure.number]
    picture_bytes(axes[0], "both.svg")
    assert pyplot.get_fignums() == []
    assert dict(matplotlib.rcParams) == settings
    assert np.array_equal(rates.mean, mean)


def test_mistakes_are_named_and_leave_no_figure(rates, chars):
    short = dc.read_alignment(io.StringIO(FASTA), sites="1-2")
    for message, function, *arguments in [
        ("site 5 is not among", dc.plot_site, rates, 5, chars),
        ("at least 1", dc.plot_site, rates, 0, chars),
        ("has no site 3", dc.plot_site, rates, 3, short),
        ("that site_rates returns", dc.plot_rate_map, chars),
        ("is empty", dc.plot_rate_map, rates, []),
        ("list of site numbers", dc.plot_rate_map, rates, 3),
    ]:
        with pytest.raises(dc.InputError, match=message):
            function(*arguments)
    with pytest.raises(dc.InputError, match="ax must be"):
        dc.plot_rate_map(rates, ax="left")
    assert pyplot.get_fignums() == []


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.fasta").write_text(FASTA)
    (tmp_path / "a.nwk").write_text(NEWICK)
    return ["-s", "a.fasta", "-t", "a.nwk", "--branch-lengths", "fixed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name", "mark"),
    [
        (f"rates -m {MODEL}", "map.PNG", b"\x89PNG"),
        (f"rates -m {MODEL}", "map.pdf", b"%PDF"),
        (f"rates -m {MODEL}", "map.svg", b"Rates by branch and site"),
        (f"rates -m {MODEL} --site 3", "site.svg", b"Site 3: mean rate"),
        ("fit -m JC+CIR{1,?}", "profile.svg", b"95% interval"),
        ("compare -m JC,JC+G4{1}", "models.svg", b"behind the best model"),
    ],
)
def test_the_command_draws(inputs, tmp_path, command, name, mark):
    assert main([*command.split(), *inputs, "--plot", name]) == 0
    assert mark in (tmp_path / name).read_bytes()


def test_the_same_picture_gives_the_same_file(rates):
    for name in ("a.svg", "a.pdf"):
        first, second = (picture_bytes(dc.plot_rate_map(rates), name) for _ in range(2))
        assert first == second


@pytest.mark.parametrize("name", ["map.jpg", "png"])
def test_another_format_is_refused_before_the_input_is_read(inputs, capsys, name):
    assert main(["rates", "-s", "absent", "-m", MODEL, "--plot", name]) == 2
    assert ".png, .svg or .pdf" in capsys.readouterr().err


def test_without_matplotlib_the_message_says_how_to_get_it(inputs, rates, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["rates", "-s", "absent", "-m", MODEL, "--plot", "map.png"]) == 2
    assert 'pip install ".[plot]"' in capsys.readouterr().err
    alone = [dc.plot_rate_map, dc.plot_profile, dc.plot_comparison, dc.plot_paths]
    for function, *arguments in [(dc.plot_site, rates, 1, None), *itertools.product(alone, [None])]:
        with pytest.raises(dc.InputError, match="pip install matplotlib"):
            function(*arguments)


@pytest.mark.slow
def test_matplotlib_loads_late_and_needs_no_display(inputs, tmp_path):
    script = (
        "import sys, dendropy_cir as dc; from dendropy_cir.cli.main import main; dc.plot_site; "
        "assert 'matplotlib' not in sys.modules; sys.exit(main(sys.argv[1:]))"
    )
    settings = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [sys.executable, "-c", script, "rates", *inputs, "-m", MODEL, "--plot", "map.png"]
    subprocess.run(command, env=settings | {"MPLBACKEND": "TkAgg"}, check=True)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
