import pytest

from dmac import DmacError
from dmac.systems.whole_system import WholeSystem
from dmac_protocol.network import load_network
from support import edit

AGENT, NETWORK = "agents/mg01/agent.toml", "network.toml"
BLOCK = "[[block]]\ncoupling = [[1, 1]]\nlower = [0, 0]\nupper = [1, 1]\n"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (AGENT, "c2 =", "C2 =", "unknown key 'C2' in generator #1; did you mean 'c2'"),
        (AGENT, "[[generator]]", "[[generators]]", "did you mean 'generator'"),
        (AGENT, "demand = 16.5", "", r"demand is missing; add it \(Fixed demand"),
        (AGENT, "16.5", "nan", "demand: expected a finite number"),
        (AGENT, "16.5", "16,5", "not valid TOML.*line 4"),
        (AGENT, "16.5", "[1, 2]", "demand has 2 values and the network has 1"),
        (AGENT, "format = 1", "format = 2", "upgrade"),
        (AGENT, '"mg01"', '"mg02"', "id is not 'mg01'"),
        (AGENT, "c2 =", "a = 0\nc2 =", "a must be"),
        (AGENT, "c2 =", "ramp = 1\ninitial = 99\nc2 =", "ramp is too low"),
        (AGENT, "[[generator]]", BLOCK + "c2 = [[1, 2], [2, 1]]\n[[generator]]", "not convex"),
        (AGENT, "[[generator]]", BLOCK + "c1 = [1]\n[[generator]]", "c1 has the wrong shape"),
        (AGENT, "[[generator]]", BLOCK + "equal = [[1, 1, 5]]\n[[generator]]", "contradict each other"),
        (NETWORK, "delta", "detla", "did you mean 'delta'"),
        (NETWORK, '"paper"', '"Paper"', "privacy.mode.*One of paper"),
        (NETWORK, '["mg01", "mg02"]', '["mg01", "mg99"]', "links: no agent has the id 'mg99'"),
        (NETWORK, 'id = "mg02"', 'id = "MG01"', "stands twice"),
        (NETWORK, "127.0.0.1:", "127.0.0.1;", "is not an address"),
        (NETWORK, "format = 1", "format = 1\nperiods = 745", "periods: expected an integer <= 744"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_cure(small, file, old, new, message):
    edit(small / file, old, new)
    with pytest.raises(DmacError, match=message) as error:
        WholeSystem.load(small).owners[0].problem()
    assert str(small / file) in str(error.value)


def test_the_fingerprint_follows_meaning_not_layout(small):
    path, before = small / NETWORK, load_network(small).fingerprint()
    text = path.read_text().replace("format = 1", "format = 1  # é\nperiod_hours = 1").replace("delta = 1.0", "")
    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert load_network(small).fingerprint() == before
    path.write_text(text.replace("0.98", "0.97"))
    assert load_network(small).fingerprint() != before


def test_edited_links_bring_new_graph_facts(small):
    edit(small / NETWORK, '["mg01", "mg02"],', "")
    assert load_network(small).graph.diameter == 4


def test_a_huge_file_is_refused_unread(small):
    with (small / NETWORK).open("ab") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(DmacError, match="limit of 64 MB"):
        load_network(small)
