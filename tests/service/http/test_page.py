"""The live page, in Chromium."""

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
    expect(page.locator("#empty")).to_contain_text(f"--topic {streams.a}")
    kafka.send(streams.a, [cell(1, HOSTILE, 2)])
    kafka.send(streams.b, [cell(1, "total", 21)])
    expect(page.locator("#pairs td")).to_contain_text([HOSTILE, "total", "42"])
    before = picture(page)
    kafka.send(streams.b, [cell(1, "total", -50)])
    expect(page.locator("#pairs td").nth(2)).to_have_text("-58")
    expect(page.locator("#applied")).to_have_text("3")
    assert picture(page) != before

    box = page.locator("#heatmap").bounding_box()
    page.locator("#heatmap").hover(position={"x": 175, "y": box["height"] - 10})
    expect(page.locator("#tooltip")).to_contain_text(f"{HOSTILE} × total\n-58 ± 2.51")
    assert page.locator("img").count() == 0

    service.kill()
    expect(page.locator("#banner")).to_contain_text("does not answer")


def test_a_token_is_asked_for_and_a_halt_gets_a_banner(apache_kafka, new_service, visit):
    streams = Streams(apache_kafka)
    streams.publish()
    page = visit(new_service(*streams.flags, env={"STREAMSKETCH_TOKEN": "sésame"}).start())
    for token, shown in (("wrong", "#login-error:not(:empty)"), ("sésame", "#pairs tr >> nth=0")):
        page.fill("#token", token)
        page.click("button")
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
    page.fill("#a-filter", "1999")
    expect(page.locator("#caption")).to_contain_text("1 × 40 of 1 × 2,000")
    page.fill("#b-filter", "none")
    expect(page.locator("#caption")).to_contain_text("No column matches")


def test_the_api_page_needs_no_network(kafka, new_service, visit):
    page = visit(new_service(*Streams(kafka).flags).start(), "/docs")
    expect(page.get_by_text("/v1/product").first).to_be_visible()


def test_the_page_says_when_answers_stop_being_exact_and_how_much_it_searched(
    kafka, new_service, visit
):
    streams = Streams(kafka, memory="300kB")
    streams.publish()
    page = visit(new_service(*streams.flags).start())
    expect(page.locator("#about")).to_contain_text("of 0.3 MB · exact")
    for topic in streams.a, streams.b:
        with Publisher(kafka.address, topic) as publisher:
            publisher.add(np.arange(50_000), np.arange(50_000) % 4000, np.ones(50_000))
    expect(page.locator("#about")).to_contain_text("% of keys, exact until")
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
