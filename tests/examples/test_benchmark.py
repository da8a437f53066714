"""The benchmark at tiny sizes: what it reports, and never how fast anything is."""

import importlib.util
import os
import re
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

pytestmark = [pytest.mark.slow, pytest.mark.peers]

EXAMPLES = Path(__file__).parents[2] / "examples"
TINY = "--sizes 200 --rounds 1"

# The peers extra lacks particles and pypomp, and smcx pins JAX.
OPTIONAL = "particles", "pypomp", "smcx"
ABSENT = {name for name in OPTIONAL if not importlib.util.find_spec(name)}
OFFERED = {
    "systematic": {"blackjax", "cuthbert", "smcx", "particles", "pypomp"},
    "stratified": {"blackjax", "smcx", "particles"},
    "multinomial-ordered": {"blackjax", "smcx", "particles"},
    "multinomial": {"cuthbert", "particles", "jax.random.choice"},
    "residual": {"blackjax", "smcx", "particles"},
    "killing": {"cuthbert", "particles"},
    "ssp": {"particles"},
    "metropolis": {"literal"},
    "rejection": {"literal"},
}


def output(folder, flags, **environment):
    command = [sys.executable, EXAMPLES / "benchmark.py", *flags.split()]
    environment = os.environ | {"PYTHONUTF8": "1"} | environment
    process = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """`output`, without the imports of a new process, and with the shortest timed calls."""
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    benchmark = importlib.import_module("benchmark")
    monkeypatch.setattr(benchmark.timing, "configure", lambda: None)
    monkeypatch.setattr(benchmark.timing, "CPU_WORK", 1)

    def printed(flags):
        monkeypatch.setattr(sys, "argv", ["benchmark.py", *flags.split()])
        # The peers have warnings of their own, which are not ours to mend.
        with warnings.catch_warnings(action="ignore"):
            benchmark.main()
        return capsys.readouterr().out

    return printed


def tables(text):
    """Each section's tables, as lists of rows that map headings to cells."""
    sections = {}
    for section in text.split("\n## ")[1:]:
        found = sections[section.split()[0].lower()] = []
        for block in re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE):
            header, _, *rows = (
                [cell.strip() for cell in line.split("|")[1:-1]]
                for line in block.splitlines()
            )
            found.append([dict(zip(header, row, strict=True)) for row in rows])
    return sections


def number(cell):
    return float(cell.replace(",", ""))


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: importlib.import_module(f"benchmarking.{name}")


def test_every_scheme_races_every_peer_that_offers_it(call, tmp_path):
    found = tables(call(f"{TINY} --sections targets filter"))
    ratios, times, compiles = found["targets"]
    times = {line.pop("Row"): line for line in times}
    assert list(times) == list(OFFERED) == [line["Row"] for line in compiles]
    for row, line in times.items():
        raced = {name for name, cell in line.items() if cell != "-"}
        assert raced == {"N", "jaxresample"} | OFFERED[row] - ABSENT
    assert {line["Row"] for line in ratios} == {r for r in OFFERED if OFFERED[r] - ABSENT}
    for line in ratios:
        cells = times[line["Row"]]
        fastest = min(number(cells[peer]) for peer in line["Against"].split(", "))
        expected = fastest / number(cells["jaxresample"])
        assert number(line["N = 200"]) == pytest.approx(expected, rel=0.03, abs=0.01)

    (estimates,) = found["filter"][-1]
    assert set(estimates) == {"N", "jaxresample", "cuthbert", "smcx", "particles"} - ABSENT
    # Each has a standard deviation near 0.3, so 3 is never reached by chance.
    assert np.ptp([number(cell) for name, cell in estimates.items() if name != "N"]) < 3
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_the_other_sections(call):
    expected = {
        "small": [["systematic"], *[["systematic", "rejection"]] * 2],
        "odd": [["systematic", "rejection", "filter"]],
        "weights": [["systematic"]],
        "vmap": [["systematic"], ["rejection"]],
        "scaling": [["systematic"]] * 2,
    }
    flags = "--rows systematic rejection filter --peers blackjax --huge 1e3"
    sections = " ".join([*expected, "memory", "correctness"])
    found = tables(call(f"{TINY} {flags} --sections {sections}"))
    for section, rows in expected.items():
        assert [[line["Row"] for line in table] for table in found[section]] == rows
    assert "191 over 200" in found["odd"][0][0]
    assert [number(line["ESS threshold"]) for line in found["memory"][0]] == [1, 0.5]
    for table in found["correctness"]:
        ours, theirs = table[:2]
        assert ours["Library"].startswith("jaxresample") and number(ours["N = 200"]) == 0
        assert theirs["Library"] == f"blackjax {metadata.version('blackjax')}"


def test_the_sections_on_waiting_and_on_schemes_with_no_peer(tmp_path):
    flags = (
        "--rows chopthin filter --peers blackjax --sections compile calls weighted extras"
    )
    found = tables(output(tmp_path, f"{TINY} {flags}"))
    assert [line["Row"] for line in found["weighted"][0]] == ["chopthin"]
    ours, other, theirs = found["compile"][0]
    assert (ours["Row"], theirs["Row"]) == ("systematic", "systematic in blackjax")
    expected = number(other["Seconds"]) / number(ours["Seconds"])
    assert number(other["Over systematic's"]) == pytest.approx(expected, rel=0.1)
    assert [(line["Function"], line["Library"]) for line in found["calls"][0]] == [
        ("particle_filter", "jaxresample"),
        ("resample", "jaxresample"),
        ("resample", "blackjax"),
        ("trace_lineages", "jaxresample"),
    ]
    for line in found["calls"][1]:
        assert (line["Jitted"] == "-") == (line["Library"] == "blackjax")
    for line in found["extras"][0]:
        expected = number(line["With"]) / number(line["Without"])
        assert number(line["Ratio"]) == pytest.approx(expected, rel=0.05)


def test_many_leaves_compile_beside_a_plain_scan(tmp_path):
    (lines,) = tables(output(tmp_path, "--sizes 3 --peers --sections leaves"))["leaves"]
    scan, *ours = (number(line["3 leaves"]) for line in lines)
    ratios = [number(line["Over the scan's"]) for line in lines[1:]]
    assert len(ours) == 3 and ratios == pytest.approx(np.divide(ours, scan), rel=0.1)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux")
def test_one_core_races_all_cores(tmp_path):
    found = tables(output(tmp_path, f"{TINY} --peers --sections cores --rows megopolis"))
    ((line,),) = found["cores"]
    expected = number(line["One core"]) / number(line["All cores"])
    assert line["Row"] == "megopolis"
    assert number(line["Speed-up"]) == pytest.approx(expected, rel=0.03, abs=0.01)
    expected = number(line["Separate"]) / number(line["All cores"])
    assert number(line["Share"]) == pytest.approx(expected, rel=0.03, abs=0.01)


def test_the_smoothers_race_method_for_method(call):
    found = tables(call(f"{TINY} --sections smoothing"))
    times, means, scaling, (one_call,) = found["smoothing"]
    assert [line["Method"] for line in times] == ["metropolis", "rejection", "exact"]
    assert [line["cuthbert"] == "-" for line in times] == [False, True, False]
    for line in means:
        # Each mean of 200 paths has a standard deviation below 0.1.
        assert np.ptp([number(cell) for cell in [*line.values()][2:] if cell != "-"]) < 0.6
    assert [line[""] for line in scaling] == ["Nanoseconds", "Bytes"]
    expected = number(one_call["ms, smooth"]) / number(one_call["ms, two calls"])
    assert number(one_call["Ratio"]) == pytest.approx(expected, rel=0.1)


def test_every_gradient_estimates_the_score(call):
    found = tables(call(f"{TINY} --sections scores --peers cuthbert"))["scores"]
    for lines in found:
        errors = {line["Gradient"]: number(line["RMS error"]) for line in lines}
        assert list(errors) == ["default", "discounted", "smoothed", "cuthbert"]
    # On the long series their errors are about 5 and 400.
    assert errors["smoothed"] < 30 < errors["default"]


def test_quasi_random_filters_estimate_the_same_likelihood(call):
    flags = f"{TINY} --sections quasi --peers particles"
    lines, gains = tables(call(flags))["quasi"]
    assert [line["Model"] for line in gains] == ["volatility", "costly"]
    for gain in gains:
        found = {line["Filter"]: line for line in lines if line["Model"] == gain["Model"]}
        assert set(found) == {"ordinary", "quasi", "particles"} - ABSENT
        # No mean has a standard deviation above 0.2.
        assert np.ptp([number(line["Mean"]) for line in found.values()]) < 1.5
        ratio = number(found["ordinary"]["SD"]) / number(found["quasi"]["SD"])
        assert number(gain["Gain"]) == pytest.approx(ratio**2, rel=0.15)


def test_a_missing_peer_is_skipped_with_a_message(tmp_path):
    (tmp_path / "blackjax.py").write_text("raise ImportError('not here')")
    flags = "--sections targets small --rows systematic --peers blackjax"
    path = os.pathsep.join([str(tmp_path), str(EXAMPLES.parent)])
    text = output(tmp_path, f"{TINY} {flags}", PYTHONPATH=path)
    assert "Skipping blackjax: not here" in text
    assert list(tables(text)["targets"][0][0]) == ["Row", "N", "jaxresample"]


@pytest.mark.parametrize(
    "flags", ["--sizes 0", "--rows fastest", "--plot no/such.png", "--huge --sections odd"]
)
def test_bad_flags_are_refused_before_any_work(call, capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        call(flags)
    printed = capsys.readouterr()
    assert not printed.out and flags.split()[0] in printed.err.splitlines()[-1]


def test_each_step_sees_weights_that_depend_on_the_step_before(part):
    def draw(key, log_weights):
        return jnp.full(4, 1 + (log_weights[0] > 0), jnp.int32)

    keys = jax.random.split(jax.random.key(0), 2)
    assert part("timing").chained(draw, keys[:1], jnp.zeros(4)).tolist() == [1] * 4
    assert part("timing").chained(draw, keys, jnp.zeros(4)).tolist() == [2] * 4


@pytest.mark.parametrize(
    ("first", "later", "calls"), [(0.01, 0.01, 16), (9, 0.01, 16), (9, 2, 4), (2, 2, 3)]
)
def test_a_first_call_counts_only_if_it_is_long_and_no_slower(
    part, monkeypatch, first, later, calls
):
    timing, clock = part("timing"), iter([first] + [later] * 99)
    monkeypatch.setattr(timing, "_seconds", lambda job: next(clock))
    found = timing.race({"one": timing.Job(None, 10**9)}, 15)
    assert found["one"].nanoseconds == pytest.approx(later)
    assert 100 - len(list(clock)) == calls


def test_faults_are_counted(part):
    log_weights = np.array([0, -np.inf, 0, 0], np.float32)
    faults = part("correctness").faults
    assert faults(np.array([0, 0, 2, 3]), log_weights) == (0, 0)
    assert faults(np.array([0, 1, 1, 3]), log_weights) == (2, 2)
    assert faults(np.array([0, 0, 0, 3]), log_weights) == (0, 2)


def test_the_literal_chains_follow_the_weights(part):
    """The baselines do the real work. Each false-alarm rate is at most 1e-5."""
    literal, key, shares = part("literal"), jax.random.key(0), np.array([0.1, 0.3, 0.6])
    log_weights = jnp.log(jnp.tile(shares, 2000))
    for ancestors in (
        literal.metropolis(key, log_weights, 30),
        literal.rejection(key, log_weights, 0.0),
    ):
        counts = np.bincount(ancestors % 3)
        assert stats.chisquare(counts, shares * len(ancestors)).pvalue > 1e-5
