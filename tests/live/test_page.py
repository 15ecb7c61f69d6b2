"""The page in a real browser, with the simulated participant."""

import json
import time
from pathlib import Path
from urllib.parse import urlparse

import mne
import pytest
from playwright.sync_api import expect, sync_playwright

from bcinet.live import access
from tests.support import live

LEFT = "<b>left</b>"
# The browser resolves no name, so it can reach nothing but the server.
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
SIMULATED = ("--source", "simulated", "--seed", 0)


@pytest.fixture
def page(chromium):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[OFFLINE])
        page, complaints, requests = browser.new_context().new_page(), [], []
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append((request.url, request.headers)))
        yield page
        browser.close()
    assert not complaints
    assert all(url.startswith(("http://127.0.0.1:", "file:")) for url, _ in requests)
    assert not any(headers.get("referer") for _, headers in requests)


def await_signal(page):
    expect(page.locator("#electrodes .mark")).to_have_text(["good"] * 9)


def calibrate(page, movements, each):
    page.click("nav >> text=Calibrate")
    page.fill("#movements", movements)
    page.fill("#each", str(each))
    page.dblclick("text=Start the run")


def wait_through_run(page, selector):
    """On a busy machine the browser may miss a cue, and the run then waits for a key."""
    while not page.locator(selector).is_visible():
        page.wait_for_selector(f"{selector}:visible, #paused:visible, #error:visible")
        assert page.locator("#error").is_hidden(), page.inner_text("#error")
        if page.locator("#paused").is_visible():
            page.keyboard.press(" ")
            page.wait_for_timeout(200)


def test_quiet_signal_gives_feedback_and_cued_trials_teach(page, monkeypatch):
    monkeypatch.setattr("webbrowser.open", page.goto)
    with live.served(*SIMULATED, "--speed", 12, "--folder", "own") as (_, address):
        with access.in_browser(address):
            await_signal(page)
        page.click("#after-signal")
        page.click("text=Start a new decoder")
        expect(page.locator("#countdown")).to_contain_text("Sit still")
        wait_through_run(page, "#using")
        expect(page.locator("#use-verdict")).to_contain_text("no score yet")

        page.fill("#practice-each", "5")
        page.click("text=Start cued trials")
        expect(page.locator("#stage-label")).to_have_text("SIMULATED")
        wait_through_run(page, "#stage-curve")
        expect(page.locator("#running-score")).to_contain_text("movement")
        page.reload()
        expect(page.locator("#paused")).to_be_visible()
        wait_through_run(page, "#curve")
        expect(page.locator("#in-use")).to_have_text("In use: decoder-002")
        expect(page.locator("#use-figures")).to_contain_text("of 10")
        assert len(page.get_attribute("#curve polyline", "points").split()) == 10

        expect(page.locator("#commands li")).to_have_count(8)
        rows = [text.split("\n") for text in page.locator("#commands li").all_inner_texts()]
        assert sum(meant == f"meant: {name}" for _, name, meant in rows) >= 6, rows
        page.click("text=Choose another")
        page.get_by_label("Use decoder-001").click()
        expect(page.locator("#decoder-list .chosen b").first).to_have_text("decoder-001")
    assert [path.name for path in Path().iterdir()] == ["own"]


def test_calibrating_and_training_give_a_verdict(page):
    with live.served(*SIMULATED, "--speed", 15, "--folder", "own") as (_, address):
        page.goto(address)
        await_signal(page)
        calibrate(page, "rest", 8)
        expect(page.locator("#error")).to_contain_text("would not take rest")
        assert not page.evaluate("document.fullscreenElement")
        calibrate(page, f"{LEFT}, right", 8)
        expect(page.locator("#stage")).to_be_visible()
        wait_through_run(page, "#recorded")
        page.click("text=Next: train")
        expect(page.locator("#runs")).to_contain_text(f"8 {LEFT}, 8 rest, 8 right (simulated)")
        page.dblclick("#start-training")
        wait_through_run(page, "#score")
        expect(page.locator("#judgement")).to_contain_text("usable")
        assert page.locator("#judgement.poor").count() == 0, page.inner_text("main")
        assert page.request.get(page.locator("#report").evaluate("link => link.href")).ok
        page.click("text=Next: use it")
        expect(page.locator("#bars > span")).to_have_text([LEFT, "right", "rest"])
        expect(page.locator("#start-practice")).to_be_enabled()
    assert json.loads(Path("own/decoder-001/results.json").read_text())["decoder"]["simulated"]


def test_a_killed_run_loses_less_than_a_second_and_goes_on_after_a_restart(page, command):
    with live.served(*SIMULATED, "--speed", 5) as (process, address):
        page.goto(address)
        await_signal(page)
        calibrate(page, "right hand, right foot", 5)
        live.until(lambda: any(path.stat().st_size for path in Path().rglob("*.eeg")))
        started = time.monotonic()
        expect(page.locator("#count")).to_have_text("3 of 15")
        page.wait_for_function("() => word.textContent.startsWith('right') && !symbol.textContent")
        process.kill()
        seconds = time.monotonic() - started
        expect(page.locator("#offline")).to_contain_text("not running")
    (header,) = Path().rglob("run-001.vhdr")
    raw = mne.io.read_raw(header, verbose="error")
    assert raw.times[-1] / 5 > seconds - 1
    whole = sum(text.startswith("Comment/") for text in raw.annotations.description)
    assert whole >= 3
    assert "SIMULATED" in command("inspect", header).out

    with live.served(*SIMULATED, "--speed", 5, "--port", urlparse(address).port) as (_, address):
        expect(page.locator("#offline")).to_contain_text("at a new address")
        page.goto(address)
        page.select_option("#folders", index=1)
        expect(page.locator("#interrupted")).to_contain_text(f"lacks {15 - whole} trials")
        await_signal(page)
        page.click("#repeat")
        expect(page.locator("#count")).to_contain_text(f"of {15 - whole}")
        page.keyboard.press(" ")
        expect(page.locator("#paused")).to_be_visible()
        page.press("#end", " ")
        expect(page.locator("#stage")).to_be_hidden()
        page.wait_for_function("() => !document.fullscreenElement")
