import pytest

from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_tools.model.failures import Faults
from cacd_tools.model.simulation import Scenario, simulate
from cacd_tools.model.tables import print_report
from tests.demands import demand_from
from tests.traces import trace_path


def report_of(demand, profile="paper", *, runs=1, seed=0, failed=0):
    scenario = Scenario(demand, demand, PlanOptions(profile, seed=seed), "greedy", Faults(failed))
    return simulate(scenario, runs, lambda _: None)


def test_the_papers_claims_hold_at_300_peers():
    report = report_of(Demand.zipf(300, 1, 0))
    assert round(report["entropy"], 2) == 6.37
    assert report["sampled"]
    assert report["shortest_epl"] <= report["epl"] < 1.05 * report["shortest_epl"]
    loads = [group["relay_load"] for group in report["by_activity"]]
    assert loads == sorted(set(loads), reverse=True)
    hops = {key: baseline["epl"] for key, baseline in report["baselines"].items()}
    assert hops["paper"] < report["bound"] < hops["distance_halving"]
    assert report["epl"] < hops["chord_both_ways"] < hops["chord"] < hops["paper"]


def test_a_cap_can_cost_the_bound_and_the_report_says_so(capsys):
    demand = demand_from({(f"p{number}", "hub"): 1 for number in range(200)})
    scenario = Scenario(demand, demand, PlanOptions(max_degree=9), "greedy", Faults())
    report = simulate(scenario, 1, lambda _: None)
    assert report["epl"] > report["bound"] == 2
    print_report(report)
    assert "2.00, does not hold" in capsys.readouterr().out


def test_runs_average_over_the_following_seeds():
    demand = Demand.zipf(15, 1, 0)
    first, second = (report_of(demand, seed=seed) for seed in (4, 5))
    both = report_of(demand, seed=4, runs=2)
    assert first["epl"] != second["epl"]
    assert both["epl"] == pytest.approx((first["epl"] + second["epl"]) / 2)
    assert both["cuts"] == first["cuts"]


@pytest.mark.parametrize("nodes", [2, 12])
def test_with_every_link_down_there_are_no_hops_to_report(nodes, capsys):
    report = report_of(Demand.zipf(nodes, 0, 0), failed=1)
    assert (report["delivered"], report["epl"], report["relay_correlation"]) == (0, None, None)
    print_report(report)
    assert "0.00%" in capsys.readouterr().out


def test_a_published_trace_gives_the_entropies_of_its_clean_copy():
    published, clean = (
        read_demand(trace_path(name), None)[0]
        for name in ("ms-projector.original.txt", "ms-projector.csv")
    )
    assert published.source_entropy == pytest.approx(clean.source_entropy, abs=1e-3)
    assert published.destination_entropy == pytest.approx(clean.destination_entropy, abs=1e-3)


@pytest.mark.parametrize(("profile", "links", "degree"), [("adaptive", 120, 64), ("paper", 80, 19)])
def test_the_lower_bound_is_for_the_profiles_budget(profile, links, degree, capsys):
    report = report_of(Demand.zipf(20, 0, 0), profile)
    least = 2 - links / 190  # every pair without a link is two hops apart at best
    assert report["lower_bound"] == pytest.approx(
        {"epl": least, "links": links, "max_degree": degree}
    )
    assert least <= report["shortest_epl"] + 1e-9
    print_report(report)
    assert f"{least:.2f} for any {links} links and degree {degree}" in capsys.readouterr().out
