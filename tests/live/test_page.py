"""The page in a real browser, with the simulated participant."""

import json
import time
from pathlib import Path

import mne
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import live

LEFT = "<b>left</b>"
# The browser resolves no name, so it can reach nothing but the server.
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@pytest.fixture
def page(chromium):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[OFFLINE])
        page, complaints, addresses = browser.new_page(), [], []
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: addresses.append(request.url))
        yield page
        browser.close()
    assert not complaints
    assert all(url.startswith("http://127.0.0.1:") for url in addresses)


def start_run(page, address, each):
    page.goto(address)
    expect(page.locator("#electrodes .mark")).to_have_text(["good"] * 9)
    page.click("text=Next: calibrate")
    page.fill("#movements", f"{LEFT}, right")
    page.fill("#each", str(each))
    page.click("text=Start the run")


def wait_through_run(page, selector):
    """On a busy machine the browser may miss a cue, and the run then waits for a key."""
    while not page.locator(selector).is_visible():
        page.wait_for_selector(f"{selector}:visible, #paused:visible")
        if page.locator("#paused").is_visible():
            page.keyboard.press(" ")
            page.wait_for_timeout(200)


def test_four_steps_end_in_the_right_commands(page):
    with live.served(
        "--source", "simulated", "--speed", 12, "--seed", 0, "--folder", "own"
    ) as served:
        start_run(page, served[1], 8)
        expect(page.locator("#stage-label")).to_have_text("SIMULATED")
        expect(page.locator("#count")).not_to_have_text("0 of 24")
        page.reload()
        expect(page.locator("#paused")).to_be_visible()
        expect(page.locator("#each")).to_have_value("8")
        wait_through_run(page, "#recorded")
        page.click("text=Next: train")
        expect(page.locator("#runs")).to_contain_text(f"8 {LEFT}, 8 rest, 8 right (simulated)")
        page.click("#start-training")
        page.wait_for_selector("#score:visible, #error:visible")
        assert page.locator("#judgement").is_visible(), page.inner_text("main")

        page.click("text=Next: use it")
        expect(page.locator("#commands li")).to_have_count(8)
        rows = [text.split("\n") for text in page.locator("#commands li").all_inner_texts()]
        assert sum(meant == f"meant: {name}" for _, name, meant in rows) >= 7, rows
        assert int(page.inner_text("#stars").split()[0]) >= 3
        page.reload()
        expect(page.locator("#bars > span")).to_have_text([LEFT, "right", "rest"])
        expect(page.locator("#commands li")).to_have_count(8)

        page.fill("#practice-each", "2")
        page.click("text=Start cued trials")
        wait_through_run(page, "#update")
        expect(page.locator("#practised")).to_contain_text("of 4 movements")
        page.click("#update")
        expect(page.locator("#score-title")).to_contain_text("decoder-002")
    results = json.loads(Path("own/decoder-002/results.json").read_text())
    assert results["commands"]["trials"] == 20
    assert results["decoder"]["simulated"]
    assert [path.name for path in Path().iterdir()] == ["own"]


def test_a_recorder_that_is_killed_loses_less_than_a_second(page, command):
    with live.served("--source", "simulated", "--speed", 5, "--folder", "own") as (
        process,
        address,
    ):
        start_run(page, address, 5)
        data = Path("own/run-001.eeg")
        live.until(lambda: data.exists() and data.stat().st_size)
        started = time.monotonic()
        expect(page.locator("#count")).to_have_text("3 of 15")
        process.kill()
        seconds = time.monotonic() - started
        expect(page.locator("#offline")).to_be_visible()
    raw = mne.io.read_raw("own/run-001.vhdr", verbose="error")
    assert raw.times[-1] / 5 > seconds - 1
    assert sum(text.startswith("Comment/") for text in raw.annotations.description) >= 3
    assert "SIMULATED" in command("inspect", "own/run-001.vhdr").out
