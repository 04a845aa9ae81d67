"""The video workflow in Chromium, as a user opens and runs it. `SCREENSHOT` names a file for the picture."""

import os
import shutil

import pytest

WORKFLOW = os.path.join(os.path.dirname(__file__), "../example_workflows/1-wan-video.json")
PATIENCE_MS = 600_000
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
# The small model at a size that a CPU samples in seconds.
CHANGES = {
    "EmptyHunyuanLatentVideo": {"width": 256, "height": 256, "length": 13},
    "KSampler": {"steps": 2},
    "DitKernelsAttention": {"measure": True},
}
CHANGE = """changes => app.graph.nodes.forEach(node => node.widgets?.forEach(widget => {
    widget.value = changes[node.type]?.[widget.name] ?? widget.value
}))"""
SAVED_VALUES = (
    "() => app.graph.serialize().nodes.find(node => node.type == 'DitKernelsAttention').widgets_values"
)


@pytest.fixture
def page(server):
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the path")
    address = f"http://127.0.0.1:{server.port}/"
    server.request(
        "settings",
        {"Comfy.TutorialCompleted": True, "Comfy.Minimap.Visible": False, "LiteGraph.Canvas.MaximumFps": 1},
    )
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=[*OFFLINE, "--disable-gpu"])
        page = browser.new_page(viewport={"width": 2000, "height": 900})
        page.set_default_timeout(PATIENCE_MS)
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        page.goto(address)
        page.wait_for_function(
            "() => window.app?.graph && window.LiteGraph?.registered_node_types.KSampler", polling=500
        )
        yield page
        browser.close()


def test_the_video_workflow_opens_runs_and_shows_its_figures(server, page):
    page.locator("#comfy-file-input").set_input_files(WORKFLOW)
    page.wait_for_function(
        "() => app.graph.nodes.some(node => node.type == 'DitKernelsAttention')", polling=500
    )
    page.evaluate(CHANGE, CHANGES)
    page.evaluate("() => { app.canvas.ds.scale = 0.95; app.canvas.ds.offset = [85, 210] }")
    values = page.evaluate(SAVED_VALUES)
    page.get_by_test_id("queue-button").click()
    figures = page.get_by_text("attention calls")
    page.locator("video").first.wait_for(state="attached")
    page.get_by_text("0 active").wait_for()
    page.wait_for_timeout(5000)
    assert figures.is_visible()
    for words in ("Took 4 of 8", "s in our calls, density", "estimated error", "Measured: error", "speed-up"):
        assert words in figures.inner_text()
    assert page.evaluate(SAVED_VALUES) == values
    if "SCREENSHOT" in os.environ:
        page.screenshot(path=os.environ["SCREENSHOT"])
