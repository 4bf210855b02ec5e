import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

TABLE_1 = "node,weight\nu1,0.1\nu2,0.15\nu3,0.2\nu4,0.25\nu5,0.1\nu6,0.2\n"


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE_1)

    def run(flags):
        command = [Path(sys.executable).with_name("cacd"), "plan", *flags.split()]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=60)

    return run


def test_json_gives_table_1(plan):
    flags = "--demand table.csv --profile paper --shift 0 --keep-order --json"
    report = json.loads(plan(flags).stdout)
    assert report["shift"] == 0
    codewords = [peer["codeword"] for peer in report["peers"]]
    assert codewords == ["00001", "0010", "0101", "100", "11000", "1110"]
    u4 = {"name": "u4", "start": 0.45, "length": 0.25, "codeword": "100"}
    assert report["peers"][3] == pytest.approx(u4)
    assert len({frozenset(link) for link in report["links"]}) == len(report["links"]) == 11


def test_the_table_lists_the_peers_from_the_shift_on(plan):
    lines = plan("--demand table.csv --profile paper --shift 0.5 --keep-order").stdout.splitlines()
    assert [line.split()[0] for line in lines[1:7]] == ["u1", "u2", "u3", "u4", "u5", "u6"]
    assert lines[1].split()[1:4] == ["0.500000", "0.100000", "10001"]


def test_nodes_with_a_file_means_its_busiest(plan):
    report = json.loads(plan("--demand table.csv --nodes 3 --json").stdout)
    assert {peer["name"] for peer in report["peers"]} == {"u3", "u4", "u6"}


def test_the_same_seed_gives_the_same_plan_in_another_process(plan):
    first, again, other = (plan(f"--nodes 12 --seed {seed} --json").stdout for seed in (1, 1, 2))
    assert first == again != other


def test_it_says_when_candidates_were_scored_on_a_sample(plan):
    assert json.loads(plan("--nodes 12 --json").stdout)["sampled"] is False
    assert plan("--nodes 150").stdout.splitlines()[-1].split()[:2] == ["sampled", "yes,"]


def test_notes_stay_out_of_the_result(plan, tmp_path):
    (tmp_path / "pairs.csv").write_text("a,b,7\na,a,8\n")
    result = plan("--demand pairs.csv --columns src,dst,- --json")
    assert len(json.loads(result.stdout)["peers"]) == 2
    assert result.stderr == "pairs.csv: dropped 1 self pair\n"


def test_the_table_the_picture_and_the_graph_agree_on_the_direct_links(plan, tmp_path):
    table = plan("--nodes 30 --profile adaptive --svg ring.svg --graphml ring.graphml").stdout
    [count] = [line.split()[-1] for line in table.splitlines() if line.startswith("direct links")]
    chords = ElementTree.parse(tmp_path / "ring.svg").find("{*}g[@id='direct-links']")
    edges = ElementTree.parse(tmp_path / "ring.graphml").findall(".//{*}edge[{*}data='direct']")
    assert int(count) == len(chords) == len(edges) > 0


@pytest.mark.parametrize("form", ["svg", "graphml"])
def test_an_export_to_standard_output_takes_the_place_of_the_table(plan, form):
    assert ElementTree.fromstring(plan(f"--nodes 5 --{form} -").stdout).tag.endswith(form)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--shift 1", "--shift"),
        ("--shift nan", "--shift"),
        ("--zipf -1", "Zipf exponent"),
        ("--nodes 0", "--nodes"),
        ("--columns src,dst", "--demand"),
        ("--demand table.csv --zipf 1", "not both"),
        ("--demand table.csv --nodes 7", "6 peers"),
        ("--demand absent.csv", "no such file"),
        ("--demand absent.csv --svg nowhere/ring.svg", "cannot write nowhere/ring.svg"),
        ("--graphml .", "directory"),
        ("--svg - --json", "--json and --svg cannot both use standard output"),
        ("--svg ring --graphml ./ring", "--svg and --graphml cannot both use ring"),
        ("--demand table.csv --svg table.csv", "--demand and --svg"),
    ],
)
def test_bad_input_gets_one_line(plan, flags, cause):
    result = plan(flags)
    assert (result.returncode != 0, result.stdout) == (True, "")
    [line] = result.stderr.splitlines()
    assert cause in line
