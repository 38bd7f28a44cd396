"""The live page, in Chromium."""

import csv
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from streamsketch import Publisher
from tests.support.browser import chromium
from tests.support.streams import Streams, cell

HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a service's page. No test may see a dialog, a script error or another host."""
    page, trouble = browser.new_page(), []
    page.on("dialog", lambda dialog: trouble.append(dialog.message) or dialog.dismiss())
    page.on("pageerror", lambda error: trouble.append(error))

    def open_page(service, path=""):
        own = service.url, "data:", "blob:"
        page.on("request", lambda sent: sent.url.startswith(own) or trouble.append(sent.url))
        page.goto(service.url + path)
        return page

    yield open_page
    page.close()
    assert not trouble


def picture(page):
    return page.locator("#heatmap").evaluate("canvas => canvas.toDataURL()")


def test_the_page_follows_what_is_published_and_shows_names_as_text(kafka, new_service, visit):
    streams = Streams(kafka)
    service = new_service(*streams.flags).start()
    page = visit(service)
    expect(page.locator("#empty")).to_contain_text(f"--topic-a {streams.a}")
    kafka.send(streams.a, [cell(1, HOSTILE, 2)])
    kafka.send(streams.b, [cell(1, "total", 21)])
    expect(page.locator("#pairs td")).to_contain_text([HOSTILE, "total", "42"])
    before = picture(page)
    kafka.send(streams.b, [cell(1, "total", -50)])
    expect(page.locator("#pairs td").nth(2)).to_have_text("-58.0 ± 2.5")
    expect(page.locator("#exactness")).to_have_text("estimated")
    expect(page.locator("#applied")).to_have_text("3")
    assert picture(page) != before

    box = page.locator("#heatmap").bounding_box()
    page.locator("#heatmap").hover(position={"x": 175, "y": box["height"] - 10})
    expect(page.locator("#tooltip")).to_contain_text(f"{HOSTILE} × total\n-58.0 ± 2.5")
    assert page.locator("img").count() == 0

    service.kill()
    expect(page.locator("#banner")).to_contain_text("does not answer")


def test_a_token_is_asked_for_and_a_halt_gets_a_banner(apache_kafka, new_service, visit):
    streams = Streams(apache_kafka)
    streams.publish()
    page = visit(new_service(*streams.flags, env={"STREAMSKETCH_TOKEN": "sésame"}).start())
    for token, shown in (("wrong", "#login-error:not(:empty)"), ("sésame", "#pairs tr >> nth=0")):
        page.fill("#token", token)
        page.click("#login button")
        expect(page.locator(shown)).to_be_visible()
    apache_kafka.delete_topic(streams.a)
    expect(page.locator("#banner")).to_contain_text("Disconnected")
    apache_kafka.new_topic(name=streams.a)
    expect(page.locator("#banner")).to_contain_text("Halted")
    expect(page.locator("#pairs tr").first).to_be_visible()


def test_two_thousand_columns_a_side_come_as_a_small_picture(kafka, new_service, visit):
    streams, random = Streams(kafka, size=64), np.random.default_rng(0)
    for topic in (streams.a, streams.b):
        with Publisher(kafka.address, topic) as publisher:
            publisher.add_rows(range(50), random.normal(size=(50, 2000)))
    service = new_service(*streams.flags).start()
    assert len(service.get("/v1/heatmap", fresh=True).content) < 200_000
    page = visit(service)
    expect(page.locator("#caption")).to_contain_text("The strongest 40 × 40 of 2,000 × 2,000")
    page.fill("#search", "1999")
    expect(page.locator("#matches button")).to_have_text(["A1999", "B1999"])
    page.fill("#search", "none")
    expect(page.locator("#matches-note")).to_contain_text("No column matches")
    filtered = service.get("/v1/heatmap", a_filter="1999").json()
    assert (filtered["a_columns"], filtered["matching"]) == (["1999"], [1, 2000])
    assert service.get("/v1/heatmap", b_filter="none").json()["matching"] == [2000, 0]
    expect(page.locator("#by option")).to_have_text(["value", "cosine"])


def test_the_api_page_needs_no_network(kafka, new_service, visit):
    page = visit(new_service(*Streams(kafka).flags).start(), "/docs")
    expect(page.get_by_text("/v1/product").first).to_be_visible()


def test_the_page_says_when_answers_stop_being_exact_and_how_much_it_searched(
    kafka, new_service, visit
):
    streams = Streams(kafka, memory="300kB")
    streams.publish()
    page = visit(new_service(*streams.flags).start())
    expect(page.locator("#about")).to_contain_text("of 0.3 MB")
    expect(page.locator("#exactness")).to_have_text("exact")
    for topic in streams.a, streams.b:
        with Publisher(kafka.address, topic) as publisher:
            publisher.add(np.arange(50_000), np.arange(50_000) % 4000, np.ones(50_000))
    expect(page.locator("#exactness")).to_have_text(re.compile(r"^sampling \d+% of keys$"))
    expect(page.locator("#about")).to_contain_text("exact until")
    expect(page.locator("#caption")).to_contain_text("largest 500 × 500 of 4,006 × 4,006 columns")


def test_with_only_side_a_the_page_pairs_its_columns_and_says_what_the_answer_lacks(
    kafka, new_service, visit
):
    topic = kafka.new_topic()
    kafka.send(topic, [cell(1, "milk", 2), cell(1, "tea", 3), b"{broken"])
    page = visit(new_service("--brokers", kafka.address, "--topic-a", topic).start())
    expect(page.locator("#pairs td")).to_contain_text(["milk", "tea", "6"])
    expect(page.locator("#answer-notices li")).to_contain_text(
        ["this answer lacks: 1", "noise can explain"]
    )
    expect(page.locator("#rejection-cause")).to_contain_text(f"offset 2 of topic “{topic}”")
    expect(page.locator("#rejection-value")).to_have_text("{broken")
    page.click("#pairs tr")
    expect(page.locator("#history-note")).to_contain_text("needs a time window")


def test_a_question_is_asked_with_the_keyboard_then_shared_and_saved(kafka, new_service, visit):
    streams, formula = Streams(kafka, memory="4MB", window="28d"), '=1+1,"x"#&a=b'
    old, new = "2024-05-01", "2024-05-20"
    with Publisher(kafka.address, streams.a) as a, Publisher(kafka.address, streams.b) as b:
        a.add([1, 2, 3], [HOSTILE, HOSTILE, "other"], [2, 3, 1], time=[old, new, new])
        b.add([1, 2, 2], ["total", "total", formula], [10, 100, 7], time=[old, new, new])
    service = new_service(*streams.flags).start()
    page = visit(service)
    keys = page.keyboard
    expect(page.locator("#pairs tr")).to_have_count(4)
    page.focus("#search")
    keys.type("<IMG")
    keys.press("Enter")
    expect(page.locator("#pairs-title")).to_have_text(f"What goes with “{HOSTILE}”")
    page.focus("#by")
    keys.type("v")
    expect(page.locator("#pairs td:nth-child(3)")).to_have_text(["320", "21"])
    page.focus("#share")
    keys.press("Tab")
    keys.press("Enter")
    expect(page.locator("#history-rows tr")).to_have_count(28)
    rows = page.locator("#history-rows tr").all_text_contents()
    assert [row for row in rows if row[10:] != "0"] == [f"{old}20", f"{new}300"]

    page.select_option("#last", label="last 7 days")
    expect(page.locator("#pairs td:nth-child(3)")).to_have_text(["300", "21"])
    expect(page.locator("#pairs button").first).to_be_focused()
    link = page.url
    page.goto("about:blank")
    page.goto(link)
    expect(page.locator("#history-rows tr")).to_have_count(7)
    with page.expect_download() as download:
        page.click("#download")
    saved = csv.DictReader(download.value.path().read_text("utf-8").splitlines())
    assert [(e["a"], e["b"], e["value"]) for e in saved] == [
        (HOSTILE, "total", "300"),
        (HOSTILE, f"'{formula}", "21"),
    ]
    assert page.locator("img").count() == 0

    page.goto(f"{service.url}/#a=gone")
    expect(page.locator("#no-pairs")).to_contain_text("No answer: A has no column 'gone'")
    expect(page.locator("#pairs tr")).to_have_count(0)


@pytest.mark.long
def test_a_million_columns_on_a_phone(kafka, new_service, visit):
    streams, keys, long = Streams(kafka, memory="64MB"), np.arange(999_999), "\u202e" + "W" * 250
    with Publisher(kafka.address, streams.a) as a, Publisher(kafka.address, streams.b) as b:
        a.add(keys, keys, np.ones(len(keys)))
        b.add([765_432, 5], [long, "other"], [42, 1])
    kafka.send(streams.b, [(HOSTILE * 50).encode()])
    (service := new_service(*streams.flags).start()).client.status(fresh=True)
    page = visit(service)
    page.set_viewport_size({"width": 360, "height": 740})
    page.fill("#search", "7654")
    expect(page.locator("#matches-note")).to_contain_text("300 columns match")
    page.fill("#search", "765432")
    page.locator("#matches").get_by_title("765432", exact=True).click()
    expect(page.locator("#pairs td")).to_contain_text(["765432", long, "42"])
    page.click("#pairs button")
    expect(page.locator("#history")).to_be_visible()
    expect(page.locator("#rejection-value")).to_contain_text(HOSTILE)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
