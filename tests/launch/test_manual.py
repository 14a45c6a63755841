"""The site builds, its reference is whole, and the code on its pages does what they say."""

import dataclasses
import html
import inspect
import re
import shutil
import sys

import pytest
from helpers import ROOT, command, run, thorough
from manual_pages import DOCS, blocks, follow

import parallel_adeim
from parallel_adeim.cli import COMMANDS
from parallel_adeim.core.settings import SECTIONS

GALLERY = sorted((DOCS / "gallery").glob("*.py"))
#: What each page must print, beyond passing its own assertions.
PRINTED = {
    "tutorials/first-run.md": r"(?s)1600 steps.*all frames( +\S+e-0[4-9])+\n.*error of \S+e-0[4-9].*Finished 2000",
    "tutorials/own-equation.md": r"(?s)Shapes are right.*with an estimated error.*largest error",
    "tutorials/study.md": r"north: 0\.6\d+ to 0\.[67]",
    "tutorials/own-solver.md": r"0 fallback steps",
    "tutorials/own-predictor.md": r"(?s)galerkin, ours: .*lspg, yours: ",
    "tutorials/own-sampler.md": r"(?s)steepness: .*400 \(1000, 5\) 100.*with both rules",
    "tutorials/cluster.md": r"(?s)by the wall-time limit.*Continuing from step.*Memory: about",
}


def test_the_site_has_every_public_name_option_setting_and_script(tmp_path):
    run("--output", tmp_path, prefix=[ROOT / "scripts/docs"])
    api = (tmp_path / "reference/api.html").read_text()
    for name in parallel_adeim.__all__:
        item = getattr(parallel_adeim, name)
        classes = [kind for kind in getattr(item, "__mro__", ()) if kind.__module__.startswith("parallel_adeim")]
        members = {member for kind in classes for member in (*vars(kind), *inspect.get_annotations(kind))}
        for entry in (name, *(f"{name}.{member}" for member in members if not member.startswith("_"))):
            assert re.search(rf'(?s)id="parallel_adeim\.{entry}">((?!</dt>).)*</dt>\s*<dd><p>', api), entry

    def text(page):
        return html.unescape(re.sub(r"<[^>]+>", "", (tmp_path / page).read_text()))

    settings = text("reference/settings.html")
    keys = [f"{section}.{field.name}" for section, kind in SECTIONS.items() for field in dataclasses.fields(kind)]
    assert [key for key in [*keys, "problem.injection"] if key not in settings] == []
    source = "".join(path.read_text() for path in (ROOT / "parallel_adeim/commands").glob("*.py"))
    flags = {*re.findall(r'(?:\(|parser, )\s*"(--[a-z-]+)",', source)}
    assert len(flags) > 30 and flags <= {*re.findall(r"--[a-z-]+", text("reference/commands.html"))}
    assert all(f'id="{name}"' in (tmp_path / "reference/commands.html").read_text() for name in COMMANDS)
    assert len(GALLERY) >= 10 and all("assert" in text(f"gallery/{script.stem}.html") for script in GALLERY)
    assert "<mfrac>" in (tmp_path / "methods/adeim.html").read_text()


@pytest.mark.thorough
def test_broken_links_fail_the_build(tmp_path):
    source = shutil.copytree(DOCS, tmp_path / "docs")
    (tmp_path / "parallel_adeim").symlink_to(ROOT / "parallel_adeim")
    with open(source / "usage.md", "a") as page:
        page.write("\n[a](lost.md) [b](errors.md#moved) ![c](gone.png) [d](../parallel_adeim/absent.py)\n")
    output = run("--source", source, "--output", tmp_path / "site", prefix=[ROOT / "scripts/docs"], status=1)
    assert all(word in output for word in ("lost", "moved", "gone.png", "absent.py")) and output.count("WARNING") == 4


def test_the_readmes_links_lead_somewhere_and_the_citation_has_this_version():
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert len(links) > 20
    for path, heading in links:
        assert (ROOT / path).exists(), path
        assert not heading or f"# {heading.replace('-', ' ')}\n" in (ROOT / path).read_text().lower(), path
    version = command("--version").strip()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (DOCS / "changelog.md").read_text()


def test_the_readmes_equation_runs(tmp_path):
    (code,) = blocks("../README.md", "python")
    peak, error = map(float, run("-c", code, prefix=[sys.executable], cwd=tmp_path).split())
    assert 1.6 < peak < 1.75  # the shock's height at t = 0.5 is 0.74 without viscosity
    assert error < 1e-3


@pytest.mark.parametrize("page", sorted(str(path.relative_to(DOCS)) for path in DOCS.glob("tutorials/*.md")))
def test_a_tutorial(tmp_path, page):
    output = follow(page, tmp_path)
    assert re.search(PRINTED[page], output) and "Warning" not in output, output


@pytest.mark.parametrize(
    "name", [path.stem if path.stem == "moving_front" else thorough(path.stem) for path in GALLERY]
)
def test_a_script_of_the_gallery_passes_its_check_and_draws(tmp_path, name):
    output = run(DOCS / "gallery" / f"{name}.py", prefix=[sys.executable], cwd=tmp_path)
    assert "Warning" not in output and (tmp_path / f"{name}.png").stat().st_size > 10_000, output
