"""Draw the pictures of the README and the manual. Those of the first two come from the pages' own examples."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import ecojax as ej

DOCS = Path(__file__).parent


def examples(page):
    """The names that a page's examples leave behind."""
    names = {}
    exec(
        "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)),
        names,
    )
    return names


def save(ax, name):
    ax.figure.savefig(DOCS / name, dpi=110)


readme = examples(DOCS.parent / "README.md")
_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
ej.diagram(readme["epidemic"], "beta", (0, 1)).plot(left, state="I")
readme["diagram"].plot(right, state="P")
for panel in (left, right):
    panel.spines[["top", "right"]].set_visible(False)
save(left, "diagram.png")
save(examples(DOCS / "epidemic.md")["fit"].plot(until=120), "forecast.png")
save(ej.portrait(ej.models.NajiMustafa(), {"lam": (0, 1.5), "K": (50, 2000)}).plot(), "portrait.png")
