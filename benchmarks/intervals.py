"""How often intervals cover the truth, and how often a sound fit is warned about, over 200 simulated data sets."""

import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from inference import studies  # noqa: E402

DATA_SETS = 200

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    covered, warned = studies.coverage_with_process_noise(DATA_SETS)
    false_warnings = studies.false_warnings(DATA_SETS) | {"process noise": warned}
    for title, shares in (("95% intervals that cover the truth", covered), ("Fits with a warning", false_warnings)):
        print(f"# {title}", *(f"{name}: {share:.1%}" for name, share in shares.items()), sep="\n")
    assert min(covered.values()) >= 0.88 and max(covered.values()) <= 0.99 and max(false_warnings.values()) <= 0.05
