"""The page of `sadp watch`, in Chromium."""

import http.client
import shutil
import threading
from pathlib import Path

import pytest

from sadp_jax.live import watch

NAME = '<img src=x onerror="window.hacked=1">, "T" & °C'


@pytest.fixture
def port(sadp_command):
    sadp_command("init", "--live")
    text = (
        Path("rig.toml")
        .read_text(encoding="utf-8")
        .replace('"temperature"', f"'{NAME}'")
        .replace("100.0         #", "inf #")
    )
    Path("rig.toml").write_text(text.replace("setpoint = 45.0", "setpoint = 58.0"), encoding="utf-8")
    Path("out").mkdir()
    with watch.server(Path("out").resolve(), "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def test_the_page_shows_trends_the_plan_and_alarms_and_keeps_names_as_text(port, sadp_command, monkeypatch):
    browsers = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    status = pytest.importorskip("sadp_jax.live.record").Record._status

    def still_running(record, sample, _):
        return status(record, sample._replace(alarms={"unread": f"{NAME} is late"}), False)

    monkeypatch.setattr("sadp_jax.live.record.Record._status", still_running)
    assert sadp_command("live", "rig.toml", "--out", "out", "--steps", 300)[0] == 0
    with browsers.sync_playwright() as playwright:
        page, asked, errors = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("path.band", state="attached")
        assert page.locator("section h2").first.inner_text().startswith(NAME) and page.locator("img").count() == 0
        assert page.locator("#alarms li").all_inner_texts() == [f"{NAME} is late"]
        assert page.locator("path.value").first.get_attribute("d").count("L") == 300
        assert page.locator("path.limit").count() == 1 and page.locator("path.plan").count() == 2
    assert not errors and all(url.startswith(f"http://127.0.0.1:{port}/") for url in asked)


@pytest.mark.parametrize(
    ("method", "path", "host", "status"),
    [
        ("GET", "/data?rows=x", "localhost", 200),
        ("GET", "/../rig.toml", "localhost", 404),
        ("POST", "/data", "localhost", 501),
        ("GET", "/data", "other.example", 403),
    ],
)
def test_it_serves_only_the_page_and_only_to_this_machine(port, method, path, host, status):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request(method, path, headers={"Host": f"{host}:{port}"})
    assert connection.getresponse().status == status
