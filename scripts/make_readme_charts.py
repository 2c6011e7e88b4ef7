"""Writes the README's charts to docs/images/. Needs the `dev` extra, and Chromium on PATH or in HUBLOOP_CHROMIUM."""

import os
import shutil
from pathlib import Path
from typing import Any

from playwright.sync_api import sync_playwright

import hubloop

TARGET = Path(__file__).parents[1] / "docs" / "images"
WIDTH_PX, HEIGHT_PX = 900, 440
RUNS = 100


def titled(figure: Any, title: str) -> Any:
    heading = {"text": title, "x": 0.01, "y": 0.97, "font": {"size": 16}}
    return figure.update_layout(title=heading, width=WIDTH_PX, height=HEIGHT_PX, margin={"t": 72})


def charts() -> dict[str, Any]:
    run = hubloop.run("summer")
    sizes = [0, 0.05, 0.1, 0.15, 0.2, 0.25]
    study = hubloop.robustness("summer", ["rules", "day-ahead", "mpc"], sizes, runs=RUNS, progress=True)
    return {
        "run": titled(run.plot("balance.electricity"), "summer with mpc: electricity supplied (above zero) and used"),
        "study": titled(study.plot("regret"), f"summer: mean regret of {RUNS} runs a point, with 95 % intervals"),
    }


def main() -> None:
    chromium = shutil.which(os.environ.get("HUBLOOP_CHROMIUM", "chromium"))
    if chromium is None:
        raise SystemExit("Install Chromium, or set HUBLOOP_CHROMIUM to its path.")
    figures = charts()
    TARGET.mkdir(exist_ok=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        for name, figure in figures.items():
            page = browser.new_page(device_scale_factor=2)
            page.set_content(figure.to_html(config={"staticPlot": True}))
            page.locator(".svg-container").screenshot(path=TARGET / f"{name}.png")


if __name__ == "__main__":
    main()
