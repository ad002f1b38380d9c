"""The owner's live page."""

import http.client
import json
import shutil

import pytest

from dmac.systems.build import free_addresses
from dmac_agent.devices.page_server import page_served
from dmac_protocol.layout import agent_folder
from dmac_protocol.network import load_network
from serving import fast
from support import cli, edit, saved, system_of

HOME, STORE = "<script>alert(1)</script>", '"><img src=x onerror=alert(1)>' + "W" * 60
OTHER = "{{7*7}}&amp;</p>"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """It discharges 2 kW and takes 1 kW at 300, where its own supplier asks 400."""
    store = {"name": STORE, "power": 0.002, "energy": 0.01, "start": 0.009, "end": "free"}
    others = [{"id": name, "demand": 0.001, "generator": [{"c1": 300.0, "pmax": 0.02}]} for name in (OTHER, "c")]
    agents = [{"id": HOME, "demand": 0.003, "buy": 400.0, "battery": [store]}, *others]
    system = saved(system_of(agents, 2, privacy="exact"), tmp_path_factory.mktemp("page"))
    cli("serve", system, *fast(2, first=10))
    return agent_folder(system, HOME), lambda: load_network(system)


def get(port, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def free_port():
    return int(free_addresses(1)[0].split(":")[1])


def test_on_loopback_the_page_is_served_only_under_loopbacks_names(home):
    with page_served(*home, str(port := free_port())):
        status, page = get(port)
        assert status == 200
        assert [x for x in ("Discharge 2.00\xa0kW", "Take 1.00\xa0kW", "50 % full", "0.20 $") if x not in page] == []
        assert json.loads(get(port, "/plan.json", Host=f"localhost:{port}")[1])["id"] == HOME
        assert get(port, "/../secret.key")[0] == 404
        for name in ("evil.example", f"localhost.evil.example:{port}", "127.0.0.1.evil.example", ""):
            assert get(port, "/plan.json", Host=name)[0] == 403


def test_elsewhere_it_needs_the_token_which_is_never_said(home, monkeypatch, caplog):
    monkeypatch.setattr("dmac_agent.devices.page_server._is_loopback", lambda host: host == "localhost")
    caplog.set_level("INFO", "dmac_agent.devices.page_server")
    with page_served(*home, str(port := free_port())):
        token = (home[0] / "page.token").read_text().strip()
        for path in ("/", "/plan.json", "/?token=", f"/?token={token[:-1]}", "/?token=%ff"):
            assert get(port, path, Host="localhost")[0] == 403
        assert f"plan.json?token={token}" in get(port, f"/?token={token}", Host="pi.example")[1]
        assert get(port, "/plan.json", Authorization=f"Bearer {token}")[0] == 200
    assert (token in caplog.messages[0], (home[0] / "page.token").stat().st_mode & 0o777) == (False, 0o600)


def test_an_expired_plan_is_shown_as_such(home, tmp_path):
    folder = shutil.copytree(home[0], tmp_path / "copy")
    edit(folder / "plan.json", '"fast":true', '"fast":false')
    with page_served(folder, home[1], str(port := free_port())):
        assert "This plan has expired" in get(port)[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_in_a_browser_names_stay_text_nothing_is_loaded_and_it_fits_a_phone(home):
    api = pytest.importorskip("playwright.sync_api")
    with page_served(*home, str(port := free_port())), api.sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("request", lambda request: events.append(request.url))
        page.on("dialog", lambda dialog: events.append(dialog.message))
        page.on("console", lambda message: events.append(message.text))
        page.goto(f"http://127.0.0.1:{port}/")
        for width in (320, 1200):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (page.inner_text("h1"), page.locator("script, img").count()) == (HOME, 0)
        assert [name for name in (STORE, OTHER) if name not in page.inner_text("body")] == []
        assert events == [f"http://127.0.0.1:{port}/"]
